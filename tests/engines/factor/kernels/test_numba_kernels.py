"""Each of the CPU's kernels, held against plain torch."""

import dataclasses

import numpy as np
import pytest
import scipy.sparse
import torch
from helpers import engine_for, quick
from hypothesis import given, settings
from hypothesis import strategies as st
from kernel_cases import KINDS, MODELS, Case, cases
from scipy import stats

from torchbsvd.engines.factor import rules
from torchbsvd.engines.factor.moves.langevin import Dynamics
from torchbsvd.engines.factor.results.signal import FactorSignal
from torchbsvd.families.binomial import Logistic, logistic_kernel
from torchbsvd.families.likelihood import Formulas
from torchbsvd.numerics.elementwise import sigmoid

pytestmark = pytest.mark.filterwarnings("ignore:.*has no loops", "ignore:the held-out cells differ")
TYPED = [(*kind, dtype) for kind in KINDS for dtype in (torch.float32, torch.float64)]


@pytest.mark.parametrize(("model", "way", "dtype"), TYPED)
@settings(max_examples=8)
@given(data=st.data())
def test_every_sum_agrees_with_plain_torch_on_random_shapes(model, way, dtype, data):
    trial = data.draw(cases(model, way, largest=150, most_slots=50, dtype=dtype)).trial("numba")
    assert trial.matches, trial


@pytest.mark.parametrize("way", ["zeros", "sampled"])
def test_so_do_many_runs_of_tiles_and_of_cells(way):
    case = Case("reciprocity", way, m=2100 if way == "zeros" else 700, chains=1, covariates=0)
    assert case.trial("numba").matches


def spoilt_score(eta, y, trials, _):
    # Only a kernel has no such attribute, so plain torch keeps the true formula.
    return y - (1 if hasattr(eta, "sigmoid") else 0.999) * trials * sigmoid(eta)


def test_a_spoilt_formula_is_compiled_anew_and_caught(monkeypatch):
    assert Case("binomial", "list").trial("numba").matches
    monkeypatch.setattr(Logistic, "formulas", Formulas(spoilt_score, logistic_kernel))
    assert not Case("binomial", "list").trial("numba").matches


def test_the_generator_is_threefry():
    """The answers are those published with it, for a key of 0 and a counter of 0."""
    from torchbsvd.engines.factor.cpu.random import threefry

    class Word(int):
        def like(self, other):
            return Word(int(other) % 2**32)

    for name in ("add", "xor", "or", "lshift", "rshift"):
        method = getattr(int, f"__{name}__")
        setattr(Word, f"__{name}__", lambda x, y, method=method: x.like(method(x, y)))
    assert threefry(0, Word(0), 0) == (0x6B200159, 0x99BA4EFE)
    key = 0x03707344_13198A2E
    assert threefry(key, Word(0x243F6A88), 0x85A308D3) == (0xC4923A9C, 0x483DF7A0)


def test_every_order_of_the_nodes_is_dealt_equally_often(monkeypatch):
    monkeypatch.setattr(rules, "sampled_tile", lambda _: (2, 16))
    ties = scipy.sparse.csr_array(np.eye(4)[[1, 2, 3, 0]])
    options = {"family": "bernoulli", "zeros": "sampled", "reciprocity": False, "chains": 1}
    engine = engine_for(ties, warmup=0, **options)
    engine.step()
    [(_, room)] = engine.kernels._rooms.values()
    samples = []
    for _ in range(2400):
        given = engine.state, engine.target, engine.mass, engine.move.own, Dynamics(steps=1)
        with torch.inference_mode():
            engine.kernels.langevin(*given, engine.rng)
        samples.append(room.order.copy())
    rows, columns, offsets = np.split(np.array(samples), [4, 8], 1)
    for drawn, outcomes in ((rows, 24), (columns, 24), (offsets, 4)):
        counts = np.unique(drawn, axis=0, return_counts=True)[1]
        assert len(counts) == outcomes and stats.chisquare(counts).pvalue > 1e-3
    together = stats.contingency.crosstab(rows[:, 0], columns[:, 0]).count
    assert stats.chi2_contingency(together).pvalue > 1e-3


@pytest.mark.parametrize("model", [x for x in MODELS if x != "correlated pairs"])
def test_predictions_of_whole_rows_are_those_of_plain_torch(model):
    case = Case(model, "matrix", m=140, n=131, datasets=1 + (model != "reciprocity"))
    data, options = case.data_and_options()
    posterior = quick(data, warmup=0, draws=3, slots=3, holdout=0.1, backend="torch", **options)
    fused = FactorSignal(dataclasses.replace(posterior._record, backend="numba"))
    assert fused._fused is not None and posterior._signal._fused is None
    torch.testing.assert_close(fused.prediction(), posterior._signal.prediction())
