"""Hamiltonian Monte Carlo on all parameters at once, the variances among them.

A Gibbs update would let a slot's variance only creep, by one over the root of the number of
nodes. Inside the trajectory it moves together with its factors.

Where ties are nearly determined, the size of eta as a whole is barely known, yet no diagonal mass
lets it move. So the state is written as a base point times a stretch exp(t) of all of eta. t has
a normal prior of its own and a light mass, and is forgotten afterwards.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchbsvd.engines.compiler import Move, eager
from torchbsvd.engines.factor.density import log_prior, log_variances, node_prior, prior_gradient
from torchbsvd.engines.factor.kernels.interface import Flight, Moments, NodePrior
from torchbsvd.engines.factor.model import FactorModel, Point, Slots
from torchbsvd.engines.factor.moves.metric import ANCHOR_SD, STRETCH_SD, Metric, Steps
from torchbsvd.engines.factor.sums.interface import NodeTerms
from torchbsvd.numerics.integrator import TWO_STAGE, schedule
from torchbsvd.numerics.random import Random


class Outcome(NamedTuple):
    point: Point
    acceptance: Tensor  # [B]: its chance
    log_likelihood: Tensor  # [B]
    stretch_information: Tensor  # [B, 1]: the mean squared force on t


class Reading(NamedTuple):
    """What one gradient has met. The values are there only if they were asked for."""

    stretch_force: Tensor  # [B, 1]
    log_density: Tensor  # [B]
    log_likelihood: Tensor  # [B]


class Course:
    """One trajectory of the base point and the stretch, which advances in place.

    The base nodes are never stretched: the stretch goes to the weights of the slots, and to the
    precision of their prior.
    """

    def __init__(
        self, point: Point, model: FactorModel, slots: Slots, steps: Steps, rng: Random
    ) -> None:
        self.model = model
        self.slots = slots
        self.start = point = point._replace(height=point.height.abs())
        anchors = [x + ANCHOR_SD * rng.normal(*x.shape) for x in point[3:]]
        self.metric = metric = Metric(Point(*point[:3], *anchors), model, slots, steps)
        self.anchors = torch.cat(anchors, 1)
        t = STRETCH_SD * rng.normal(*point.rho.shape)
        # A jittered step keeps trajectories out of resonance.
        size = steps.log_step.exp() * (0.8 + 0.4 * rng.uniform(*point.rho.shape))

        node_count = point.nodes[0].numel()
        momentum = rng.normal(len(t), node_count + sum(metric.sizes[:-1]))
        self.momentum = torch.cat([momentum[:, node_count:], rng.normal(*t.shape)], 1)
        self.position = metric.stretched(torch.cat([*point[1:], t], 1), -t)
        self.scale = metric.scale * size
        self.flight = Flight(
            metric.stretched_nodes(point.nodes, -t, model.sides),
            momentum[:, :node_count].contiguous().view_as(point.nodes),
            metric.node_scale.mul_(size[..., None]),
            None if metric.link is None else metric.link.mul_(size[..., None]),
        )

    def kinetic_energy(self) -> Tensor:
        """[B], in float64."""
        squares = self.model.kernels.moments(self.flight.momentum, self.model.ends, False).squares
        return (squares.double().sum((1, 2)) + self.momentum.double().square().sum(1)) / 2

    def point(self) -> Point:
        t = self.position[:, -1:]
        nodes = self.metric.stretched_nodes(self.flight.position, t, self.model.sides)
        return self.metric.as_point(nodes, self.metric.stretched(self.position, t))

    def advance(
        self, kick: float, drift: float, with_value: bool, run: Callable[[Move], Move] = eager
    ) -> Reading:
        """Only the many small operations gain from a compiler, so only those are `run`."""
        model = self.model
        state, prior, terms, growth = run(Course._stretched)(self)
        gradient, log_likelihood = model.sums.node_gradient(terms, with_value)
        in_linear = model.linear_gradient(gradient)
        gradient.nodes[:, 0].mul_(growth)
        moments, along = model.kernels.kick_and_drift(
            self.flight, gradient.nodes, prior, kick, drift
        )
        given = state, prior, moments, along, in_linear, with_value
        force, log_rest = run(Course._force)(self, *given)
        self.momentum.addcmul_(self.scale, force, value=kick)
        self.position = torch.addcmul(self.position, self.scale, self.momentum, value=drift)
        log_density = log_rest + log_likelihood if with_value else log_likelihood
        return Reading(force[:, -1:], log_density, log_likelihood)

    def _stretched(self) -> tuple[Tensor, NodePrior, NodeTerms, Tensor]:
        """The other parameters, the prior and the terms of the base nodes, and exp(t)."""
        metric, model = self.metric, self.model
        t = self.position[:, -1:]
        state = metric.stretched(self.position, t)
        point = metric.as_point(self.flight.position, state)
        log_variance = log_variances(point, self.slots)
        log_variance.addcmul_(t[..., None], metric.node_powers, value=-2)
        growth = t.exp()
        terms = model.node_terms(point, self.slots.sign * (t * metric.share).exp_())
        terms.effects.addcmul_(point.nodes[:, 0], growth - 1)
        return state, node_prior(log_variance, point.alignment, model), terms, growth

    def _force(
        self,
        state: Tensor,
        prior: NodePrior,
        moments: Moments,
        along: Tensor,
        in_linear: Tensor,
        with_value: bool,
    ) -> tuple[Tensor, Tensor | float]:
        """The gradient in all but the nodes; if asked for, the log density less the likelihood."""
        metric = self.metric
        point = metric.as_point(self.flight.position, state)
        t = state[:, -1:]
        gradient = torch.cat([*prior_gradient(point, prior, moments, self.model), t], 1)
        linear = in_linear.shape[1]
        gradient[:, :linear].add_(in_linear)
        # The anchors hold the size of a height, whatever its sign.
        before, after = torch.ones_like(point.log_effect_variance), torch.ones_like(point.alignment)
        turn = torch.cat([before, point.height.sign(), after], 1)
        gap = state[:, linear:-1] * turn - self.anchors
        gradient[:, linear:-1].addcmul_(gap, turn, value=-(ANCHOR_SD**-2))

        rates = torch.addcmul(metric.drift, metric.powers, state)
        in_stretch = (along * metric.node_powers).sum((1, 2)) + (gradient * rates).sum(1)
        in_stretch = (in_stretch[:, None] + metric.log_jacobian).sub_(t, alpha=STRETCH_SD**-2)
        force = gradient.mul_((t * metric.powers).exp_())
        force[:, -1:] = in_stretch
        if not with_value:
            return force, 0.0
        of_stretch = metric.log_jacobian * t - (t / STRETCH_SD).square() / 2
        of_anchors = (gap / ANCHOR_SD).square().sum(1) / -2
        of_rest = log_prior(point, prior, moments, self.model, self.slots)
        return force, of_rest + of_stretch[:, 0] + of_anchors


def trajectory(
    point: Point,
    model: FactorModel,
    slots: Slots,
    steps: Steps,
    gradients: int,
    rng: Random,
    temperature: float = 1.0,
    run: Callable[[Move], Move] = eager,
) -> Outcome:
    """A `temperature` above 1 forgives errors in the energy. It is inexact, and for warm-up."""
    course = Course(point, model, slots, steps, rng)
    first_energy = course.kinetic_energy()
    readings = [
        course.advance(kick, drift, number in (0, gradients), run)
        for number, (kick, drift) in enumerate(schedule(gradients, TWO_STAGE))
    ]
    first, last = readings[0], readings[-1]
    gain = last.log_density - first.log_density - (course.kinetic_energy() - first_energy)
    log_ratio = (gain / temperature).nan_to_num(-math.inf, -math.inf)
    accepted = rng.accept(log_ratio)
    parts = zip(course.point(), course.start, strict=True)
    squared_force = torch.stack([x.stretch_force for x in readings]).square().mean(0)
    return Outcome(
        Point(*(torch.where(accepted.view(-1, *[1] * (x.ndim - 1)), x, y) for x, y in parts)),
        log_ratio.clamp(max=0).exp().to(point.rho.dtype),
        torch.where(accepted, last.log_likelihood, first.log_likelihood).to(point.rho.dtype),
        squared_force.masked_fill(~accepted[:, None], math.nan),
    )
