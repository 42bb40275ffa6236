"""Geweke's joint-distribution test for the copula engine; `joint.py` explains the method."""

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import problem_of, stream
from joint import compare, failures
from scipy import stats

from torchbsvd.engines.copula import engine as copula
from torchbsvd.engines.copula import gibbs
from torchbsvd.engines.copula.bounds import make_bounds
from torchbsvd.engines.copula.margins import make_margins

TABLE = pd.DataFrame(
    {
        "number": [0.3, 1.2, np.nan, 2.5, -1, 7],
        "answer": [1, 1, 2, 3, 3, np.nan],
        "yes": [0, 1, 1, np.nan, 0, 0],
        "kind": [0, 1, 2, np.nan, 1, 0],
        "other": [np.nan, 0, 1, 1, 0, 2],
    }
)
CATEGORIES = {"kind": "categorical", "other": "categorical"}
CASES = {
    "mixed": (TABLE, {"family": CATEGORIES}),
    "ordered": (TABLE.iloc[:, :3], {"family": "mixed", "dtype": torch.float64}),
    "categories": (TABLE.iloc[:, 3:], {"family": CATEGORIES}),
    "fixed ranks": (TABLE, {"family": CATEGORIES, "rank": 1}),
    "covariates": (TABLE, {"family": CATEGORIES, "row_covariates": np.tri(6, 2, -2)}),
}
SLOTS, GROUPS = 2, 3
PRIORS = gibbs.Priors(
    *(gibbs.InverseGamma(4, scale) for scale in (2, 2, 3, 2, 3)), intercept_variance=0.7
)


class Experiment:
    """One chain on each of many tables with the same gaps and margins."""

    def __init__(self, case, batch, seed):
        table, options = CASES[case]
        one = problem_of(table, options)
        margins = make_margins(one.data.dense(), one.variables)._asdict()
        derived = {
            "margins": {k: x.expand(batch, *x.shape[1:]).clone() for k, x in margins.items()}
        }
        ranks = None if one.ranks is None else one.ranks.expand(batch)
        problem = type(one)(**vars(one) | {"data": one.data.repeated(batch), "ranks": ranks})
        self.engine = copula.CopulaEngine(problem, 1, 0, seed, False, derived=derived)
        self.engine.priors = PRIORS
        self.batch, self.rng = batch, np.random.default_rng(seed)
        self.gaps = one.data.dense()[0].isnan().numpy()
        self.margins = {k: x[0].numpy() for k, x in margins.items()}
        self.covariates = self.engine.covariates.double().numpy()
        slots = np.arange(SLOTS + self.covariates.shape[1])
        self.in_use = (slots < options.get("rank", SLOTS)) | (slots >= SLOTS)

    def draw_prior(self):
        rng, batch, (m, width) = self.rng, self.batch, self.gaps.shape

        def variances(law, *shape):
            return law.scale / rng.gamma(law.shape, size=(batch, *shape))

        sizes, reach = variances(PRIORS.size, len(self.in_use)), variances(PRIORS.reach, width)
        loadings = rng.normal(0, np.sqrt(reach[..., None] * sizes[:, None])) * self.in_use
        intercepts = rng.normal(0, PRIORS.intercept_variance**0.5, (batch, width))
        noise = np.where(self.margins["level_count"] > 2, variances(PRIORS.noise, width), 1)
        between, spreads = variances(PRIORS.between, SLOTS), variances(PRIORS.spread, GROUPS, SLOTS)
        means = rng.normal(size=spreads.shape) * np.sqrt(between[:, None])
        weights = rng.dirichlet([PRIORS.concentration] * GROUPS, batch)
        group = (rng.random((batch, m, 1)) > weights.cumsum(1)[:, None, :-1]).sum(2)
        own = np.arange(batch)[:, None], group
        factors = rng.normal(means[own], np.sqrt(spreads[own]))
        factors = np.concatenate([factors, np.tile(self.covariates, (batch, 1, 1))], 2)
        columns = gibbs.Columns(loadings, intercepts, noise, reach, sizes)
        return factors, group, columns, gibbs.Mixture(weights, means, spreads, between)

    def draw_data(self, point):
        factors, _, columns, _ = point
        eta = factors @ columns.loadings.swapaxes(1, 2) + columns.intercepts[:, None]
        z = self.rng.normal(eta, np.sqrt(columns.noise[:, None]))
        return z, self.values_of(z)

    def values_of(self, z):
        y = np.empty_like(z)
        for j, count in enumerate(self.margins["level_count"]):
            level = self.margins["cuts"][j, 1:count].searchsorted(z[..., j])
            y[..., j] = self.margins["levels"][j, level]
        for part in self.engine.layout.categories:
            y[..., part] = z[..., part] == z[..., part].max(2, keepdims=True)
        return np.where(self.gaps, np.nan, y)

    def scan(self, point, z, y):
        engine, dtype = self.engine, self.engine.rng.dtype
        z, factors, group = (torch.tensor(x)[:, None] for x in (z, *point[:2]))
        rest = (type(x)(*(torch.tensor(each)[:, None] for each in x)) for x in point[2:])
        engine._take(gibbs.Rows(z.to(dtype), factors.to(dtype), group), *rest)
        engine.bounds = make_bounds(torch.from_numpy(y), engine.margins, engine.layout, dtype)
        engine.scan(), engine.scan()
        rest = (
            type(x)(*(each[:, 0].numpy() for each in x)) for x in (engine.columns, engine.mixture)
        )
        point = engine.rows.factors[:, 0].double().numpy(), engine.rows.group[:, 0].numpy(), *rest
        return point, engine.rows.latent[:, 0].numpy()

    def statistics(self, point, z, y):
        factors, group, columns, mixture = point
        eta = factors @ columns.loadings.swapaxes(1, 2) + columns.intercepts[:, None]
        errors = (z - eta) / np.sqrt(columns.noise[:, None])
        own = np.arange(self.batch)[:, None], group
        white = (factors[..., :SLOTS] - mixture.means[own]) / np.sqrt(mixture.spreads[own])
        by_column = {
            "fits the data": (self.values_of(z) == y).mean(1),
            "errors": errors.mean(1),
            "errors^2": np.square(errors).mean(1),
            "errors by eta": (errors * np.tanh(eta)).mean(1),
            "intercepts": columns.intercepts,
            "intercepts^2": columns.intercepts**2,
            "loadings": np.log1p(np.square(columns.loadings).sum(2)),
            "noise": np.log(columns.noise),
            "reach": np.log(columns.reach),
            "sizes": np.log(columns.sizes),
            "between": np.log(mixture.between),
            "spreads": np.log(mixture.spreads[own]).mean(1),
            "means": np.log1p(mixture.means[own] ** 2).mean(1),
            "factors": (white**2).mean(1),
            "along the covariates": (white[..., 0] @ self.covariates) ** 2,
            "weights": mixture.weights[own].mean(1, keepdims=True),
            "same group": (group[:, :1] == group[:, 1:]).mean(1, keepdims=True),
        }
        return {f"{k} {j}": each for k, x in by_column.items() for j, each in enumerate(x.T)}


