"""Routes that must lead to the same rank posterior, to Monte Carlo error."""

import numpy as np
import pytest
import torch
from helpers import clear, quick
from scipy import stats

import torchbsvd
from torchbsvd.engines.spectral import rules as spectral_rules
from torchbsvd.engines.spectral.rank_groups import rank_ceilings

Y = torchbsvd.simulate(8, 4, 2, seed=3)


def by_chain(posterior):
    ranks = posterior.draws["rank"]
    return torch.stack(
        [(ranks == k).double().mean(-1) for k in range(posterior.rank_probs.shape[-1])], -1
    )


def assert_same(one, other):
    """Chains are independent, so their spread gives the error."""
    error = (one.var(0) / len(one) + other.var(0) / len(other)).sqrt()
    assert error.max() < 0.03
    assert ((one.mean(0) - other.mean(0)).abs() <= 4 * error + 1e-3).all()


@pytest.fixture(scope="module")
def reference():
    return by_chain(quick(Y, chains=200, warmup=100, draws=150))


@pytest.mark.parametrize(
    "change",
    [
        lambda y: y.T,
        lambda y: y * 1e-8,
        lambda y: (y * 1e12).float(),
        lambda y: torch.from_numpy(stats.ortho_group.rvs(8, random_state=0)) @ y[:, [2, 0, 3, 1]],
    ],
    ids=["transposed", "tiny", "huge, in float32", "rotated and permuted"],
)
def test_invariance(reference, change):
    assert_same(reference, by_chain(quick(change(Y), chains=200, warmup=100, draws=100, seed=1)))


def test_series_and_jump_agree(reference):
    assert_same(reference, by_chain(quick(Y, chains=100, warmup=80, draws=80, rank_move="series")))


def test_dense_and_diagonal_paths_agree():
    prior = torchbsvd.Prior(
        mu_mean=4, mu_variance=1, spread_variance=2, noise_variance=1, coefficient_variance=1e-12
    )
    options = {"chains": 150, "warmup": 80, "draws": 400, "prior": prior}
    dense, diagonal = quick(Y, row_covariates=np.arange(8), **options), quick(Y, **options)
    assert_same(by_chain(dense), by_chain(diagonal))
    torch.testing.assert_close(dense.mean, diagonal.mean, atol=0.06, rtol=0)


def test_grouping_chains_by_rank_changes_nothing(monkeypatch):
    tall, options = (
        torchbsvd.simulate(70, 8, 2, seed=3),
        {"chains": 100, "warmup": 30, "draws": 70, "prior": "cusp"},
    )
    whole = by_chain(quick(tall, **options))
    monkeypatch.setattr(spectral_rules, "scan_overhead", lambda _: 4000)
    assert len(rank_ceilings([1] * 50 + [4] * 50, 4, 8, torch.device("cpu"))) == 2
    assert_same(whole, by_chain(quick(tall, **options, seed=1)))


def test_rank_one_odds_are_the_series_bayes_factor():
    y = torchbsvd.simulate(6, 4, 1, strength=(0.7, 0.7), seed=0)
    prior = torchbsvd.Prior(mu_mean=2, mu_variance=0, spread_df=np.inf, spread_variance=1)
    ours = by_chain(
        quick(y, chains=100, draws=100, prior=prior, noise_variance=1, rank_prior=[0.3, 0.7])
    )[:, 1]
    exact = (
        torchbsvd.log_bayes_factor(y, noise_precision=1, mu=2, psi=1) + np.log(7 / 3)
    ).sigmoid()
    assert abs(ours.mean() - exact) < 4 * ours.std() / 10


@pytest.mark.slow
def test_five_clear_components_of_a_large_matrix():
    y, signal = torchbsvd.simulate(1000, 1000, strength=(0.8, 1.5), seed=0, return_signal=True)
    posterior = torchbsvd.fit(y, seed=0)
    left, values, right = torch.linalg.svd(y)
    errors = [
        (x - signal).square().sum()
        for x in (posterior.mean, (left[:, :5] * values[:5]) @ right[:5])
    ]
    print(f"squared error {errors[0]:.0f}, truncated SVD {errors[1]:.0f}")
    assert posterior.detected_rank == 5
    assert errors[0] < errors[1]


def test_chains_on_very_tall_data_do_not_start_on_a_climb_to_full_rank():
    posterior = quick(clear(50_000, 20, 3), chains=16)
    assert posterior.draws["rank"].double().mean() < 4
