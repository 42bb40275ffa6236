"""A verdict for each question, and remedies that work as they are printed."""

import re

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch
from helpers import clear, directed, of_family, quick

import torchbsvd
from torchbsvd.results import convergence
from torchbsvd.results.verdict import cells

QUESTIONS = ["predictions", "rank", "coefficients", "sizes", "model"]
GROUPS = nx.planted_partition_graph(3, 25, 0.5, 0.04, seed=0)
AGE = pd.DataFrame({"age": np.random.default_rng(0).normal(size=75)})


def follow(reason, post, Y):
    [call, *_] = re.findall(r"post\.extend\(\d+\)|fit\(Y, start=post[^)]*\)", reason)
    return eval(call, {"post": post, "Y": Y, "fit": torchbsvd.fit})


def test_a_sound_run_holds_on_every_row():
    posterior = torchbsvd.fit(clear(), prior="detectable", effects="both", seed=0)
    verdict = posterior.verdict()
    assert list(verdict.index) == QUESTIONS and list(verdict) == ["reliable", "reason"]
    assert verdict["reliable"].all() and posterior.concerns() == []
    assert "may be 20%" in verdict.loc["predictions", "reason"]


@pytest.mark.parametrize("draws", [8, 24])
@pytest.mark.parametrize("zeros", ["all", "sampled"])
def test_every_row_about_sampling_fails_on_a_run_that_is_too_short(zeros, draws):
    posterior = quick(GROUPS, row_covariates=AGE, zeros=zeros, warmup=0, draws=draws)
    assert posterior.verdict()["reliable"].tolist() == [False] * 4 + [True]
    assert "Do not rely" in posterior.summary()
    assert not re.search("warmup|max_rank|Raise", " ".join(posterior.concerns()))


def test_following_the_remedies_makes_a_run_reliable():
    y = directed(20)
    posterior = quick(y, family="bernoulli", warmup=0, draws=20)
    for _ in range(3):
        if concerns := posterior.concerns():
            posterior = follow(concerns[-1], posterior, y)
    assert posterior.concerns() == []


def test_a_cut_that_binds_is_raised_as_printed():
    posterior = quick(clear(), prior="detectable", max_rank=1, draws=4)
    [reason] = [x for x in posterior.concerns() if "reaches max_rank=1" in x]
    assert follow(reason, posterior, clear()).rank == 2


def test_a_tolerance_holds_only_while_the_chains_are_within_it():
    posterior = quick(clear(), rank=2, chains=4, warmup=100, draws=300)
    traces = posterior._record.traces
    noise = traces["noise_sd"]
    level = noise.mean()

    def reason_when_apart_by(share):
        apart = torch.tensor([0, 0, 0, share])[:, None]
        traces["noise_sd"] = level * (1 + apart) + (noise - level) / 100
        vars(posterior).pop("_verdict", None)
        return posterior.verdict().loc["sizes", "reason"]

    assert "the same mean: noise sd within 2%" in reason_when_apart_by(0.02)
    assert "Chains disagree on noise sd" in reason_when_apart_by(0.04)


def test_the_error_of_predictions_is_that_between_runs():
    y = of_family("bernoulli")
    options = {"family": "bernoulli", "method": "factor", "rank": 1, "warmup": 30, "draws": 24}
    signal = quick(np.broadcast_to(y, (40, *y.shape)), **options)._signal
    every = torch.ones(40, *y.shape).nonzero()
    draws = signal.stabilised_at(every).view(40, y.size, -1)
    true = (draws.mean(2).std(0) / draws.transpose(0, 1).flatten(1).std(1)).median()
    assert float(cells.cell_errors(signal).error.mean()) == pytest.approx(float(true), rel=0.15)


def test_groups_of_chains_that_lie_apart_are_caught_and_widen_the_error():
    posterior = quick(clear(), chains=64, warmup=30, draws=40, rank=2)
    record = posterior._record
    trace = record.traces["psi"]
    before = convergence.error_of_mean(record, trace)
    record.traces["psi"] = trace + 0.54 * trace.std() * (torch.arange(64) < 32)[:, None]
    assert "should be under 1.01" in posterior.verdict().loc["sizes", "reason"]
    # Two of four groups lie 0.54 sds higher, so their mean has an error of 0.156 sds.
    error = convergence.error_of_mean(record, record.traces["psi"])
    assert float(error / trace.std()) == pytest.approx(0.156, rel=0.2) and before < error / 3


def test_one_chain_on_sampled_zeros_gives_no_probability():
    posterior = quick(GROUPS, zeros="sampled", chains=1)
    assert "chains=2" in posterior.verdict().loc["rank", "reason"]
    assert "probability" not in posterior.summary()


def test_a_latent_run_that_fails_names_the_other_engine_if_it_would_do():
    y = of_family("poisson")
    assert 'method="factor"' in quick(y, family="poisson", method="latent").concerns()[-1]
    assert "factor" not in " ".join(quick(y, family="poisson", prior="paper").concerns())


def test_a_batch_names_its_data_sets():
    y = torch.stack([clear(), clear()])
    y[1, 3, 4] = 9999
    posterior = quick(y, prior="detectable")
    assert "row 3, column 4 of data set 1 is 9999" in posterior.verdict().loc["model", "reason"]
    assert posterior[0].verdict().loc["model", "reliable"]


def test_an_old_run_says_that_its_slopes_are_inflated():
    posterior = quick(GROUPS, row_covariates=AGE)
    assert not any("inflate" in x for x in posterior.concerns())
    posterior = quick(GROUPS, row_covariates=AGE)
    del posterior._record.traces["spare_variance"]
    assert "inflate" in posterior.verdict().loc["coefficients", "reason"]


def test_with_sampled_zeros_like_ranks_prove_nothing_while_the_sizes_differ():
    posterior = quick(GROUPS, zeros="sampled", chains=2, warmup=30, draws=200)
    traces = posterior._record.traces
    generator = torch.Generator().manual_seed(0)
    for name in ("rank", "detected_rank"):
        traces[name] = torch.randint(2, 4, traces[name].shape, generator=generator)
    traces["log_likelihood"][:, 0] += 500
    vars(posterior).pop("_verdict", None)
    assert "may be chance" in posterior.verdict().loc["rank", "reason"]
