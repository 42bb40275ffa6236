"""The recipes of docs/code.md for a term and for a prior, followed once. No move is touched."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
import torch

import torchbsvd
from torchbsvd.engines.factor.model import assembly
from torchbsvd.engines.factor.model.priors.normal_nodes import NormalNodes
from torchbsvd.engines.factor.model.priors.scalars import LogOfInverseGamma, Normal
from torchbsvd.engines.factor.model.state import Block, Kind
from torchbsvd.engines.factor.model.terms.interface import Term

pytestmark = pytest.mark.filterwarnings("ignore")
ROWS, COLUMNS, SHIFT = 40, 30, 2.0
TIES = 1.0 * (
    np.random.default_rng(0).logistic(size=(ROWS, COLUMNS))
    < SHIFT * (np.arange(ROWS) % 2)[:, None] - 1
)


@dataclass(frozen=True)
class OddRows(Term):
    """A shift of eta in every other row."""

    marks: torch.Tensor  # [1, N]
    ones: torch.Tensor  # [B, 1]

    def block(self):
        return Block("odd", Kind.LINEAR, Normal(self.ones / 9), self.ones)

    def add(self, eta, blocks):
        return eta._replace(effects=eta.effects + blocks["odd"] * self.marks)

    def pull_back(self, gradient):
        return [gradient.nodes[:, 0] @ self.marks.T]

    def mass(self, information):
        return information.nodes[:, 0] @ self.marks.T

    def kept(self, state):
        return {"odd": state["odd"].clone()}

    def restored(self, kept):
        return {"odd": kept["odd"]}


@dataclass(frozen=True)
class SmallEffects(NormalNodes):
    def blocks(self):
        effects, *others = super().blocks()
        return [replace(effects, prior=LogOfInverseGamma(df=1000, variance=0.01)), *others]


@pytest.mark.parametrize("options", [{"backend": "numba"}, {"zeros": "sampled"}], ids=str)
def test_a_new_term_and_a_new_prior_are_sampled_saved_and_predict(monkeypatch, options):
    make_terms = assembly.make_terms

    def with_the_term(*arguments, **keywords):
        terms = make_terms(*arguments, **keywords)
        ones = torch.ones_like(terms[1].mutual)
        nodes = torch.arange(ROWS + COLUMNS)
        return *terms, OddRows((nodes % 2 * (nodes < ROWS))[None].to(ones), ones)

    monkeypatch.setattr(assembly, "make_terms", with_the_term)
    monkeypatch.setattr(assembly, "NormalNodes", SmallEffects)
    options = options | {"family": "bernoulli", "method": "factor", "rank": 0, "warmup": 30}
    sampler = torchbsvd.Sampler(TIES, seed=0, **options)
    for _ in range(60):
        sampler.step()
    saved = sampler.state_dict()["pieces"][0]["sampler"]["point"]
    assert float(saved["odd"].mean()) == pytest.approx(SHIFT, abs=0.4)
    assert float(saved["log_effect_variance"].exp().mean()) == pytest.approx(0.01, rel=0.15)
    eta = sampler.posterior().mean
    assert float(eta[1::2].mean() - eta[::2].mean()) == pytest.approx(SHIFT, abs=0.4)
