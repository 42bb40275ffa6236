"""What the loop, the results and the saved form rely on, for every engine in the table."""

import io
from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import (
    assert_every_result_is_finite,
    assert_identical,
    clear,
    directed,
    engine_for,
    quick,
)

import torchbsvd
from torchbsvd.engines.table import ENGINES
from torchbsvd.numerics.trees import map_tensors

CHAINS = 3
EXAMPLES = {
    "factor": (
        np.stack([directed(9), directed(9, seed=1)]),
        {"family": "bernoulli", "holdout": 0.2, "method": "factor"},
    ),
    "copula": (
        np.stack(
            [np.c_[clear(20, 3, seed=k), np.arange(20) % 3, np.arange(20) % 2] for k in (1, 2)]
        ),
        {"family": {3: "categorical"}, "holdout": 0.2},
    ),
    "spectral": (clear(12, 7, datasets=2), {"effects": "both"}),
    "latent": (
        np.stack([directed(9), directed(9, seed=1)]),
        {"family": "bernoulli", "holdout": 0.2, "leapfrog_steps": 2},
    ),
}
TRACES = {"rank", "detected_rank", "noise_edge", "noise_sd", "noise_precision"}
TRACES |= {"singular_values", "log_likelihood"}


@pytest.fixture(params=ENGINES)
def example(request):
    return EXAMPLES[request.param]


@pytest.fixture(params=ENGINES)
def engine(request):
    data, options = EXAMPLES[request.param]
    engine = engine_for(data, chains=CHAINS, warmup=3, **options)
    assert type(engine) is ENGINES[request.param]
    return engine


def test_a_draw_holds_every_trace(engine):
    traces = engine.traces([engine.draw(engine.step()) for _ in range(5)])
    assert traces.keys() >= TRACES and engine.scans == 5
    assert all(x.shape[:3] == (2, CHAINS, 5) and x.isfinite().all() for x in traces.values())
    assert engine.finite(engine.step()).tolist() == [True] * 2 * CHAINS


def test_later_scans_leave_draws_and_snapshots_alone(engine):
    kept = [engine.draw(engine.step()), engine.snapshot()]
    copies = map_tensors(kept, torch.clone)
    for _ in range(4):
        engine.step()
    torch.testing.assert_close(kept, copies, rtol=0, atol=0)
    assert not all(torch.equal(x, copies[1][name]) for name, x in engine.snapshot().items())


def test_it_adapts_in_warm_up_only(engine, monkeypatch):
    adapted = []
    monkeypatch.setattr(engine, "adapt", lambda _: adapted.append(engine.scans))
    for _ in range(6):
        engine.step()
    assert adapted == [0, 1, 2]


@pytest.mark.parametrize("scans", [0, 2, 5])
def test_its_state_is_plain_and_whole(engine, scans):
    for _ in range(scans):
        engine.step()
    file = io.BytesIO()
    torch.save(engine.state_dict(), file)
    twin = type(engine)(engine.problem, CHAINS, 3, 99, False)
    twin.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    for _ in range(3):
        torch.testing.assert_close(
            twin.draw(twin.step()), engine.draw(engine.step()), rtol=0, atol=0
        )


def test_its_footprint_covers_what_it_keeps(engine):
    engine.step()
    snapshot, running, _ = engine.footprint(engine.problem, CHAINS)
    assert sum(x[0].nbytes for x in engine.snapshot().values()) <= 1.5 * snapshot
    assert engine.footprint(engine.problem, 2 * CHAINS).running > running


def test_every_result_works_on_its_record(example):
    posterior = quick(example[0], **example[1])
    assert_every_result_is_finite(posterior)
    torch.testing.assert_close(posterior[1].predict(), posterior.predict()[1])
    lower, upper = posterior.interval(0.999)
    assert ((lower < posterior.mean) & (posterior.mean < upper)).double().mean() > 0.99
    assert_identical(quick(example[0], draws=12, **example[1]).extend(8), posterior)


def test_two_copies_of_a_piece_join_to_the_same_answers(example):
    one = quick(example[0], **example[1])
    two = torchbsvd.Posterior(replace(one._job, pieces=one._job.pieces * 2))
    assert two.failed.shape == (2, 4)
    torch.testing.assert_close(two.predict(), one.predict())
    torch.testing.assert_close(two._signal.held_log_density(), one._signal.held_log_density())
