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
from torchbsvd.engines.factor.backend import Backend
from torchbsvd.engines.factor.cells.likelihood import CellLikelihood
from torchbsvd.engines.factor.cells.table import make_table
from torchbsvd.engines.factor.engine import FactorEngine
from torchbsvd.engines.factor.model.priors import Fixed
from torchbsvd.engines.factor.model.rows import Priors, ScalePrior, Slots
from torchbsvd.engines.factor.model.target import Information, Target
from torchbsvd.engines.factor.moves import hamiltonian, langevin, scales, shear
from torchbsvd.engines.specify.assemble import make_problem
from torchbsvd.engines.specify.options import Options
from torchbsvd.numerics.team import ALONE

SLOT_TAIL, EFFECT_DF, EFFECT_VARIANCE, RHO_VARIANCE, ALIGNMENT_SHAPE = 3.0, 10.0, 0.4, 2.0, 2.0
BETA_PRECISION, EDGE = 2.0, 0.8
LIGHT_PRIORS = Priors(
    ScalePrior(rate=EFFECT_DF / 2, scale=EFFECT_DF * EFFECT_VARIANCE / 2),
    ScalePrior(rate=SLOT_TAIL),
)


class Point(NamedTuple):
    nodes: torch.Tensor
    beta: torch.Tensor
    rho: torch.Tensor
    log_effect_variance: torch.Tensor
    height: torch.Tensor
    alignment: torch.Tensor


class Moves:
    """The engine's own, on its back end, for one chain on each of many data sets."""

    def take(self, engine, batch, change_prior, information):
        self.engine, self.batch = engine, batch
        ones = torch.ones(batch, 1).double()
        self.slots = Slots(
            ones * torch.tensor([1, -1 if engine.problem.undirected else 1, 0]), ones * EDGE
        )
        model = engine.model
        terms = tuple(replace(x, prior=change_prior(x)) for x in model.terms)
        model = replace(model, rows=replace(model.rows, priors=LIGHT_PRIORS), terms=terms)
        self.model = model.with_slots(self.slots)
        self.sides, self.has_effects = model.rows.sides, model.rows.has_effects
        self.design, self.tie = engine.covariates
        self.parameters, self.cells = engine.parameters, self.design.cells
        by_node = information * ones.expand(-1, model.rows.node_count)
        by_part = by_node[:, None].expand(-1, model.parts, -1) / model.parts
        slopes = 10 * ones.expand(-1, self.cells.shape[1])
        self.information = Information(by_part, by_node, by_part[..., :1], slopes)
        self.stretch_mass, self.constants = 10 * ones, hamiltonian.Constants()

    def target_on(self, problem, state, source, cells):
        """`source` is that of the sum, or None for the cheapest."""
        engine = self.engine
        with mock.patch.object(rules, "source_of", lambda x, f=rules.source_of: source or f(x)):
            unit = torch.ones(problem.data.datasets).double()
            table = make_table(problem, unit, cells, engine.kernels.table.dtype, ALONE)
        table = replace(table, parts=self.model.parts)
        self.backend = engine.kind(table)
        given = engine.family, self.backend.add_up, engine.rng, self.parameters
        drawn = self.model.conditional(state, engine.rng), self.model.means(state, engine.rng)
        return Target(self.model, CellLikelihood(table, *given), *drawn)

    def mass(self, target):
        return self.information.mass(self.model, target.likelihood)

    def tuning(self, target, gradients=6):
        size = torch.full_like(self.stretch_mass, 0.25)
        given = size, self.mass(target), self.stretch_mass, gradients
        return hamiltonian.Tuning(*given, constants=self.constants)

    def hamiltonian(self, state, target, gradients=6):
        noise = hamiltonian.draw_noise(state, self.engine.rng)
        outcome = self.backend.hamiltonian(state, target, self.tuning(target, gradients), noise)
        # A NaN along the way is rejected, and chains that stay put keep any distribution.
        if not outcome.acceptance.mean() > 0.1:
            raise FloatingPointError("nearly every trajectory was rejected")
        return outcome.state

    def shear(self, state, target):
        noise = shear.draw_noise(state, self.model, self.engine.rng)
        moved = self.backend.shear(state._replace(nodes=state.nodes.clone()), target, noise)
        stayed = (moved.nodes == state.nodes).flatten(1).all(1)
        if any(self.has_effects) and stayed.double().mean() > 0.9:
            raise FloatingPointError("nearly every shear was rejected")
        return moved

    def scales(self, state, target):
        with mock.patch.object(scales, "MOST_CORRELATION", np.inf):
            return scales.draw_scales(state, target, self.engine.rng)

    def motions(self, state):
        shapes = state.nodes.mT.shape, (*state.coefficients.shape, 1)
        return tuple(langevin.at_rest(*shape, self.engine.rng) for shape in shapes)

    def langevin(self, state, target, motions=None, **dynamics):
        """A step or a friction that follows the chain biases it. Without them the move is BAOAB.

        Its velocity lies half a step behind, which a new one does not, so it gets time to forget.
        """
        dynamics = langevin.Dynamics(**{"steps": 32, "thermostat": 0, "forgetting": 0} | dynamics)
        given = self.mass(target), motions or self.motions(state), dynamics, self.engine.rng
        return self.backend.langevin(state._replace(nodes=state.nodes.clone()), target, *given)[0]

    def assert_that_the_forces_are_those_of_the_density(self, state, target):
        """Wrong ones would cost acceptance only, and so pass every test of exactness."""
        state = state._replace(scales=self.model.rows.unfolded(state.scales))
        noise = hamiltonian.draw_noise(state, self.engine.rng)

        def trajectory():
            return hamiltonian.Trajectory(state, target, self.tuning(target), noise)

        def log_density_after(drift):
            moving = trajectory()
            moving.leapfrog(0, drift, with_value=False)
            return moving.leapfrog(0, 0, with_value=True).log_density

        # A kick adds the force to the momentum, which is the way in which a drift goes.
        before, after = trajectory(), trajectory()
        after.leapfrog(1, 0, with_value=False)
        pairs = zip(before.momentum, after.momentum, strict=True)
        slope = sum((old * (new - old)).flatten(1).sum(1) for old, new in pairs)
        difference = (log_density_after(1e-5) - log_density_after(-1e-5)) / 2e-5
        assert torch.isclose(slope, difference, 1e-5, 1e-5).double().mean() > self.smooth_share

    smooth_share = 0.999

    def assert_that_the_kernels_move_as_torch_does(self, state, target):
        """In float64, and from the same random numbers."""
        assert self.backend.name == "numba"
        plain = replace(target.likelihood, add_up=Backend(target.likelihood.table).add_up)
        plain = replace(target, likelihood=plain)
        noise = hamiltonian.draw_noise(state, self.engine.rng)
        ours = self.backend.hamiltonian(state, target, self.tuning(target), noise)
        theirs = hamiltonian.hamiltonian(state, plain, self.tuning(target), noise)
        assert 0.2 < ours.acceptance.mean() < 1
        # The prior now and then gives a count near 1e15, whose score is all rounding.
        tame = torch.ones(self.batch, dtype=torch.bool)
        if (listed := target.likelihood.table.listed) is not None:
            dataset = torch.repeat_interleave(listed.starts.diff())
            tame[dataset[(listed.y > 1e9).any(0)] % self.batch] = False
        assert tame.sum() >= 0.98 * self.batch
        ours, theirs = ([x[tame] for x in (*each[0], *each[1:])] for each in (ours, theirs))
        torch.testing.assert_close(ours, theirs, rtol=1e-6, atol=1e-6, equal_nan=True)
        noise = shear.draw_noise(state, self.model, self.engine.rng)
        moved = [
            move(state._replace(nodes=state.nodes.clone()), target, noise)
            for move in (self.backend.shear, shear.shear)
        ]
        torch.testing.assert_close(*moved)


