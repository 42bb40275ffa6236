"""Hamiltonian Monte Carlo on all parameters at once, the variances among them.

A Gibbs update would let a slot's variance only creep, by one over the root of the number of
nodes. Inside the trajectory it moves together with its factors.

Where ties are nearly determined, the size of eta as a whole is barely known, yet no diagonal mass
lets it move. So the state is written as a base point times a stretch exp(t) of all of eta. t has
a normal prior of its own and a light mass, and is forgotten afterwards.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbsvd.engines.factor.kernels.interface import Flight, Moments, Precision
from torchbsvd.engines.factor.model.state import Kind, State
from torchbsvd.engines.factor.model.target import Target
from torchbsvd.engines.factor.moves.metric import ANCHOR_SD, STRETCH_SD, Metric, Steps
from torchbsvd.engines.factor.moves.rehearsal import Rehearsal, live
from torchbsvd.engines.sampling.compiler import Move, eager
from torchbsvd.numerics.integrator import TWO_STAGE, schedule
from torchbsvd.numerics.random import Random


class Outcome(NamedTuple):
    state: State
    acceptance: Tensor  # [B]: its probability
    log_likelihood: Tensor  # [B]
    stretch_information: Tensor  # [B, 1]: the mean squared gradient in t
    course: "Course"  # for the next trajectory to take over


class Values(NamedTuple):
    log_density: Tensor  # [B]
    log_likelihood: Tensor


class _Stretched(NamedTuple):
    """The blocks after the stretch, and what the base nodes need of it."""

    values: Tensor  # [B, count + 1]
    signs: Tensor  # likewise: -1 where an entry lies beyond its fold
    unfolded: Tensor  # their product
    growth: Tensor  # likewise: the derivative of each value in its base
    gains: Tensor  # [B, 1 + S]
    precision: Precision
    means: Tensor | None  # of the base nodes' prior


class Course:
    """One trajectory of the base point and the stretch, which advances in place.

    The base nodes are never stretched. The stretch goes to the gains of their rows in eta, and to
    the precision and the means of their prior.
    """

    def __init__(self, state: State, target: Target, steps: Steps, rng: Random) -> None:
        self.target = target
        self.start = state = state.unfolded()
        self.means = None if target.means is None else target.means.clone()
        layout = target.layout
        noise = torch.cat([rng.normal(*block.free.shape) for block in layout.variances], 1)
        anchors = state.values + ANCHOR_SD * pad(noise, (layout.linear_count, 0))
        self.metric = metric = Metric(state.with_values(anchors), target, steps)
        # t is tied to zero as the variances are to their anchors.
        self.anchors = pad(anchors, (0, 1))
        is_anchored = (~layout.of_kind[Kind.LINEAR]).to(anchors)
        self.tightness = pad(is_anchored * ANCHOR_SD**-2, (0, 1), value=STRETCH_SD**-2)
        self.folded = pad(layout.folded, (0, 1))
        self.one = anchors.new_ones(())
        self.powers = torch.cat([metric.powers, metric.shares], 1)

        t = STRETCH_SD * rng.normal(*steps.log_step.shape)
        # A jittered step keeps trajectories out of resonance.
        size = steps.log_step.exp() * (0.8 + 0.4 * rng.uniform(*t.shape))
        node_count = state.nodes[0].numel()
        momentum = rng.normal(len(t), node_count + state.values.shape[1])
        self.momentum = torch.cat([momentum[:, node_count:], rng.normal(*t.shape)], 1)
        self.position = metric.stretched(torch.cat([state.values, t], 1), -t)
        self.scale = metric.scale * size
        self.in_linear = t.new_zeros(len(t), layout.linear_count)
        self.stretch_squares = torch.zeros_like(t)  # of the gradients in t so far
        record = target.kernels.record if target.sums.can_be_replayed else None
        self.rehearsal: Callable[..., Any] = live if record is None else Rehearsal(record)
        self.flight = Flight(
            metric.stretched_nodes(state.nodes, -t),
            momentum[:, :node_count].contiguous().view_as(state.nodes),
            metric.node_scale.mul_(size[..., None]),
            None if metric.link is None else metric.link.mul_(size[..., None]),
        )

    def kinetic_energy(self) -> Tensor:
        """[B], in float64."""
        squares = self.target.moments(self.flight.momentum).squares
        return (squares.double().sum((1, 2)) + self.momentum.double().square().sum(1)) / 2

    def state(self) -> State:
        t = self.position[:, -1:]
        nodes = self.metric.stretched_nodes(self.flight.position, t)
        return State(nodes, self.metric.stretched(self.position, t)[:, :-1], self.target.layout)

    def has_crossed_a_fold(self, end: State) -> Tensor:
        """[B]: whether no trajectory leads back from the end.

        Each starts on the positive side of every fold. Mirroring an entry to that side is sound
        only if the move commutes with the mirror, and the drift of the stretch does not.
        """
        return ((end.values < 0) & end.layout.folded & (self.metric.drift[:, :-1] != 0)).any(1)

    def take_over(self, new: "Course") -> bool:
        """Become the new course in this one's memory, if what has been rehearsed still holds."""
        if self.target.layout is not new.target.layout or self.rehearsal is live:
            return False
        for mine, theirs in zip(self._tensors(), new._tensors(), strict=True):
            mine.copy_(theirs)
        self.target = new.target
        self.start = new.start
        return True

    def _tensors(self) -> list[Tensor]:
        parts = [*vars(self).values(), *vars(self.metric).values(), *self.flight]
        return list({id(x): x for x in parts if isinstance(x, Tensor)}.values())

    def advance(
        self, kick: float, drift: float, with_value: bool, run: Callable[[Move], Move] = eager
    ) -> Values | None:
        """Only the many small operations gain from a compiler, so only those are `run`."""
        target = self.target
        play = live if with_value or run is not eager else self.rehearsal

        def up_to_eta() -> tuple[State, _Stretched, Any]:
            state, here = run(Course._stretch)(self)
            return state, here, target.eta(state, here.gains)

        def likelihood() -> tuple[Tensor, Tensor]:
            in_nodes, in_linear, value = target.likelihood_gradient(eta, with_value, here.gains)
            self.in_linear.copy_(in_linear)
            return in_nodes, value

        def step() -> Tensor | float:
            moments, along = self._kick_and_drift(in_nodes, here, kick, drift)
            gradient, log_rest = run(Course._gradient)(
                self, state, here, moments, along, with_value
            )
            self.stretch_squares.addcmul_(gradient[:, -1:], gradient[:, -1:])
            self.momentum.addcmul_(self.scale, gradient, value=kick)
            self.position.addcmul_(self.scale, self.momentum, value=drift)
            return log_rest

        state, here, eta = play("eta", up_to_eta)
        in_nodes, log_likelihood = play("likelihood", likelihood, source=target.sums)
        log_rest = play((kick, drift), step, source=in_nodes)
        return Values(log_rest + log_likelihood, log_likelihood) if with_value else None

    def _kick_and_drift(
        self, in_nodes: Tensor, here: _Stretched, kick: float, drift: float
    ) -> tuple[Moments, Tensor]:
        given = self.flight, in_nodes, here.precision, kick, drift
        if here.means is None:
            return self.target.kernels.kick_and_drift(*given)
        moments = self.target.moments(self.flight.position - here.means)
        self.target.add_pull(in_nodes, here.means, here.precision)
        return moments, self.target.kernels.kick_and_drift(*given)[1]

    def _stretch(self) -> tuple[State, _Stretched]:
        t = self.position[:, -1:]
        growth, gains = (t * self.powers).exp_().tensor_split([self.position.shape[1]], 1)
        values = (self.position * growth).addcmul_(t, self.metric.drift)
        signs = torch.where(self.folded, values.sign(), self.one)
        unfolded = values * signs
        state = State(self.flight.position, unfolded[:, :-1], self.target.layout)
        log_variances = self.target.log_variances(state)
        log_variances.addcmul_(t[..., None], self.metric.node_powers, value=-2)
        precision = self.target.precision(state, log_variances)
        means = None if self.means is None else self.metric.stretched_nodes(self.means, -t)
        return state, _Stretched(values, signs, unfolded, growth, gains, precision, means)

    def _gradient(
        self,
        state: State,
        here: _Stretched,
        moments: Moments,
        along: Tensor,
        with_value: bool,
    ) -> tuple[Tensor, Tensor | float]:
        """In the base blocks and in t; and if asked for, the log density less the likelihood."""
        metric = self.metric
        # The last entry starts from what the nodes and the Jacobian add to the gradient in t.
        from_nodes = (along * metric.node_powers).sum((1, 2))[:, None] + metric.log_jacobian
        in_blocks = self.target.prior_gradient(state, here.precision, moments)
        gradient = torch.cat([in_blocks, from_nodes.to(in_blocks.dtype)], 1)
        gradient[:, : self.in_linear.shape[1]].add_(self.in_linear)
        gap = here.unfolded - self.anchors
        gradient.addcmul_(gap, self.tightness, value=-1).mul_(here.signs)
        rates = torch.addcmul(metric.drift, metric.powers, here.values).mul_(gradient)
        gradient.mul_(here.growth)[:, -1].add_(rates.sum(1))
        if not with_value:
            return gradient, 0.0
        of_anchors = (gap.square() * self.tightness).sum(1, dtype=torch.float64) / -2
        of_stretch = (metric.log_jacobian * here.values[:, -1:])[:, 0]
        log_prior = self.target.log_prior(state, here.precision, moments)
        return gradient, log_prior + of_anchors + of_stretch


