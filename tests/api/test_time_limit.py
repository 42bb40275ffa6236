"""A time limit, on a clock that each scan moves on by a second a chain."""

import networkx as nx
import numpy as np
import pytest
import scipy.sparse
from helpers import assert_identical, clear, directed, quick

import torchbsvd
from torchbsvd.runtime import clock
from torchbsvd.runtime.run import Run

CASES = {
    "spectral": (clear(), {}),
    "latent": (clear(), {"method": "latent"}),
    "factor": (directed(), {}),
    "copula": (clear(60, 5), {"family": "mixed"}),
}


@pytest.fixture
def seconds(monkeypatch):
    class Time:
        now = 0

        def monotonic(self):
            return self.now

    time, step = Time(), Run.step

    def slow_step(run):
        time.now += run.engine.chains
        step(run)

    monkeypatch.setattr(clock, "time", time)
    monkeypatch.setattr(Run, "step", slow_step)
    return time


@pytest.mark.parametrize("case", CASES)
def test_a_limit_is_kept_and_its_settings_repeat_the_run(seconds, case):
    y, options = CASES[case]
    post = torchbsvd.fit(y, time_limit=40, **options)
    assert 36 <= seconds.now <= 40 and post.method == case
    assert post.settings["chains"] == 1 and 10 <= post.settings["warmup"] <= 16
    assert_identical(torchbsvd.fit(y, **options, **post.settings), post)


def test_what_is_stated_is_kept(seconds):
    post = torchbsvd.fit(clear(), time_limit=100, chains=2, warmup=5)
    assert (post.settings["chains"], post.settings["warmup"]) == (2, 5) and seconds.now <= 100
    assert torchbsvd.fit(clear(), time_limit=100, draws=7).settings["draws"] == 7


def test_a_run_with_enough_draws_ends_before_its_limit(seconds):
    post = torchbsvd.fit(clear(), prior="detectable", time_limit=10**7, seed=0)
    assert seconds.now < 10**5 and not post.concerns()


def test_a_hurried_run_is_warmed_up_anew_when_there_is_time(seconds):
    hurried = torchbsvd.fit(directed(), time_limit=20, seed=0)
    longer = hurried.extend(time_limit=200)
    assert longer.settings["warmup"] > 60 and seconds.now <= 220
    further = longer.extend(time_limit=20)
    assert further.settings["warmup"] == longer.settings["warmup"] and seconds.now <= 240
    assert further.settings["draws"] > longer.settings["draws"]


def test_a_short_limit_samples_the_zeros_of_a_large_network(seconds):
    graph = nx.fast_gnp_random_graph(5000, 0.001, seed=0)
    assert torchbsvd.fit(graph, time_limit=8).settings["zeros"] == "sampled"


@pytest.mark.parametrize("limit", [0, -1, "10", True])
def test_a_limit_is_a_positive_number(limit):
    with pytest.raises(ValueError, match="time_limit must be a positive number"):
        torchbsvd.fit(clear(), time_limit=limit)


def test_the_ranker_of_clicks_keeps_its_limit_and_judges_its_lists(seconds):
    rng = np.random.default_rng(0)
    clicks = rng.random((90, 60)) < np.kron(np.eye(6), np.full((15, 10), 0.7)) + 0.01
    hidden = clicks & (rng.random(clicks.shape) < 0.2)
    post = quick(scipy.sparse.csr_array(clicks & ~hidden), warmup=40, draws=40)
    seconds.now = 0
    ranker = post.link_ranker(time_limit=30)
    assert seconds.now <= 30
    found = ranker.evaluate(np.argwhere(hidden), k=5)
    top = ranker.top(5)
    hits = hidden[top["source"], top["target"]].reshape(90, 5)[hidden.any(1)]
    counts, gains = hidden.sum(1)[hidden.any(1)], 1 / np.log2(np.arange(2, 7))
    assert (
        found["recall@5"] == pytest.approx((hits.sum(1) / counts).mean())
        and found["recall@5"] > 0.8
    )
    best = gains.cumsum()[counts.clip(max=5) - 1]
    assert found["ndcg@5"] == pytest.approx((hits @ gains / best).mean())