def z_scores(case, batch, scans, seed=0):
    experiment = Experiment(case, batch, seed)
    point = experiment.draw_prior()
    for _ in range(scans):
        z, y = experiment.draw_data(point)
        point, z = experiment.scan(point, z, y)
    priors = [experiment.draw_prior() for _ in range(3)]
    fresh = [experiment.statistics(x, *experiment.draw_data(x)) for x in priors]
    return compare([experiment.statistics(point, z, y)], fresh)


@pytest.mark.parametrize("case", CASES)
def test_a_scan_keeps_the_joint_distribution(case):
    assert failures(z_scores(case, 2000, 6)) == {}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_a_scan_keeps_the_joint_distribution_at_length(case):
    assert failures(z_scores(case, 12_000, 20, seed=1)) == {}


def without_the_winners_bound(rows, columns, bounds, layout, rng):
    nobody = torch.arange(rows.latent.shape[-1]).expand_as(bounds.winner)
    return gibbs.draw_latent(rows, columns, bounds._replace(winner=nobody), layout, rng)


def without_the_stretch_of_the_latent_values(*given):
    columns, stretch = gibbs.draw_columns(*given)
    return columns, torch.ones_like(stretch)


def with_even_groups(columns, mixture, dtype, of=gibbs.Placing.of):
    placing = of(columns, mixture, dtype)
    return placing._replace(log_weights=mixture.weights.log().to(dtype))


@pytest.mark.parametrize(
    ("owner", "name", "spoilt"),
    [
        (copula, "draw_columns", without_the_stretch_of_the_latent_values),
        (gibbs.Placing, "of", with_even_groups),
        (copula, "draw_latent", without_the_winners_bound),
    ],
)
def test_a_spoilt_move_is_caught(monkeypatch, owner, name, spoilt):
    monkeypatch.setattr(owner, name, spoilt)
    assert failures(z_scores("mixed", 2000, 6))


def test_every_part_moves():
    experiment = Experiment("mixed", 200, 0)
    point = experiment.draw_prior()
    z, y = experiment.draw_data(point)
    moved, new_z = experiment.scan(point, z, y)
    pairs = [(z, new_z), *zip(point[:2], moved[:2], strict=True)]
    pairs += zip((*point[2], *point[3]), (*moved[2], *moved[3]), strict=True)
    # The noise of a column with two levels is fixed at 1.
    free = [(old[old != 1], new[old != 1]) for old, new in pairs]
    assert all((~np.isclose(old, new, 1e-4)).mean() > 0.15 for old, new in free)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("ends", [(-1, 0.5), (6, np.inf), (-np.inf, -9), (2, 2.01)])
def test_truncated_normal_values_are_right_far_out(ends, dtype):
    rng = stream()
    rng.dtype = dtype
    zero, lower, upper = (torch.full((20_000,), float(x), dtype=dtype) for x in (0, *ends))
    values = gibbs.truncated_normal(zero, zero + 1, lower, upper, rng)
    assert stats.kstest(values, stats.truncnorm(*ends).cdf).pvalue > 1e-3
