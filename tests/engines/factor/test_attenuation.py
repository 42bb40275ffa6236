"""Spare slots do not inflate the coefficients. `experiments/trust.py` has the full study."""

import numpy as np
import pytest
from helpers import quick

NODES, COUNT = 40, 24


@pytest.mark.parametrize("family", ["bernoulli", "ordinal", "poisson"])
def test_they_are_those_of_the_model_without_slots(family):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(NODES, NODES))
    eta = np.broadcast_to(x - 0.7, (COUNT, NODES, NODES))
    y = {
        "bernoulli": rng.logistic(eta) > 0,
        "ordinal": np.digitize(rng.logistic(eta), [-1, 0, 1]),
        "poisson": rng.poisson(np.exp(eta)),
    }[family]
    options = {"family": family, "method": "factor", "covariates": x, "chains": 1, "warmup": 50}
    free, none = (quick(y, **options, **more, draws=40) for more in ({}, {"rank": 0}))
    found, wanted = (x.draws["coefficients"].mean((0, 1, 2)) for x in (free, none))
    raw = free._signal.draws.beta.unflatten(0, (COUNT, -1)) @ free._signal.design.to_user.mT
    assert (found - wanted).abs().max() < 0.02
    assert (raw.mean((0, 1)) - wanted).abs().max() > 0.025
