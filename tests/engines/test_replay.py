"""Replay, with a stand-in for CUDA's graphs that repeats the same operations on the same memory."""

import weakref
from dataclasses import dataclass

import numpy as np
import pretend_cuda
import pytest
import torch
from helpers import assert_identical, clear, directed, of_family, quick, stream
from scipy import sparse
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchbsvd
from torchbsvd.engines.factor import rules
from torchbsvd.engines.sampling import budgets, replay


@dataclass
class State:
    x: object


class Tape(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.calls, self.replays = [], 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **kwargs or {})
        self.calls.append((func, args, kwargs or {}, result))
        return result

    def replay(self):
        self.replays += 1
        for func, args, kwargs, result in self.calls:
            fresh = func(*args, **kwargs)
            for old, new in zip(tree_leaves(result), tree_leaves(fresh), strict=True):
                if old.layout != torch.strided:
                    old, new = old.values(), new.values()
                if old.data_ptr() != new.data_ptr():
                    old.copy_(new)


@pytest.fixture
def fit_with(monkeypatch):
    monkeypatch.setattr(budgets, "scans_a_chunk", lambda _: 10)

    def fit(capture):
        def replayer(rng):
            return capture and replay.Replayer(rng, capture)

        monkeypatch.setattr("torchbsvd.engines.spectral.engine.replayer", replayer)
        return quick(clear(200, 40, 3), chains=3)

    return fit


@pytest.mark.filterwarnings("error:the CUDA graph")
def test_replayed_scans_give_the_eager_draws(fit_with):
    tapes = []

    def capture(work, _):
        with Tape() as tape:
            tapes.append(tape)
            return work(), tape.replay

    assert_identical(fit_with(capture), fit_with(None))
    assert len(tapes) <= 6 and sum(tape.replays for tape in tapes) == 30


TIES = {"family": "bernoulli", "method": "factor"}
WAVES = np.stack([directed(seed=seed) for seed in range(3)])
SPECIES = {"row_covariates": clear(16, 2), "column_covariates": clear(12, 2)}
FACTOR_CASES = {
    "ties": (directed(), TIES | {"holdout": 0.1, "features": clear(12, 5)}),
    "sampled zeros": (directed(30), TIES | {"zeros": "sampled"}),
    "species": (of_family("poisson"), SPECIES | {"family": "negative_binomial"}),
    "ordinal": (of_family("poisson").clip(0, 3), {"family": "ordinal", "holdout": 0.1}),
    "time": (WAVES, TIES | {"time": True}),
    "extra zeros": (of_family("poisson"), {"family": "zero_inflated"}),
    "heavy tails": (clear(), {"family": "student_t", "noise": "scaled"}),
    "ratings": (sparse.random_array((40, 30), density=0.1, rng=0), {"absent": "missing"}),
    "correlated pairs": (clear(12, 12).fill_diagonal_(torch.nan), {"method": "factor"}),
}


def replay_factor_scans(monkeypatch, wrap=lambda replay: replay):
    tapes = []

    def capture(work, _):
        with Tape() as tape:
            tapes.append(tape)
            return work(), wrap(tape.replay)

    place = "torchbsvd.engines.factor.engine.replayer"
    monkeypatch.setattr(place, lambda rng: replay.Replayer(rng, capture))
    return tapes


@pytest.mark.filterwarnings("error:the CUDA graph")
@pytest.mark.parametrize("case", FACTOR_CASES)
def test_replayed_factor_scans_give_the_eager_draws_through_warm_up(case, monkeypatch):
    data, options = FACTOR_CASES[case]
    monkeypatch.setattr(rules, "SHAPING_GRADIENTS", 2)
    options = options | {"warmup": 24, "draws": 6, "backend": "torch"}
    eager = quick(data, **options)
    tapes = replay_factor_scans(monkeypatch)
    assert_identical(quick(data, **options), eager)
    assert len(tapes) <= 6 and sum(tape.replays for tape in tapes) >= 30


@pytest.mark.filterwarnings("error:the CUDA graph")
@pytest.mark.parametrize("case", FACTOR_CASES)
def test_a_kept_factor_scan_makes_few_launches_and_never_waits(case, monkeypatch):
    data, options = FACTOR_CASES[case]
    monkeypatch.setattr(rules, "SHAPING_GRADIENTS", 2)

    def as_one_launch(replay):
        def counted():
            with torch._C.DisableTorchFunction():
                replay()
            if gpu.tally:
                gpu.tally.launches["replay"] += 1

        return counted

    replay_factor_scans(monkeypatch, as_one_launch)
    with pretend_cuda.cuda() as gpu:
        sampler = torchbsvd.Sampler(data, warmup=0, device="cuda", backend="torch", **options)
        sampler.step()
        run = sampler._run
        with gpu.counting() as tally:
            for _ in range(8):
                run.step()
        assert tally.launches["replay"] >= 8
    assert tally.launches.total() <= 8 * 150
    assert not tally.waits


def refuses(work, _):
    work()
    raise RuntimeError("operation not permitted when stream is capturing")


@pytest.mark.parametrize("capture", [refuses, lambda work, _: (work(), lambda: None)])
def test_a_graph_that_fails_or_differs_is_dropped_with_a_warning(fit_with, capture):
    with pytest.warns(UserWarning, match="goes on without it"):
        fallen_back = fit_with(capture)
    assert_identical(fallen_back, fit_with(None))


def test_no_graph_is_replayed_once_another_of_its_stream_has_been_destroyed(monkeypatch):
    destroyed, ages = [], []

    class Graph:
        def __init__(self, result):
            self.born, self.result = len(destroyed), result
            weakref.finalize(self, destroyed.append, 1)

        def replay(self):
            ages.append(len(destroyed) - self.born)

    def capture(work, _):
        graph = Graph(work())
        return graph.result, graph.replay

    monkeypatch.setattr(replay, "_MOST_GRAPHS", 2)
    replayer = replay.Replayer(stream(), capture)
    for kind in "abacacbcb":
        replayer(lambda state: (state, {}), State(stream().normal(1)), kind)
    assert destroyed and len(ages) == 9 and not any(ages)
