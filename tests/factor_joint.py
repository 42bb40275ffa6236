"""Geweke's joint-distribution test for the factor engine; `joint.py` explains the method.

The prior, eta and the data are made here in NumPy, from the formulas of the manual.
"""

from dataclasses import replace
from typing import NamedTuple
from unittest import mock

import numpy as np
import torch
from joint import compare
from scipy.special import expit

from torchbsvd.data.sparse import SparseObservations, as_dense, as_sparse
from torchbsvd.engines.factor import rules
from torchbsvd.engines.factor.engine import FactorEngine
from torchbsvd.engines.factor.model.nodes import Slots
from torchbsvd.engines.factor.model.priors.scalars import Exponential, LogOfInverseGamma
from torchbsvd.engines.factor.model.terms.covariates import tied_design
from torchbsvd.engines.factor.moves import langevin, variances
from torchbsvd.engines.factor.moves.means import draw_means
from torchbsvd.engines.factor.moves.metric import Steps
from torchbsvd.engines.factor.moves.shear import shear
from torchbsvd.engines.factor.moves.trajectory import trajectory
from torchbsvd.engines.factor.sums.choice import make_cell_sums
from torchbsvd.engines.specify.assemble import make_problem
from torchbsvd.engines.specify.options import Options
from torchbsvd.numerics.team import ALONE

SLOT_TAIL, EFFECT_DF, EFFECT_VARIANCE, RHO_VARIANCE, ALIGNMENT_SHAPE = 3.0, 10.0, 0.4, 2.0, 2.0
BETA_PRECISION, EDGE = 2.0, 0.8


class Point(NamedTuple):
    nodes: torch.Tensor
    beta: torch.Tensor
    rho: torch.Tensor
    log_effect_variance: torch.Tensor
    height: torch.Tensor
    alignment: torch.Tensor


def as_point(state):
    return Point(state.nodes, **state.named)


def sums_of(engine, problem):
    given = engine.design.cells, engine.rng, ALONE, engine.kernels.cells
    return make_cell_sums(problem, engine.units, 1, *given)