class Experiment(Moves):
    """The data sets have the gaps of `data`. In plain torch they are cut into several tiles."""

    form = SparseObservations

    def __init__(self, data, batch, seed, pattern=None, backend="numba", source=None, **options):
        options = Options(
            **{"family": "bernoulli", "method": "factor", "slopes": "common"} | options
        )
        self.problem = make_problem(np.broadcast_to(data, (batch, *data.shape)), options)
        self.pattern = None if pattern is None else torch.tensor(pattern).expand(batch, -1, -1)
        engine = FactorEngine(self.problem, 1, 0, seed, False, backend=backend)
        assert engine.backend == backend

        def change_prior(term):
            precision = 1 / RHO_VARIANCE if term.name == "rho" else BETA_PRECISION
            return Fixed(torch.full_like(term.free, precision))

        self.take(engine, batch, change_prior, information=2)
        self.source, self.rng = source, np.random.default_rng(seed)
        self.gaps, self.size = np.isnan(self.problem.data.dense().numpy()), self.problem.data.size
        self.two_roles = self.problem.has_two_roles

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
        beta = rng.normal(size=(batch, self.tie.shape[1])) / BETA_PRECISION**0.5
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
        design, beta = self.design, (point.beta @ self.tie.T).numpy()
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

    def target_of(self, y, state):
        data = as_sparse(
            replace(as_dense(self.problem.data), values=torch.from_numpy(y)), self.form
        )
        if self.pattern is not None:
            with mock.patch("torchbsvd.data.sparse._SCORED_ZEROS", 1):
                data = data.hiding_pattern(self.pattern)
        return self.target_on(replace(self.problem, data=data), state, self.source, self.cells)

    def state_of(self, point):
        return self.model.state(
            point._asdict() | self.engine.covariates.values(point.beta @ self.tie.T)
        )

    def point_of(self, state):
        named = {"rho": 0 * state.scales[:, :1]} | self.model.named(state)
        beta = torch.cat([named.pop("node_slopes"), named.pop("cell_slopes")], 1)
        return Point(beta=beta, **named)

    def prior_state(self):
        """A state, and the target of data that were drawn at it."""
        point = self.draw_prior()
        state = self.state_of(point)
        return state, self.target_of(self.draw_data(point), state)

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


def z_scores(
    data,
    batch,
    scans,
    seed=0,
    repeats=1,
    moves=("hamiltonian", "shear"),
    kind=Experiment,
    **options,
):
    experiment, ends, fresh = kind(data, batch, seed, **options), [], []
    for _ in range(repeats):
        point = experiment.draw_prior()
        for _ in range(scans):
            y = experiment.draw_data(point)
            state = experiment.state_of(point)
            target = experiment.target_of(y, state)
            with mock.patch.object(rules, "tile_side", lambda *_: 6):
                for move in moves:
                    state = getattr(experiment, move)(state, target)
            point = experiment.point_of(state)
        ends.append(experiment.statistics(point, y))
        for _ in range(3):
            point = experiment.draw_prior()
            fresh.append(experiment.statistics(point, experiment.draw_data(point)))
    return compare(ends, fresh)
