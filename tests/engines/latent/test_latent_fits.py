"""Whole fits of binary and count data, gaps and replicates."""

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import assert_every_result_is_finite, changed, clear, clear_rank, of_family, quick

import torchbsvd
from torchbsvd.families import FAMILIES


@pytest.mark.parametrize("family", FAMILIES)
def test_empty_rows_and_bad_covariates_give_finite_results(family):
    y = changed(changed(of_family(family), 0, np.nan), (slice(1, None), 1), 0)
    y[2], y[:, 3] = 0, np.nan
    x = np.random.default_rng(0).normal(size=y.shape)
    covariates = {
        "separating": np.nan_to_num(y) > 0,
        "x": x,
        "twice x": 2 * x,
        "constant": np.ones(y.shape),
    }
    assert_every_result_is_finite(quick(y, family=family, covariates=covariates, effects="both"))


@pytest.mark.parametrize(
    ("family", "y"),
    [
        ("bernoulli", np.zeros((8, 6))),
        ("bernoulli", np.ones((2, 2), bool)),
        ("bernoulli", torch.tensor(of_family("bernoulli"), dtype=torch.uint8)),
        ("poisson", np.zeros((8, 6), np.uint8)),
        ("poisson", changed(np.zeros((15, 12)), (3, 4), 1e6)),
        ("poisson", changed(np.zeros((15, 12), np.float32), (3, 4), 1e6)),
    ],
)
@pytest.mark.parametrize("method", ["latent", "auto"])
def test_extreme_data_give_finite_results(family, y, method):
    assert_every_result_is_finite(quick(y, family=family, method=method))


@pytest.mark.parametrize("method", ["latent", "auto"])
def test_counts_above_two_to_the_24(method):
    y = np.random.default_rng(0).poisson(
        2.0**26 * np.exp(clear(12, 10, 1, noise_sd=0.3).numpy() / 10)
    )
    posterior = quick(y, family="poisson", warmup=60, method=method)
    assert abs(np.log(posterior.predict().numpy() / y)).mean() < 0.1
    assert method == "auto" or posterior.draws["theta_acceptance"].mean() > 0.8


@pytest.mark.parametrize("unequal", [False, True])
def test_replicates_estimate_the_noise_of_one_replicate(unequal):
    rng, signal = np.random.default_rng(0), clear(noise_sd=0).numpy()
    stack = rng.normal(signal, 2, (4, *signal.shape))
    stack[1:][rng.random(stack[1:].shape) < 0.4 * unequal] = np.nan
    pooled = quick(stack, replicates=True, draws=50)
    from_means = quick(np.nanmean(stack, 0), replicates=(~np.isnan(stack)).sum(0), draws=50)
    for posterior in (pooled, from_means):
        assert posterior.draws["noise_sd"].mean() == pytest.approx(2, rel=0.12)
        assert posterior.mean.shape == signal.shape and posterior.detected_rank == 2
    assert pooled.draws["noise_sd"].std() < from_means.draws["noise_sd"].std()


@pytest.mark.parametrize("family", ["bernoulli", "poisson"])
def test_a_batch_of_networks_finds_each_ones_rank(family):
    rng = np.random.default_rng(0)
    eta = np.stack(
        [clear(60, 50, rank, noise_sd=0, strength=(5, 6)).numpy() for rank in (1, 2)]
    ) / (1 + (family == "poisson"))
    y = (
        rng.poisson(np.exp(eta))
        if family == "poisson"
        else rng.logistic(size=eta.shape) < rng.normal(eta)
    )
    posterior = quick(y, family=family, method="latent", warmup=80, draws=60)
    assert clear_rank(posterior).tolist() == [1, 2]
    assert np.corrcoef(posterior.mean.flatten(), eta.flatten())[0, 1] > 0.85


def test_the_papers_set_up_keeps_its_fixed_priors():
    draws = quick(of_family("poisson"), family="poisson", prior="paper").draws
    assert "hamiltonian_acceptance" not in draws
    for name, value in {"mu": 0, "psi": 0.01, "noise_sd": 1}.items():
        np.testing.assert_allclose(draws[name], value)


def test_adaptation_stops_with_warm_up():
    sampler, tunings = (
        torchbsvd.Sampler(
            of_family("bernoulli"), family="bernoulli", method="latent", warmup=3, seed=0
        ),
        [],
    )
    for _ in range(6):
        sampler.step()
        tunings.append(sampler._run.engine.tuning)
    assert not torch.equal(tunings[1].log_step, tunings[2].log_step) and tunings[2] is tunings[5]


def test_the_leading_dimension_of_the_senate_is_party(real_data):
    posterior = quick(
        real_data / "senate109" / "votes.csv", family="bernoulli", method="latent", chains=1
    )
    party = pd.read_csv(real_data / "senate109" / "legislators.csv")["party"].to_numpy()
    side = posterior.factors(1).u[:, 0].numpy() > 0
    assert abs((side == (party == "R")).mean() - 0.5) > 0.45


@pytest.mark.parametrize(
    ("name", "family"),
    [
        ("butland_protein/adjacency", "bernoulli"),
        ("gawc11/service_values", "poisson"),
        ("lazega/advice", "bernoulli"),
        ("lazega/cowork", "bernoulli"),
        ("spider/counts", "poisson"),
        ("mite/counts", "poisson"),
    ],
)
@pytest.mark.filterwarnings("ignore:the matrix is symmetric")
def test_real_data_are_predicted_better_than_at_rank_0(real_data, name, family):
    options = {"family": family, "holdout": 0.1, "chains": 1, "warmup": 30, "draws": 30}
    options["method"] = "latent"
    fitted, null = (quick(real_data / f"{name}.csv", **options, rank=rank) for rank in (None, 0))
    assert fitted.holdout_scores()["log_density"] > null.holdout_scores()["log_density"]


def test_soy_plots_give_the_noise_between_replicates(real_data):
    path = real_data / "gauch_soy" / "plots_long.csv"
    plots = torchbsvd.read(path, columns=["gen", "env", "yield"], replicates=True)
    table = pd.read_csv(path)
    cells = table.groupby(["gen", "env"])["yield"]
    squares = (table["yield"] - cells.transform("mean")) ** 2
    posterior = quick(plots, replicates=True, effects="both", warmup=50)
    expected = (squares.sum() / (len(table) - cells.ngroups)) ** 0.5
    assert posterior.draws["noise_sd"].mean() == pytest.approx(expected, rel=0.05)