def trajectory(
    state: State,
    target: Target,
    steps: Steps,
    gradients: int,
    rng: Random,
    temperature: float = 1.0,
    run: Callable[[Move], Move] = eager,
    last_course: Course | None = None,
) -> Outcome:
    """A `temperature` above 1 forgives errors in the energy. It is inexact, and for warm-up."""
    course = Course(state, target, steps, rng)
    if last_course is not None and last_course.take_over(course):
        course = last_course
    first_energy = course.kinetic_energy()
    first, *_, last = [
        course.advance(kick, drift, number in (0, gradients), run)
        for number, (kick, drift) in enumerate(schedule(gradients, TWO_STAGE))
    ]
    assert first is not None and last is not None
    gain = last.log_density - first.log_density - (course.kinetic_energy() - first_energy)
    log_ratio = (gain / temperature).nan_to_num(-math.inf, -math.inf)
    end = course.state()
    log_ratio.masked_fill_(course.has_crossed_a_fold(end), -math.inf)
    accepted = rng.accept(log_ratio)
    nodes = torch.where(accepted[:, None, None], end.nodes, course.start.nodes)
    values = torch.where(accepted[:, None], end.values, course.start.values)
    mean_square = course.stretch_squares / (gradients + 1)
    return Outcome(
        State(nodes, values, target.layout),
        log_ratio.clamp(max=0).exp().to(values.dtype),
        torch.where(accepted, last.log_likelihood, first.log_likelihood).to(values.dtype),
        mean_square.masked_fill(~accepted[:, None], math.nan),
        course,
    )
