"""Covariates and effects, in the user's units and orientation."""

import numpy as np
import pandas as pd
import pytest
from helpers import quick
from scipy import special

import torchbsvd


@pytest.mark.parametrize("shape", [(40, 25), (25, 40)])
@pytest.mark.parametrize("family", ["gaussian", "bernoulli", "poisson", "negative_binomial"])
def test_coefficients_are_recovered_in_their_own_units(family, shape):
    rng, (m, n) = np.random.default_rng(1), shape
    cell, age, kind = rng.normal(5, 10, shape), rng.normal(40, 10, m), rng.choice(["a", "b"], n)
    offset = rng.normal(size=shape) * (family == "poisson")
    eta = -2 + 0.05 * cell + 0.04 * age[:, None] + 0.8 * (kind == "b")
    theta = rng.normal(eta, 1 if family == "bernoulli" else 0.3)
    y, extra = {
        "gaussian": (theta, {}),
        "bernoulli": (rng.binomial(20, special.expit(theta)), {"trials": 20, "method": "latent"}),
        "poisson": (rng.poisson(np.exp(theta + offset)), {"offset": offset, "method": "latent"}),
        "negative_binomial": (rng.poisson(np.exp(eta) * rng.gamma(11, 1 / 11, shape)), {}),
    }[family]
    rows, columns = [f"r{i}" for i in range(m)], [f"c{j}" for j in range(n)]
    posterior = quick(
        pd.DataFrame(y, rows, columns),
        family=family,
        rank=0,
        warmup=50,
        draws=50,
        covariates={"distance": pd.DataFrame(cell, rows, columns).iloc[::-1, ::-1]},
        row_covariates=pd.Series(age, rows, name="age").iloc[::-1],
        column_covariates=pd.DataFrame({"kind": kind}, columns).iloc[::-1],
        slopes="common",
        **extra,
    )
    table = posterior.coefficients()
    assert table.index.tolist() == ["intercept", "age", "kind[b]", "distance"]
    assert (abs(table["mean"] - [-2, 0.04, 0.8, 0.05]) < 4 * table["sd"]).all()
    assert (table["sd"] < [0.7, 0.02, 0.3, 0.01]).all()
    assert abs(posterior.mean.numpy() - eta).mean() < 0.25
    assert posterior.predict().mean() == pytest.approx(y.mean(), rel=0.1)


@pytest.mark.parametrize("holdout", [None, 0.1])
@pytest.mark.parametrize("shape", [(20, 12), (12, 20)])
def test_row_effects_belong_to_rows(shape, holdout):
    truth = np.linspace(-10, 10, shape[0])
    y = torchbsvd.simulate(*shape, 0, seed=0).numpy() + truth[:, None] + 50
    posterior = quick(y, effects="rows", holdout=holdout, rank=0)
    rows, columns = posterior.effects()
    assert abs(rows["mean"] + posterior.coefficients()["mean"].iloc[0] - truth - 50).max() < 1.2
    assert (columns == 0).all(axis=None)
    assert abs(posterior.mean.numpy() - truth[:, None] - 50).max() < 1.2