class Experiment:
    """One chain on each of many data sets with the gaps of `data`, cut into several tiles."""

    form = SparseObservations

    def __init__(self, data, batch, seed, pattern=None, backend="torch", dense=None, **options):
        """`dense` says whether kernels take the data as a matrix, or as zeros and a list."""
        self.dense = dense
        options = Options(**{"family": "bernoulli", "method": "factor"} | options)
        problem = make_problem(np.broadcast_to(data, (batch, *data.shape)), options)
        self.pattern = None if pattern is None else torch.tensor(pattern).expand(batch, -1, -1)
        self.engine = engine = FactorEngine(problem, 1, 0, seed, False, backend=backend)
        assert engine.backend == backend
        self.own = engine.own
        self.problem, self.rng, self.batch = problem, np.random.default_rng(seed), batch
        self.gaps, self.size = np.isnan(problem.data.dense().numpy()), problem.data.size
        ones = torch.ones(batch, 1).double()
        sign = ones * torch.tensor([1, -1 if problem.undirected else 1, 0])
        self.slots = Slots(sign, ones * EDGE)
        covariates, reciprocity = engine.target.terms
        terms = (
            replace(covariates, precision=torch.full_like(covariates.precision, BETA_PRECISION)),
            replace(reciprocity, variance=RHO_VARIANCE),
        )
        prior = replace(
            engine.target.node_prior,
            of_effect_variances=LogOfInverseGamma(EFFECT_DF, EFFECT_VARIANCE),
            of_heights=Exponential(SLOT_TAIL),
        )
        self.target = replace(engine.target, terms=terms, node_prior=prior).with_slots(self.slots)
        self.sides, self.has_effects = self.target.nodes.sides, self.target.nodes.has_effects
        self.two_roles, self.tie = prior.has_two_roles, tied_design(problem, engine.units)[1]
        nodes, cells = self.sides[-1].stop, engine.design.cells.shape[1]
        information = 2 * ones[..., None].expand(-1, 2, nodes)
        self.steps = Steps(ones * np.log(0.25), information, 10 * ones.expand(-1, cells), 10 * ones)

    def scores_by_sides(self):
        rows = (0, 1) if self.two_roles else (0,)
        features = {rows: self.problem.row_features, (1,): self.problem.column_features}
        scores = {k: x.scores.double().numpy() for k, x in features.items() if x is not None}
        return {k: x - x.mean(0) for k, x in scores.items()}

    def draw_prior(self):
        rng, batch = self.rng, self.batch
        height = rng.exponential(1 / SLOT_TAIL, (batch, 3))
        rate = EFFECT_DF * EFFECT_VARIANCE / 2
        effects = rate / rng.gamma(EFFECT_DF / 2, size=(batch, len(self.sides)))
        correlation = 2 * rng.beta(ALIGNMENT_SHAPE, ALIGNMENT_SHAPE, (batch, 4)) - 1
        correlation *= (
            np.array([all(self.has_effects), *[self.problem.couples_mirrors] * 2, 0])
            * self.two_roles
        )
        white = [rng.normal(size=(batch, 4, side.stop - side.start)) for side in self.sides]
        if self.two_roles:
            r = correlation[..., None]
            white[1] = r * white[0] + np.sqrt(1 - r**2) * white[1]
        sides = []
        for k, present in enumerate(self.has_effects):
            variance = np.c_[effects[:, k] * present, 0.6 * EDGE * np.exp(height) * [1, 1, 0]]
            sides.append(white[k] * np.sqrt(variance)[..., None])
        for group, scores in self.scores_by_sides().items():
            ratios = 2 ** np.linspace(-10, 10, 61)
            weights = (1 + ratios) ** -2
            t = rng.choice(ratios, (batch, 4, 1), p=weights / weights.sum())
            for k in group:
                units = np.array([self.has_effects[k], EDGE, EDGE, 0])[:, None]
                slopes = rng.normal(size=(batch, 4, scores.shape[1])) * np.sqrt(t * units)
                sides[k] += slopes @ scores.T
        beta = rng.normal(size=self.target.terms[0].precision.shape) / BETA_PRECISION**0.5
        rho = rng.normal(size=(batch, 1)) * RHO_VARIANCE**0.5 * self.problem.reciprocity
        parts = (
            np.concatenate(sides, 2),
            beta,
            rho,
            np.log(effects),
            height,
            np.arctanh(correlation),
        )
        return Point(*map(torch.from_numpy, parts))

    def eta(self, point):
        design, beta = self.engine.design, (point.beta @ self.tie.T).numpy()
        rows, columns = (point.nodes[..., self.sides[k]].numpy() for k in (0, -1))
        eta = np.einsum("bki,bk,bkj->bij", rows[:, 1:], self.slots.sign.numpy(), columns[:, 1:])
        eta += np.einsum("bki,bk,bkj->bij", design.left, beta[:, : design.outer], design.right)
        eta += np.einsum("bk,bkij->bij", beta[:, design.outer :], design.cells)
        return eta + rows[:, 0, :, None] + columns[:, 0, None]

    def draw_data(self, point):
        eta = self.eta(point)
        y = self.rng.binomial(1 if self.size is None else self.size.long().numpy(), expit(eta))
        if self.problem.reciprocity:
            mirror, rho = eta.swapaxes(1, 2), point.rho.numpy()[..., None]
            weights = np.stack([0 * eta, eta, mirror, eta + mirror + rho])
            outcome = (weights + self.rng.gumbel(size=weights.shape)).argmax(0)
            pairs = np.triu(outcome % 2, 1) + np.triu(outcome // 2, 1).swapaxes(1, 2)
            y = pairs + y * np.eye(y.shape[1])
        if self.problem.undirected:
            y = np.triu(y, 1) + np.triu(y, 1).swapaxes(1, 2)
        return np.where(self.gaps, np.nan, y)

    def target_of(self, y):
        data = as_sparse(
            replace(as_dense(self.problem.data), values=torch.from_numpy(y)), self.form
        )
        if self.pattern is not None:
            with mock.patch("torchbsvd.data.sparse._SCORED_ZEROS", 1):
                data = data.hiding_pattern(self.pattern)
        patched = {"tile_side": lambda *_: 6}
        if self.dense is not None:
            patched["fuses_a_matrix"] = lambda _: self.dense
        with mock.patch.multiple(rules, **patched):
            sums = sums_of(self.engine, replace(self.problem, data=data))
        return replace(self.target, sums=sums.given(self.own))

    def state_of(self, point):
        return self.target.layout.state(point.nodes.clone(), point._asdict())

    def means(self, point, target):
        return draw_means(self.state_of(point), target, self.engine.rng)

    def trajectory(self, point, target):
        return as_point(
            trajectory(self.state_of(point), target, self.steps, 6, self.engine.rng).state
        )

    def variances(self, point, target):
        with mock.patch.object(variances, "MOST_CORRELATION", np.inf):
            return as_point(variances.draw_variances(self.state_of(point), target, self.engine.rng))

    def shear(self, point, target):
        return as_point(shear(self.state_of(point), target, self.engine.rng))

    def log_variances(self, point):
        """[B, 1 + S, sides]."""
        factors = (np.log(0.6 * EDGE) + point.height.abs())[..., None].expand(
            -1, -1, len(self.sides)
        )
        return torch.cat([point.log_effect_variance[:, None], factors], 1)

    def residual(self, y, eta):
        return y - (1 if self.size is None else self.size.numpy()) * expit(eta)

    def statistics(self, point, y):
        eta, values = self.eta(point), {}
        if self.pattern is not None:
            i, j = (np.arange(size) % self.pattern.shape[1] for size in y.shape[1:])
            y = np.where(self.pattern.numpy()[:, i][:, :, j], np.nan, y)
        scalars = point._replace(height=point.height.abs())._asdict()
        for name in Point._fields[1:]:
            for k, each in enumerate(scalars[name].numpy().T):
                values |= {f"{name} {k}": each, f"{name} {k}^2": each**2}
        log_variance = self.log_variances(point).numpy()
        white = [
            point.nodes[..., side].numpy() * np.exp(-log_variance[..., k, None] / 2)
            for k, side in enumerate(self.sides)
        ]
        for k, (side, slot) in enumerate(np.ndindex(len(white), 3)):
            each = white[side][:, slot]
            values |= {f"nodes {k}": (each**2).sum(1), f"mean {k}": each.sum(1) ** 2}
            values[f"mean {k} by intercept"] = each.sum(1) * point.beta[:, 0].numpy()
        for group, scores in self.scores_by_sides().items():
            basis = np.linalg.qr(scores)[0]
            for k in group:
                along = ((white[k] @ basis) ** 2).sum(2)
                rest = (white[k] ** 2).sum(2) - along
                for row in range(3):
                    values[f"explained {k} {row}"] = np.log1p(along[:, row])
                    values[f"unexplained {k} {row}"] = rest[:, row]
            if len(group) == 2:
                both = np.arcsinh(((white[0] @ basis) * (white[1] @ basis)).sum(2))
                values["explained roles"] = (both * point.alignment.tanh().numpy()).sum(1)
        if self.two_roles:
            products = (white[0] * white[1]).sum(2) * point.alignment.tanh().numpy()
            values |= {f"roles {k}": each for k, each in enumerate(products.T)}
        residual = np.nan_to_num(self.residual(y, eta))
        for name, each in {"": residual, " by eta": residual * eta, "^2": residual**2}.items():
            values[f"residual{name}"] = each.sum((1, 2))
        values |= {f"margin {k}": (residual.sum(k) ** 2).sum(1) for k in (1, 2)}
        if self.problem.reciprocity:
            returned = (residual * residual.swapaxes(1, 2)).sum((1, 2))
            values["returned"] = returned * point.rho[:, 0].numpy()
            lone = ~np.isnan(y) & np.isnan(y).swapaxes(1, 2)
            values["opposite a gap"] = (residual * lone).sum((1, 2)) * point.rho[:, 0].numpy()
        return values


class LangevinExperiment(Experiment):
    def motions(self, point):
        batch, terms, nodes = point.nodes.shape
        rng = self.engine.rng
        linear = point.beta.shape[1] + 1
        of_nodes = langevin.arranged(
            langevin.at_rest(batch, nodes, terms, rng), self.target.kernels
        )
        return of_nodes, langevin.at_rest(batch, linear, 1, rng)

    def langevin(self, point, target, motions=None):
        motions = motions or self.motions(point)
        return as_point(
            langevin.langevin(
                self.state_of(point), target, self.steps.information, motions, self.engine.rng
            )[0]
        )


def z_scores(
    data, batch, scans, seed=0, repeats=1, moves=("trajectory", "shear"), kind=Experiment, **options
):
    experiment, ends, fresh = kind(data, batch, seed, **options), [], []
    for _ in range(repeats):
        point = experiment.draw_prior()
        for _ in range(scans):
            y = experiment.draw_data(point)
            target = experiment.target_of(y)
            target = experiment.means(point, target)
            for move in moves:
                point = getattr(experiment, move)(point, target)
        ends.append(experiment.statistics(point, y))
        for _ in range(3):
            point = experiment.draw_prior()
            fresh.append(experiment.statistics(point, experiment.draw_data(point)))
    return compare(ends, fresh)
