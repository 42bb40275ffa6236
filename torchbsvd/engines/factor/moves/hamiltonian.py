"""Hamiltonian Monte Carlo on all parameters at once, the scales among them.

A Gibbs update would let a slot's variance only creep, by one over the root of the number of
nodes. Inside the trajectory it moves together with its factors.

Masses should follow the variances, but may not depend on them. They depend on noisy copies, the
*anchors*, whose density joins the energy.

Where ties are nearly determined, the size of eta as a whole is barely known, yet no diagonal mass
lets it move. So the state is written as a base position times a *stretch* exp(t) of all of eta. t
has a normal prior of its own and a light mass, and is forgotten afterwards.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchbsvd.engines.factor.model.model import State
from torchbsvd.engines.factor.model.target import Gradient, Mass, Target
from torchbsvd.engines.sampling.compiler import Move, eager
from torchbsvd.numerics.integrator import TWO_STAGE, schedule
from torchbsvd.numerics.random import Random


class Constants(NamedTuple):
    anchor_sd: float = 0.3  # a wider one lets a variance go further, and fits its masses worse
    stretch_sd: float = 0.05
    # A variance starts to take part in the stretch at the first distance from its fold, and fully
    # does at the second.
    unstretched: float = 0.9
    fully_stretched: float = 1.15
    jitter: float = 0.2  # of the step size, which keeps trajectories out of resonance


class Tuning(NamedTuple):
    """What warm-up learns of the move. It is constant afterwards."""

    step_size: Tensor  # [B, 1]
    mass: Mass
    stretch_mass: Tensor  # [B, 1]
    gradients: int
    temperature: float = 1.0  # above 1 it forgives errors in the energy, which is not exact
    constants: Constants = Constants()


class Noise(NamedTuple):
    """All that a trajectory draws, so that every back end takes the same."""

    # [B, N * R + coefficients + 2 scales + 2]: the momentum, with the rows of a node side by side
    # and t's at the end; the anchors; and t.
    normal: Tensor
    uniform: Tensor  # [B, 2]: for the step size, and for the Metropolis test


class Outcome(NamedTuple):
    state: State
    acceptance: Tensor  # [B]: its probability
    log_likelihood: Tensor  # [B]
    stretch_mass: Tensor  # [B, 1]: the mean squared gradient in t, or NaN if it was rejected


def draw_noise(state: State, rng: Random) -> Noise:
    batch, rows, nodes = state.nodes.shape
    count = rows * nodes + state.coefficients.shape[1] + 2 * state.scales.shape[1] + 2
    return Noise(rng.single_normal(batch, count), rng.uniform(batch, 2))


class Trajectory:
    """The position and the momentum are those of the base, and then t. The momentum has unit mass.

    So `step` holds the step size over the root of each mass, which is diagonal but for `link`: how
    the second role of a node follows its first.
    """

    def __init__(self, start: State, target: Target, tuning: Tuning, noise: Noise) -> None:
        self.target = target
        self.constants = constants = tuning.constants
        model = target.model
        rows = model.rows
        table = rows.scales
        sizes = [x[0].numel() for x in start]
        *momentum, anchors, t = noise.normal.to(start.nodes, copy=True).split(
            [*sizes, 1, sizes[2], 1], 1
        )
        self.momentum = [momentum[0].view(start.nodes.mT.shape).mT, *momentum[1:]]
        self.anchors = start.scales + constants.anchor_sd * anchors
        anchors = torch.where(table.folded, self.anchors.clamp(min=0), self.anchors)

        precision = rows.precision(anchors)
        of_nodes, linear = target.inverse_root_mass(tuning.mass, anchors, precision.diagonal)
        of_scales = table.free * (table.information + constants.anchor_sd**-2).rsqrt()
        of_t = (tuning.stretch_mass + constants.stretch_sd**-2).rsqrt()
        size = tuning.step_size * (1 + constants.jitter * (2 * noise.uniform[:, :1] - 1))
        if rows.two_roles:
            # The rows move under their marginal mass, and the columns follow by regression.
            first, second = (of_nodes[..., side] for side in rows.sides)
            regression = -second.square() * precision.across
            first *= (1 + first.square() * regression * precision.across).rsqrt()
            self.link = regression * first * size[..., None]
        self.step = [of_nodes * size[..., None], linear * size, of_scales * size, of_t * size]

        # A stretch multiplies a row's part of eta by exp(t share). A variance near its fold cannot
        # shrink, so its row takes no part.
        reach = constants.fully_stretched - constants.unstretched
        lacking = ((constants.fully_stretched - anchors) / reach).clamp(0, 1) * table.folded
        self.node_powers = (1 - lacking @ rows.to_rows)[..., None] * rows.powers
        self.powers = model.coefficients.free * model.coefficients.stretches
        self.drift = 2 * self.node_powers.amax(2)[:, table.row] * table.free * table.is_variance
        of_rows = (self.node_powers.double() * rows.counts).sum((1, 2))
        self.log_jacobian = (of_rows + self.powers.sum(1))[:, None]
        t = constants.stretch_sd * t
        self.position = [*self._stretched(start, -t)[0], t]
        self.stretch_squares = torch.zeros_like(t)

    def _stretched(self, base: State, t: Tensor) -> tuple[State, Tensor, Tensor]:
        """Also by what the nodes and the coefficients have grown."""
        of_nodes = self.target.model.rows.by_node((t[..., None] * self.node_powers).exp())
        linear = (t * self.powers).exp()
        grown = base.nodes * of_nodes, base.coefficients * linear, base.scales + t * self.drift
        return State(*grown), of_nodes, linear

    def state(self) -> State:
        return self._stretched(State(*self.position[:3]), self.position[3])[0]

    def kinetic_energy(self) -> Tensor:
        squares = [x.square().sum(-1).double().reshape(len(x), -1) for x in self.momentum]
        return torch.cat(squares, 1).sum(1) / 2

    def has_crossed_a_fold(self, end: State) -> Tensor:
        """[B]: whether no trajectory leads back from the end.

        Each starts on the positive side of every fold. Mirroring a scale to that side is sound only
        if the move commutes with the mirror, and the drift of the stretch does not.
        """
        return ((end.scales < 0) & self.target.model.rows.scales.folded & (self.drift != 0)).any(1)

    def leapfrog(
        self, kick: float, drift: float, with_value: bool, run: Callable[[Move], Move] = eager
    ) -> Gradient:
        """Returns the densities before the drift. Only what reads no cell is `run`."""
        rows = self.target.model.rows
        state, *growth = self._stretched(State(*self.position[:3]), self.position[3])
        unfolded = state._replace(scales=rows.unfolded(state.scales))
        of_cells = self.target.likelihood_gradient(unfolded, with_value)
        force, found = run(Trajectory._force)(self, state, unfolded, growth, of_cells, with_value)
        self.stretch_squares += force[3].square()
        for momentum, step, each in zip(self.momentum, self.step, force, strict=True):
            momentum.addcmul_(step, each, value=kick)
        if rows.two_roles:
            first = self.momentum[0][..., rows.sides[0]]
            first.addcmul_(self.link, force[0][..., rows.sides[1]], value=kick)
            self.position[0][..., rows.sides[1]].addcmul_(self.link, first, value=drift)
        for position, step, momentum in zip(self.position, self.step, self.momentum, strict=True):
            position.addcmul_(step, momentum, value=drift)
        return found

    def _force(
        self,
        state: State,
        unfolded: State,
        growth: list[Tensor],
        of_cells: tuple[Tensor, Tensor, Tensor],
        with_value: bool,
    ) -> tuple[list[Tensor], Gradient]:
        rows = self.target.model.rows
        t = self.position[3]
        found = self.target.with_the_prior(unfolded, of_cells, with_value)
        in_nodes, in_coefficients, in_scales = found.state
        gap = (unfolded.scales - self.anchors) / self.constants.anchor_sd
        in_scales = in_scales - gap / self.constants.anchor_sd
        in_scales = torch.where(rows.scales.folded & (state.scales < 0), -in_scales, in_scales)
        rates = [
            (rows.by_side(state.nodes * in_nodes) * self.node_powers).flatten(1),
            state.coefficients * in_coefficients * self.powers,
            in_scales * self.drift,
            self.log_jacobian.to(t) - t / self.constants.stretch_sd**2,
        ]
        in_t = torch.cat(rates, 1).sum(1, keepdim=True)
        if with_value:
            squares = torch.cat([gap, t / self.constants.stretch_sd], 1).double().square().sum(1)
            more = (self.log_jacobian * t)[:, 0] - squares / 2
            found = found._replace(log_density=found.log_density + more)
        return [in_nodes * growth[0], in_coefficients * growth[1], in_scales, in_t], found


def hamiltonian(
    state: State, target: Target, tuning: Tuning, noise: Noise, run: Callable[[Move], Move] = eager
) -> Outcome:
    start = state._replace(scales=target.model.rows.unfolded(state.scales))
    trajectory = Trajectory(start, target, tuning, noise)
    first_energy = trajectory.kinetic_energy()
    for number, (kick, drift) in enumerate(schedule(tuning.gradients, TWO_STAGE)):
        # The first step fills the model's cached properties, which a compiler cannot trace.
        with_value = number in (0, tuning.gradients)
        last = trajectory.leapfrog(kick, drift, with_value, run if number else eager)
        if not number:
            first = last
    gain = last.log_density - first.log_density - (trajectory.kinetic_energy() - first_energy)
    end = trajectory.state()
    log_ratio = (gain / tuning.temperature).nan_to_num(-math.inf, -math.inf)
    log_ratio.masked_fill_(trajectory.has_crossed_a_fold(end), -math.inf)
    accepted = noise.uniform[:, 1].log() < log_ratio
    chosen = (
        torch.where(accepted.view(-1, *[1] * (x.ndim - 1)), x, old)
        for x, old in zip(end, start, strict=True)
    )
    mean_square = trajectory.stretch_squares / (tuning.gradients + 1)
    return Outcome(
        State(*chosen),
        log_ratio.clamp(max=0).exp().to(state.scales),
        torch.where(accepted, last.log_likelihood, first.log_likelihood).to(state.scales),
        mean_square.masked_fill(~accepted[:, None], math.nan),
    )
