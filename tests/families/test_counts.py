"""The binomial and Poisson laws, against SciPy's."""

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import quick
from scipy import integrate, special, stats

from torchbsvd.families import family_of


@pytest.mark.parametrize(
    ("family", "value", "options"),
    [
        ("bernoulli", 2, {}),
        ("poisson", -1, {}),
        ("poisson", 0.5, {}),
        ("bernoulli", 4, {"trials": 3}),
    ],
)
def test_an_impossible_value_is_named(family, value, options):
    frame = pd.DataFrame([[0, 1.0], [1, value]], index=["ann", "bo"], columns=["x", "y"])
    with pytest.raises(ValueError, match=f"row 'bo', column 'y' is {value}"):
        quick(frame, family=family, **options)


@pytest.mark.parametrize(
    ("family", "y", "w"),
    [("bernoulli", 1, 1), ("bernoulli", 30, 40), ("poisson", 0, 2), ("poisson", 700, 1)],
)
def test_quadrature_of_the_latent_noise(family, y, w):
    model = family_of(family, w > 1)
    law = (
        (lambda t: stats.poisson(w * np.exp(t)))
        if family == "poisson"
        else (lambda t: stats.binom(w, special.expit(t)))
    )
    grid = np.linspace(-10, 12, 40_001)
    prior = stats.norm.pdf(grid, 0.5)
    eta, phi, count, size = torch.tensor([0.5, 1, y, w]).double()
    assert model.log_marginal(eta, phi, count, size) == pytest.approx(
        np.log(integrate.trapezoid(law(grid).pmf(y) * prior, grid)), abs=1e-3
    )
    assert model.rate(eta, phi) * w == pytest.approx(
        integrate.trapezoid(law(grid).mean() * prior, grid), rel=1e-4
    )
