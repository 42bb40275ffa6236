"""Default runs on one complete matrix: many short chains, and the two newer priors."""

import numpy as np
import pytest
import torch
from helpers import assert_identical, clear, quick
from scipy import stats

import torchbsvd
from torchbsvd import diagnostics
from torchbsvd.engines.components.priors import estimates_by_rank
from torchbsvd.engines.spectral import rules as spectral_rules
from torchbsvd.engines.spectral.engine import SpectralEngine
from torchbsvd.engines.table import signal_of
from torchbsvd.results.verdict.judge import concerns_of, judge


def test_nested_rhat_is_the_papers_ratio():
    x = np.random.default_rng(0).normal(size=(2, 3, 5, 7))
    within = x.var(3, ddof=1).mean(2) + x.mean(3).var(2, ddof=1)
    expected = np.sqrt(1 + x.mean((2, 3)).var(1, ddof=1) / within.mean(1))
    assert diagnostics.nested_rhat(x.reshape(2, 15, 7), 3).numpy() == pytest.approx(expected)
    dealt = x.transpose(0, 2, 1, 3).reshape(2, 15, 7)
    assert diagnostics.nested_rhat(dealt, [4, 9, 2] * 5).numpy() == pytest.approx(expected)
    with pytest.raises(ValueError, match="equal groups"):
        diagnostics.nested_rhat(dealt, 4)


@pytest.mark.parametrize("draws", [1, 10])
def test_nested_rhat_tells_slow_chains_from_those_that_remember_their_start(draws):
    rng = np.random.default_rng(0)
    slow = rng.normal(size=(256, 1)) + 0.1 * rng.normal(size=(256, draws))
    assert diagnostics.nested_rhat(slow) < 1.03
    assert diagnostics.nested_rhat(slow + np.repeat([[-1], [0], [0], [1]], 64, 0)) > 1.1


def test_a_default_run_stops_when_it_has_enough_and_resumes_to_the_same(tmp_path):
    y, options = torchbsvd.simulate(60, 40, 3, seed=2), {"prior": "detectable", "seed": 0}
    posterior = torchbsvd.fit(y, checkpoint=tmp_path / "run.pt", **options)
    ranks = posterior.draws["rank"]
    assert ranks.shape[0] == 64 and diagnostics.ess_mean(ranks) >= 400
    assert posterior.concerns() == [] and "nested_rhat" in posterior.diagnostics()
    assert torch.equal(ranks, posterior.draws["detected_rank"])
    assert_identical(
        posterior, torchbsvd.fit(y, checkpoint=tmp_path / "run.pt", resume=True, **options)
    )


def test_chains_that_have_not_left_their_start_are_caught_and_the_run_is_bounded(monkeypatch):
    def stay(engine):
        return {"log_likelihood": engine.state.phi.log(), "information": engine.state.phi}

    monkeypatch.setattr(SpectralEngine, "scan", stay)
    monkeypatch.setattr(spectral_rules, "_SHORT_RUN_WORK", 400)
    with pytest.warns(torchbsvd.SamplingWarning):
        posterior = torchbsvd.fit(clear(), seed=0)
    assert any("Chains disagree" in text for text in posterior.concerns())
    assert 80 < posterior.draws["rank"].shape[1] < 300


def test_a_drift_that_all_short_chains_share_is_caught():
    record = quick(clear(), chains=64, warmup=30, draws=40, prior="detectable")._record
    before = concerns_of(judge(signal_of(record)))
    noise = record.traces["noise_sd"]
    record.traces["noise_sd"] = noise + noise.std() * torch.linspace(-1, 1, 40)
    assert not before and "disagree on noise sd" in concerns_of(judge(signal_of(record)))[0]


def test_the_papers_prior_leads_with_the_detected_rank_and_explains_a_long_tail():
    summary = quick(torchbsvd.simulate(40, 20, 3, seed=0), chains=16, warmup=150).summary()
    assert summary.index("Detected rank") < summary.index("Rank: ")
    assert "long tail" in summary and 'prior="detectable"' in summary


def test_the_detectable_prior_keeps_those_draws_of_the_papers_that_are_all_above_the_edge():
    y, run = torchbsvd.simulate(12, 5, 2, seed=4), {"chains": 250, "warmup": 80, "draws": 200}
    free, restricted = (quick(y, prior=prior, **run).draws for prior in (None, "detectable"))
    kept = (free["rank"] == free["detected_rank"]).double()
    mean = (free["rank"] * kept).sum() / kept.sum()
    error = ((free["rank"] - mean) * kept).sum(1).std() * 250**0.5 / kept.sum()
    ours = restricted["rank"].double().mean(1)
    assert abs(ours.mean() - mean) < 4 * np.hypot(float(error), stats.sem(ours.numpy()))
    assert free["rank"].double().mean() - mean > 4 * error


def test_the_prior_by_rank_is_centred_on_each_least_squares_fit():
    y = clear(9, 5).numpy()
    left, values, right = np.linalg.svd(y, full_matrices=False)
    tables = estimates_by_rank(torch.from_numpy(values)[None], 9)
    for k in (2, 3, 4):
        residual = y - left[:, :k] * values[:k] @ right[:k]
        assert tables["noise_variance"][0, k] == pytest.approx((residual**2).mean())
        assert tables["mu_mean"][0, k] == pytest.approx(values[:k].mean())
        assert tables["spread_variance"][0, k] == pytest.approx(values[:k].var())
    assert all((x > 0).all() for x in tables.values())


def test_float32_agrees_with_float64_at_the_strongest_signal_that_a_gpu_gives_it():
    strong = torchbsvd.simulate(30, 30, 1, noise_sd=0.0, seed=0)
    y = clear(30, 30) + 100 * strong / strong.std()
    run = {"chains": 64, "warmup": 30, "draws": 60, "prior": "detectable"}
    one, other = (quick(y, dtype=x, **run).diagnostics() for x in (torch.float32, torch.float64))
    assert ((one["mean"] - other["mean"]).abs() <= 4.5 * np.hypot(one["mcse"], other["mcse"])).all()
