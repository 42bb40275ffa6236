"""The columns' own slopes, and their traits, pass the joint-distribution test."""

from collections import namedtuple
from dataclasses import replace

import numpy as np
import pytest
import torch
from factor_joint import Point, z_scores
from family_joint import FamilyExperiment
from joint import failures

from torchbsvd.engines.factor.model.rows import ScalePrior
from torchbsvd.engines.factor.model.traits import Traits
from torchbsvd.engines.factor.moves import slopes
from torchbsvd.numerics import ridge

RNG = np.random.default_rng(0)
TABLE = np.where(RNG.random((8, 5)) < 0.2, np.nan, np.arange(40).reshape(8, 5) % 4)
SITES, TRAITS = RNG.normal(size=(8, 2)).cumsum(1), RNG.normal(size=(5, 2)).cumsum(1)
SHAPE, SCALE = 4.0, 0.6  # of the prior of the slopes' variances
BOTH = {"row_covariates": SITES, "column_covariates": TRAITS, "slopes": "columns", "way": "matrix"}
CASES = {
    "presences": (np.sign(TABLE), BOTH),
    "presences, torch": (np.sign(TABLE), BOTH | {"backend": "torch"}),
    "presences, no traits, zeros": (
        np.sign(TABLE),
        BOTH | {"column_covariates": None, "way": "zeros"},
    ),
    "cover classes": (TABLE, BOTH | {"family": "ordinal"}),
    "counts": (TABLE, BOTH | {"family": "negative_binomial", "way": "list"}),
    "the shift alone": (np.sign(TABLE), BOTH | {"moves": ["shift"]}),
    "the trajectory alone": (np.sign(TABLE), BOTH | {"moves": ["hamiltonian"]}),
}
Sloped = namedtuple("Sloped", [*Point._fields, "slopes", "log_variance"])


def standard(table):
    return ((table - table.mean(0)) / table.std(0)).T


class SlopeExperiment(FamilyExperiment):
    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        rows = self.model.rows
        rows = replace(rows, priors=rows.priors._replace(slope_variance=ScalePrior(SHAPE, SCALE)))
        sign = torch.nn.functional.pad(self.slots.sign, (2, 0), value=1)
        self.model = replace(self.model, rows=rows).with_slots(self.slots._replace(sign=sign))
        self.traits = standard(TRAITS) * (options["column_covariates"] is not None)

    def draw_prior(self):
        variance = SCALE / self.rng.gamma(SHAPE, size=(self.batch, 2))
        means = self.rng.normal(size=(self.batch, 2, 2)) @ self.traits
        own = self.rng.normal(means, np.sqrt(variance)[..., None])
        return Sloped(*super().draw_prior(), torch.tensor(own), torch.tensor(np.log(variance)))

    def eta(self, point):
        return super().eta(point) + standard(SITES).T @ point.slopes.numpy()

    def state_of(self, point):
        fixed = torch.cat(
            [torch.tensor(standard(SITES)).expand(self.batch, -1, -1), point.slopes], 2
        )
        nodes = torch.cat([point.nodes[:, :1], fixed, point.nodes[:, 1:]], 1)
        height = torch.cat([point.log_variance, point.height], 1)
        whole = point._replace(nodes=nodes, height=height, alignment=0 * nodes[..., 0])
        return super().state_of(whole)

    def point_of(self, state):
        point = super().point_of(state)
        np.testing.assert_allclose(point.nodes[0, 1:3, :8], standard(SITES), 1e-5)
        nodes, height = point.nodes[:, [0, 3, 4, 5]], point.height
        plain = point._replace(nodes=nodes, height=height[:, 2:], alignment=point.alignment[:, 2:])
        return Sloped(*plain, point.nodes[:, 1:3, 8:], height[:, :2])

    def shift(self, state, target):
        moved = slopes.shift_slopes(
            state._replace(nodes=state.nodes.clone()), target, self.engine.rng
        )
        before, after = (self.eta(self.point_of(x)) for x in (state, moved))
        np.testing.assert_allclose(before, after, atol=1e-8)
        assert (moved.nodes[:, 1:3, 8:] != state.nodes[:, 1:3, 8:]).all()
        return moved

    def statistics(self, point, y):
        own, log_variance = point.slopes.numpy(), point.log_variance.numpy()
        explained = own @ np.linalg.pinv(self.traits) @ self.traits
        factors, loadings = point.nodes[:, 1, :8].numpy(), point.nodes[:, 1, 8:].numpy()
        along = factors @ standard(SITES).T
        by_covariate = {
            "log variance": log_variance,
            "explained": np.square(explained).sum(2),
            "unexplained": np.square(own - explained).sum(2) / np.exp(log_variance),
            "mean": own.mean(2) ** 2,
            "mean by the mean slope": own.mean(2) * point.beta[:, 1:3].numpy(),
            "factor along": np.log1p(along**2),
            "ridge": np.arcsinh(along * (own @ loadings[..., None])[..., 0]),
        }
        found = {f"{k} {c}": x[:, c] for k, x in by_covariate.items() for c in range(2)}
        return super().statistics(point, y) | found


def scores(case, *arguments, **more):
    data, options = CASES[case]
    moves = ("hamiltonian", "shear", "shift", "family")[: 3 + ("family" in options)]
    return z_scores(data, *arguments, kind=SlopeExperiment, **{"moves": moves} | options | more)


@pytest.mark.parametrize("case", CASES)
def test_the_moves_keep_the_joint_distribution(case):
    assert failures(scores(case, 1500, 8)) == {}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_the_moves_keep_the_joint_distribution_at_length(case):
    assert failures(scores(case, 4000, 20, seed=1, repeats=3)) == {}


def test_a_shift_in_blocks_does_too(monkeypatch):
    monkeypatch.setattr(ridge, "_MOST_AT_ONCE", 2)
    assert failures(scores("the shift alone", 1500, 8)) == {}


def test_forces_and_kernels_agree():
    experiment = SlopeExperiment(np.sign(TABLE), 200, 0, **BOTH, dtype=torch.float64)
    experiment.assert_that_the_forces_are_those_of_the_density(*experiment.prior_state())
    experiment.assert_that_the_kernels_move_as_torch_does(*experiment.prior_state())


def with_too_little_of_the_slopes_prior(of_rows, pull, products, precision, rng):
    return ridge.draw_shift(of_rows, pull, products / 4, precision, rng)


def without_shrinkage(self, own, precision, rng, means=Traits.means):
    return means(self, own, 100 * precision, rng)


@pytest.mark.parametrize(
    ("owner", "name", "spoilt"),
    [
        (slopes, "draw_shift", with_too_little_of_the_slopes_prior),
        (Traits, "means", without_shrinkage),
    ],
)
def test_a_spoilt_move_is_caught(monkeypatch, owner, name, spoilt):
    monkeypatch.setattr(owner, name, spoilt)
    assert failures(scores("presences", 1500, 8))
