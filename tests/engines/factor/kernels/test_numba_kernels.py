"""Each of the CPU's kernels, held against plain torch."""

import dataclasses

import numpy as np
import pytest
import torch
from helpers import node_kernels, quick, stream
from hypothesis import given, settings
from hypothesis import strategies as st
from kernel_cases import KINDS, MODELS, Case, cases
from scipy import stats

from torchbsvd.engines.factor import backends
from torchbsvd.engines.factor.kernels import reference
from torchbsvd.engines.factor.kernels.cpu import dealing
from torchbsvd.engines.factor.kernels.interface import Deck, Dynamics, Flight, Motion, Precision
from torchbsvd.engines.factor.results.signal import FactorSignal
from torchbsvd.engines.factor.trial import hold_trial
from torchbsvd.families.binomial import Logistic
from torchbsvd.numerics.elementwise import sigmoid, softplus

pytestmark = pytest.mark.filterwarnings("ignore")
# The other tests are in float64, and each dtype is compiled anew.
IN_FLOAT32 = [("reciprocity", "zeros"), ("undirected ties", "sampled"), ("measurements", "list")]
TYPED = [(*kind, torch.float64) for kind in KINDS] + [
    pytest.param(*kind, torch.float32, marks=[] if kind in IN_FLOAT32 else pytest.mark.slow)
    for kind in KINDS
]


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


def spoilt_kernel(eta, y, trials, _):
    return y - 0.999 * trials * sigmoid(eta), y * eta - trials * softplus(eta)


def test_a_spoilt_formula_is_compiled_anew_and_caught(monkeypatch):
    assert Case("binomial", "list").trial("numba").matches
    monkeypatch.setattr(Logistic, "kernel", staticmethod(spoilt_kernel))
    assert not Case("binomial", "list").trial("numba").matches


def test_sums_that_are_left_in_the_spare_rows_are_caught():
    case = Case("two-mode ties", "sampled", m=150, n=150)
    problem = case.problem()

    def without_owners(deck, rng):
        hands = dealing.deal(deck, rng)
        hands[0].routes.owners.fill_(-1)
        return hands

    kernels = backends.load("numba", problem).cells._replace(deal=without_owners)
    with case.rules():
        assert not hold_trial(problem, kernels, timings=0).matches


@st.composite
def layouts(draw):
    """The shape of the nodes, the ends of their sides, and whether they have two roles."""
    sides, rows = draw(st.sampled_from([1, 2, "roles"])), draw(st.integers(1, 1100))
    columns = {1: 0, 2: draw(st.integers(1, 1100)), "roles": rows}[sides]
    ends = (rows, rows + columns) if columns else (rows,)
    return (draw(st.integers(1, 3)), draw(st.integers(1, 9)), ends[-1]), ends, sides == "roles"


def random_prior(layout, rng):
    shape, ends, two_roles = layout
    own = 1 + rng.uniform(*shape[:2], len(ends))
    return Precision(ends, own, rng.uniform(*shape[:2], 1) if two_roles else None)


def on_both(function):
    ours, theirs = (function(x, stream()) for x in (node_kernels("numba"), reference.NODES))
    torch.testing.assert_close(ours, theirs, rtol=1e-11, atol=1e-11)


@settings(max_examples=25)
@given(layouts())
def test_the_moments_the_gram_matrix_and_the_scales(layout):
    shape, ends, two_roles = layout

    def results(kernels, rng):
        nodes, prior = rng.normal(*shape), random_prior(layout, rng)
        information = rng.uniform(shape[0], 2, shape[2])
        given = rng.uniform(*shape[:2]), prior.own, (prior.own > 1.3).double()
        return (
            kernels.moments(nodes, ends, two_roles),
            kernels.gram(nodes[:, :1, : ends[0]], nodes[:, 1:, : ends[0]]),
            kernels.scales(information, *given, ends),
        )

    on_both(results)


@settings(max_examples=25)
@given(layouts())
def test_a_step_of_a_trajectory(layout):
    shape, ends, two_roles = layout

    def results(kernels, rng):
        link = rng.normal(*shape[:2], ends[0]) if two_roles else None
        flight = Flight(rng.normal(*shape), rng.normal(*shape), rng.uniform(*shape), link)
        prior = random_prior(layout, rng)
        return kernels.kick_and_drift(flight, rng.normal(*shape), prior, 0.3, 0.7), flight

    on_both(results)


