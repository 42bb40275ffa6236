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
from torchbsvd.engines.factor.density import posterior_slopes
from torchbsvd.engines.factor.model import FactorModel, Point, Slots
from torchbsvd.engines.factor.moves.metric import ANCHOR_SD, STRETCH_SD, Metric, Steps, flat
from torchbsvd.engines.factor.sums.interface import Terms
from torchbsvd.numerics.integrator import TWO_STAGE, Parts, integrate
from torchbsvd.numerics.random import Random


class Outcome(NamedTuple):
    point: Point
    acceptance: Tensor  # [B]: its chance
    log_likelihood: Tensor  # [B]
    stretch_information: Tensor  # [B, 1]: the mean squared force on t


class Course:
    """The density along one trajectory, in coordinates of unit mass that start at zero."""

    def __init__(
        self, point: Point, model: FactorModel, slots: Slots, steps: Steps, rng: Random
    ) -> None:
        self.model, self.slots = model, slots
        point = point._replace(height=point.height.abs())
        anchors = Point(*point[:3], *(x + ANCHOR_SD * rng.normal(*x.shape) for x in point[3:]))
        self.metric = metric = Metric(anchors, model, slots, steps)
        self.start, self.anchors = flat(point), flat(anchors[3:])
        self.first_stretch = t = STRETCH_SD * rng.normal(*point.rho.shape)
        self.base = metric.stretch(self.start.clone(), -t)

    def position(self, white: Tensor, white_stretch: Tensor) -> tuple[Tensor, Tensor]:
        """The flat state, and t."""
        t = torch.addcmul(self.first_stretch, self.metric.stretch_scale, white_stretch)
        return self.metric.stretch(self.metric.displaced(self.base, white), t), t

    def forces(
        self, white: Tensor, white_stretch: Tensor, with_value: bool, run: Callable[[Move], Move]
    ) -> tuple[Tensor, ...]:
        """Those on the two coordinates; with a value, also the log density and likelihood."""
        state, t = self.position(white, white_stretch)
        terms = self.model.terms(self.metric.as_point(state), self.slots.sign)
        sums, log_likelihood = self.model.sums.gradient(terms, with_value)
        del terms
        # Only the many small operations gain from a compiler.
        *forces, log_prior = run(Course._with_priors)(self, state, t, sums, with_value)
        return *forces, log_prior + log_likelihood, log_likelihood

    def _with_priors(
        self, state: Tensor, t: Tensor, sums: Terms, with_value: bool
    ) -> tuple[Tensor, Tensor, Tensor | float]:
        metric, point = self.metric, self.metric.as_point(state)
        slopes, log_prior = posterior_slopes(point, sums, self.model, self.slots, with_value)
        # The anchors hold the size of a height, whatever its sign.
        before, after = torch.ones_like(point.log_effect_variance), torch.ones_like(point.alignment)
        turn = flat([before, point.height.sign(), after])
        anchored = slice(-turn.shape[1], None)
        gap = (state[:, anchored] * turn - self.anchors) / ANCHOR_SD
        slope = flat(slopes)
        slope[:, anchored].addcmul_(gap, turn, value=-1 / ANCHOR_SD)
        in_stretch = metric.along_stretch(state, slope) - t / STRETCH_SD**2
        if with_value:
            own = metric.log_jacobian * t - (t / STRETCH_SD).square() / 2
            log_prior = log_prior + own[:, 0] - gap.square().sum(1) / 2
        return metric.whitened(metric.stretch(slope, t, shift=False)), in_stretch, log_prior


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
    course, met = Course(point, model, slots, steps, rng), list[tuple[Tensor, ...]]()

    def force(position: Parts) -> Parts:
        at_an_end = len(met) in (0, gradients)
        white, in_stretch, *values = course.forces(position[0], position[1], at_an_end, run)
        met.append((in_stretch, *values))
        return white, in_stretch * course.metric.stretch_scale

    # A jittered step keeps trajectories out of resonance.
    size = steps.log_step.exp() * (0.8 + 0.4 * rng.uniform(*point.rho.shape))
    first = [rng.normal(*x.shape) for x in (course.start, point.rho)]
    origin = [x.new_zeros(()).expand_as(x) for x in first]
    end, last = integrate(origin, first, force, [size, size], gradients, TWO_STAGE)
    stretch_forces, log_densities, log_likelihoods = zip(*met, strict=True)
    kinetic = (flat(last).square() - flat(first).square()).sum(1, dtype=torch.float64) / 2
    log_ratio = (log_densities[-1] - log_densities[0] - kinetic) / temperature
    log_ratio = log_ratio.nan_to_num(-math.inf, -math.inf)
    accepted = rng.accept(log_ratio)
    state = torch.where(accepted[:, None], course.position(*end)[0], course.start)
    return Outcome(
        Point(*(x.contiguous() for x in course.metric.as_point(state))),
        log_ratio.clamp(max=0).exp().to(size.dtype),
        torch.where(accepted, log_likelihoods[-1], log_likelihoods[0]).to(size.dtype),
        torch.stack(stretch_forces).square().mean(0).masked_fill(~accepted[:, None], math.nan),
    )
