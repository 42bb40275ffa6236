"""Replay, with a stand-in for CUDA's graphs that repeats the same operations on the same memory."""

import weakref
from dataclasses import dataclass

import pytest
from helpers import assert_identical, clear, quick, stream
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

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