@settings(max_examples=25)
@given(layouts(), st.booleans())
def test_a_langevin_step_without_its_noise(layout, with_friction):
    (batch, _, nodes), dynamics = layout[0], Dynamics(0.2, 0, 0.1, 0.02)

    def results(kernels, rng):
        position, gradient, scale, velocity = (
            kernels.arranged(rng.normal(*layout[0])) for _ in range(4)
        )
        motion = Motion(velocity.mT, 3 * rng.uniform(batch, nodes, 1), rng.uniform(batch, nodes, 1))
        partners = rng.uniform(*layout[0][:2])
        given = (
            partners,
            random_prior(layout, rng),
            motion,
            dynamics,
            rng if with_friction else None,
        )
        kernels.langevin_step(position, gradient, scale, *given)
        return position, motion

    on_both(results)


def noise_of_a_step(rng):
    """From rest and without a force, a step with a huge friction leaves standard normals."""
    zeros = torch.zeros(4, 2, 33, 8000, dtype=torch.float64)
    motion = Motion(zeros[3].mT, *torch.ones(2, 2, 8000, 1, dtype=torch.float64))
    prior = Precision((3000, 8000), zeros.new_zeros(2, 33, 2), None)
    node_kernels("numba").langevin_step(
        *zeros[:3], zeros[0, ..., 0] + 1, prior, motion, Dynamics(1, 99, 0, 0), rng
    )
    return zeros[3]


def test_the_noise_of_a_langevin_step_is_normal_and_independent():
    rng = stream()
    noise, later = noise_of_a_step(rng), noise_of_a_step(rng)
    assert stats.kstest(noise.flatten(), "norm").pvalue > 1e-3
    assert (
        stats.binomtest(
            int((noise.abs() > 3.5).sum()), noise.numel(), 2 * stats.norm.sf(3.5)
        ).pvalue
        > 1e-3
    )
    neighbours = [later, noise.roll(1, 0), noise.roll(1, 1), noise.roll(2, 1)]
    for other in (*neighbours, *(noise.roll(k, 2) for k in (1, 8, 512, 3000))):
        for power in (1, 2):
            correlation = np.corrcoef(noise.flatten() ** power, other.flatten() ** power)[0, 1]
            assert abs(correlation) < 4.5 * (2 / noise.numel()) ** 0.5


def test_the_generator_is_threefry():
    """The answers are those published with it, for a key of 0 and a counter of 0."""
    from torchbsvd.engines.factor.kernels.cpu.source.random import threefry

    class Word(int):
        def like(self, other):
            return Word(int(other) % 2**32)

    for name in ("add", "xor", "or", "lshift", "rshift"):
        method = getattr(int, f"__{name}__")
        setattr(Word, f"__{name}__", lambda x, y, method=method: x.like(method(x, y)))
    assert threefry(0, Word(0), 0) == (0x6B200159, 0x99BA4EFE)
    key = 0x03707344_13198A2E
    assert threefry(key, Word(0x243F6A88), 0x85A308D3) == (0xC4923A9C, 0x483DF7A0)


def test_every_order_of_the_nodes_is_dealt_equally_often():
    rng, copies = stream(), torch.ones(4, dtype=torch.int32)
    deck = Deck((copies, copies), tiles=1, sizes=(4, 4), paired=False)
    orders = np.array([[x.nodes[0].tolist() for x in dealing.deal(deck, rng)] for _ in range(4800)])
    counts = np.unique(orders[:, 0], axis=0, return_counts=True)[1]
    assert len(counts) == 24 and stats.chisquare(counts).pvalue > 1e-3
    assert (
        stats.chi2_contingency(stats.contingency.crosstab(*orders[:, :, 0].T).count).pvalue > 1e-3
    )


@pytest.mark.parametrize("model", MODELS)
def test_predictions_of_whole_rows_are_those_of_plain_torch(model):
    case = Case(model, "matrix", m=140, n=131, datasets=1 + (model != "reciprocity"))
    data, options = case.data_and_options()
    posterior = quick(data, warmup=0, draws=3, slots=3, holdout=0.1, backend="torch", **options)
    fused = FactorSignal(dataclasses.replace(posterior._record, backend="numba"))
    assert fused._fused is not None and posterior._signal._fused is None
    torch.testing.assert_close(fused.prediction(), posterior._signal.prediction())
