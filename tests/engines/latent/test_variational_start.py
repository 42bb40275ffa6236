"""The start of a large binary network, brought down to a size that is quick to test."""

import numpy as np
import pytest
from helpers import assert_every_result_is_finite, of_family, quick

import torchbsvd
from torchbsvd.engines.latent import rules as latent_rules


@pytest.fixture(autouse=True)
def every_size_is_large(monkeypatch):
    monkeypatch.setattr(latent_rules, "VARIATIONAL_START_ABOVE_CELLS", 0)


def test_a_sparse_network_starts_above_its_rank_and_near_the_true_sizes():
    rng = np.random.default_rng(0)
    _, signal = torchbsvd.simulate(300, 250, 3, strength=(8, 10), seed=0, return_signal=True)
    eta = signal.numpy() + rng.normal(-4.5, 1, (300, 1)) + rng.normal(0, 1, (1, 250))
    y = rng.logistic(size=eta.shape) < rng.normal(eta)
    _, d, _ = torchbsvd.Sampler(
        y, family="bernoulli", method="latent", chains=2, seed=0
    ).components()
    sizes = d.abs().sort(descending=True).values.numpy()
    ratios = sizes[:, :3] / np.linalg.svd(signal, compute_uv=False)[:3]
    # The mode alone gives about 0.3.
    assert (ratios > 0.5).all() and (ratios < 1.3).all()
    assert ((sizes > 0).sum(1) >= 6).all()


def with_empty_margins():
    y = of_family("bernoulli")
    y[0], y[:, 0], y[1], y[:, 1] = 0, 0, np.nan, np.nan
    return y


@pytest.mark.parametrize(
    "y, options",
    [
        (with_empty_margins(), {}),
        (np.zeros((16, 12)), {}),
        (of_family("bernoulli", 12, 16), {"effects": "rows"}),
        (of_family("bernoulli"), {"effects": "none", "max_rank": 0}),
        (of_family("bernoulli"), {"covariates": {"separating": of_family("bernoulli")}}),
        (of_family("bernoulli") * 700, {"trials": 1000}),
        (of_family("poisson") * 10**5, {"family": "poisson", "noise_variance": 0.1}),
    ],
)
def test_awkward_data_give_finite_results(y, options):
    assert_every_result_is_finite(quick(y, **{"family": "bernoulli"} | options))


def test_each_data_set_keeps_its_fixed_rank():
    y, ranks = np.stack([of_family("bernoulli")] * 3), [0, 2, 10]
    posterior = quick(y, family="bernoulli", rank=ranks)
    assert posterior.rank.tolist() == ranks
    assert posterior.mean.isfinite().all() and not posterior.failed.any()
