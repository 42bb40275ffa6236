"""The recipes of docs/code.md for a term, a prior and a family. No move or kernel is touched."""

import sys
from dataclasses import replace

import numpy as np
import pytest
import torch

import torchbsvd
from torchbsvd import families
from torchbsvd.engines.factor.model import assembly
from torchbsvd.engines.factor.model.priors import Fixed
from torchbsvd.engines.factor.model.rows import Priors, ScalePrior
from torchbsvd.engines.factor.model.terms import Enters, Term
from torchbsvd.families.binomial import Logistic
from torchbsvd.families.family import Family
from torchbsvd.families.likelihood import Formulas
from torchbsvd.numerics.elementwise import sigmoid, softplus

ROWS, COLUMNS, SHIFT = 40, 30, 2.0
TIES = 1.0 * (
    np.random.default_rng(0).logistic(size=(ROWS, COLUMNS))
    < SHIFT * (np.arange(ROWS) % 2)[:, None] - 1
)


@pytest.mark.parametrize("options", [{}, {"backend": "torch"}, {"zeros": "sampled"}], ids=str)
def test_a_new_term_and_a_new_prior_are_sampled_saved_and_predict(monkeypatch, options):
    common_terms, make_rows = assembly.common_terms, assembly.make_rows

    def with_a_shift_of_odd_rows(*arguments, **keywords):
        terms = common_terms(*arguments, **keywords)
        nodes, one = torch.arange(ROWS + COLUMNS), terms[0].free[:, :1]
        design = (nodes % 2 * (nodes < ROWS)).to(one)[None, None]
        return [*terms, Term("odd", Enters.DESIGN, Fixed(one / 9), one, design=design)]

    small_effects = Priors(effect_variance=ScalePrior(rate=500, scale=5))
    monkeypatch.setattr(assembly, "common_terms", with_a_shift_of_odd_rows)
    monkeypatch.setattr(
        assembly, "make_rows", lambda *x: replace(make_rows(*x), priors=small_effects)
    )
    options = options | {"family": "bernoulli", "method": "factor", "rank": 0, "warmup": 30}
    sampler = torchbsvd.Sampler(TIES, seed=0, **options)
    for _ in range(60):
        sampler.step()
    saved = sampler.state_dict()["pieces"][0]["sampler"]["point"]
    assert float(saved["odd"].mean()) == pytest.approx(SHIFT, abs=0.4)
    assert float(saved["log_effect_variance"].exp().mean()) == pytest.approx(0.01, rel=0.15)
    eta = sampler.posterior().mean
    assert float(eta[1::2].mean() - eta[::2].mean()) == pytest.approx(SHIFT, abs=0.4)


def steep_score(eta, y, trials, _):
    return 2 * (y - trials * sigmoid(2 * eta))


def steep_kernel(eta, y, trials, _):
    return 2 * y * eta - trials * softplus(2 * eta)


def steep_mean(eta, trials, _):
    return trials * sigmoid(2 * eta)


class SteepLogistic(Logistic):
    formulas = Formulas(steep_score, steep_kernel)
    mean_formula = staticmethod(steep_mean)


class Steep(Family):
    """Ties whose log odds are twice eta."""

    name, size_option, simple_zeros = "steep", None, False

    def likelihood(self, setting):
        return SteepLogistic(setting)


def test_a_new_family_runs_on_the_kernels(monkeypatch):
    monkeypatch.setitem(families.FAMILIES, "steep", "steep:Steep")
    monkeypatch.setitem(sys.modules, "torchbsvd.families.steep", sys.modules[__name__])
    posterior = torchbsvd.fit(TIES, family="steep", rank=0, warmup=30, draws=60, seed=0)
    eta, chances = posterior.mean, posterior.predict()
    assert posterior.backend == "numba"
    assert float(eta[1::2].mean() - eta[::2].mean()) == pytest.approx(SHIFT / 2, abs=0.25)
    assert float(chances[1::2].mean()) == pytest.approx(TIES[1::2].mean(), abs=0.04)
