"""Predictions and their scores."""

import numpy as np
import pytest
import torch
from helpers import changed, clear, clear_rank, of_family, quick

from torchbsvd.families import FAMILIES


def test_gaps_are_filled_and_scored():
    y, signal = clear(40, 30, return_signal=True, noise_sd=0.1)
    hidden = torch.from_numpy(np.random.default_rng(0).random(y.shape) < 0.3)
    posterior = quick(y, holdout=hidden, draws=60, method="latent")
    assert clear_rank(posterior) == 2
    assert (posterior.predict() - signal)[hidden].square().mean().sqrt() < 0.08
    with_gaps = quick(y.masked_fill(hidden, torch.nan), draws=60, method="latent")
    assert torch.equal(posterior.mean, with_gaps.mean)
    lower, upper = posterior.predict_interval(0.9)
    assert 0.84 < ((lower < y) & (y < upper))[hidden].double().mean() < 0.98


@pytest.mark.parametrize("family", FAMILIES)
def test_running_and_later_log_densities_agree(family):
    y = of_family(family, 9, 14)
    hidden = np.random.default_rng(0).random(y.shape) < 0.2
    posterior = quick(y, family=family, holdout=hidden)
    later = posterior.log_predictive_density(changed(y, ~hidden, np.nan))
    assert (later.isnan().numpy() == ~hidden).all()
    assert float(later.nanmean()) == pytest.approx(float(posterior.holdout_scores()["log_density"]))
