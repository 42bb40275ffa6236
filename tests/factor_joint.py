"""Geweke's joint-distribution test for the factor engine; `joint.py` explains the method.

The prior, eta and the data are made here in NumPy, from the formulas of the manual.
"""

from dataclasses import replace
from unittest import mock

import numpy as np
import torch
from joint import compare
from scipy.special import expit

from torchbsvd.data.sparse import SparseObservations, as_dense, as_sparse
from torchbsvd.engines import choose
from torchbsvd.engines.assemble import make_problem
from torchbsvd.engines.factor.density import log_variances
from torchbsvd.engines.factor.engine import FactorEngine
from torchbsvd.engines.factor.model import FactorPrior, Point, Slots
from torchbsvd.engines.factor.moves import variances
from torchbsvd.engines.factor.moves.metric import Steps
from torchbsvd.engines.factor.moves.shear import shear
from torchbsvd.engines.factor.moves.trajectory import trajectory
from torchbsvd.engines.factor.sums.choice import make_cell_sums
from torchbsvd.engines.options import Options
from torchbsvd.numerics.team import ALONE

PRIOR = FactorPrior(slot_tail=3.0, effect_df=10.0, effect_variance=0.4, rho_variance=2.0)
BETA_PRECISION, EDGE = 2.0, 0.8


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
        precision = torch.full_like(engine.model.beta_precision, BETA_PRECISION)
        self.model = replace(engine.model, prior=PRIOR, beta_precision=precision)
        ones = torch.ones(batch, 1).double()
        self.slots = Slots(
            ones * torch.tensor([1, -1 if problem.undirected else 1, 0]), ones * EDGE
        )
        nodes, cells = self.model.sides[-1].stop, engine.design.cells.shape[1]
        information = 2 * ones[..., None].expand(-1, 2, nodes)
        self.steps = Steps(ones * np.log(0.25), information, 10 * ones.expand(-1, cells), 10 * ones)

    def draw_prior(self):
        model, rng, batch = self.model, self.rng, self.batch
        height = rng.exponential(1 / PRIOR.slot_tail, (batch, 3))
        rate = PRIOR.effect_df * PRIOR.effect_variance / 2
        effects = rate / rng.gamma(PRIOR.effect_df / 2, size=(batch, len(model.sides)))
        correlation = 2 * rng.beta(PRIOR.alignment_shape, PRIOR.alignment_shape, (batch, 4)) - 1
        correlation *= (
            np.array([all(model.has_effects), *[model.reciprocity] * 2, 0]) * model.two_roles
        )
        white = [rng.normal(size=(batch, 4, side.stop - side.start)) for side in model.sides]
        if model.two_roles:
            r = correlation[..., None]
            white[1] = r * white[0] + np.sqrt(1 - r**2) * white[1]
        sides = []
        for k, present in enumerate(model.has_effects):
            variance = np.c_[effects[:, k] * present, 0.6 * EDGE * np.exp(height) * [1, 1, 0]]
            sides.append(white[k] * np.sqrt(variance)[..., None])
        beta = rng.normal(size=model.beta_precision.shape) / BETA_PRECISION**0.5
        rho = rng.normal(size=(batch, 1)) * PRIOR.rho_variance**0.5 * model.reciprocity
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
        design, beta = self.engine.design, (point.beta @ self.engine.tie.T).numpy()
        rows, columns = (point.nodes[..., self.model.sides[k]].numpy() for k in (0, -1))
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

    def model_of(self, y):
        data = as_sparse(
            replace(as_dense(self.problem.data), values=torch.from_numpy(y)), self.form
        )
        if self.pattern is not None:
            with mock.patch("torchbsvd.data.sparse._SCORED_ZEROS", 1):
                data = data.hiding_pattern(self.pattern)
        rules = {"tile_side": lambda *_: 6}
        if self.dense is not None:
            rules["fuses_a_matrix"] = lambda _: self.dense
        with mock.patch.multiple(choose, **rules):
            sums = sums_of(self.engine, replace(self.problem, data=data))
        return replace(self.model, sums=sums.given(self.own))

    def trajectory(self, point, model):
        return trajectory(point, model, self.slots, self.steps, 6, self.engine.rng).point

    def variances(self, point, model):
        with mock.patch.object(variances, "MOST_ALIGNMENT", np.inf):
            return variances.draw_variances(point, model, self.slots, self.engine.rng)

    def shear(self, point, model):
        return shear(point._replace(nodes=point.nodes.clone()), model, self.slots, self.engine.rng)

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
        log_variance = log_variances(point, self.slots).numpy()
        white = [
            point.nodes[..., side].numpy() * np.exp(-log_variance[..., k, None] / 2)
            for k, side in enumerate(self.model.sides)
        ]
        for k, (side, slot) in enumerate(np.ndindex(len(white), 3)):
            each = white[side][:, slot]
            values |= {f"nodes {k}": (each**2).sum(1), f"mean {k}": each.sum(1) ** 2}
            values[f"mean {k} by intercept"] = each.sum(1) * point.beta[:, 0].numpy()
        if self.model.two_roles:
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


def z_scores(
    data, batch, scans, seed=0, repeats=1, moves=("trajectory", "shear"), kind=Experiment, **options
):
    experiment, ends, fresh = kind(data, batch, seed, **options), [], []
    for _ in range(repeats):
        point = experiment.draw_prior()
        for _ in range(scans):
            y = experiment.draw_data(point)
            model = experiment.model_of(y)
            for move in moves:
                point = getattr(experiment, move)(point, model)
        ends.append(experiment.statistics(point, y))
        for _ in range(3):
            point = experiment.draw_prior()
            fresh.append(experiment.statistics(point, experiment.draw_data(point)))
    return compare(ends, fresh)
