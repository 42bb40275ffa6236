"""Langevin steps (BAOAB) on a noisy gradient, without a Metropolis test. They are not exact.

A node's step is divided by the root of its running mean squared force. Its friction rises until
its mean squared velocity is 1, which takes out the heat that the noise brings. Most of that
falls on the strong slots, and so does the friction: an even one would leave them hot and growing,
and freeze the weak ones. Clipping the force instead would cut the rare, large pushes that keep the
factors from growing.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbsvd.engines.factor.model.model import State
from torchbsvd.engines.factor.model.rows import Precision
from torchbsvd.engines.factor.model.target import Mass, Target
from torchbsvd.numerics.random import Random

NO_SHARE = 1e-30  # of the friction: it keeps a node whose rows are all fixed finite


class Dynamics(NamedTuple):
    steps: int = 8
    step_size: float = 0.2
    # Less friction mixes faster, but leaves the heat of the slots less even.
    least_friction: float = 0.3
    # A quicker one would follow chance, and since the friction has a floor would cool the chain.
    # It does not follow a node's step, or a noisy node, whose step is small, would never cool.
    thermostat: float = 0.02
    # The running mean holds the force that it divides. A short memory would cut the rare, heavy
    # pushes of the zeros but not the steady pull of the ties, and so expect too many ties.
    forgetting: float = 0.002


class Motion(NamedTuple):
    """Of nodes, in units of their mass. A coefficient moves like a node with one row."""

    velocity: Tensor  # [B, nodes, rows]
    squared_force: Tensor  # [B, nodes, 1]
    friction: Tensor  # [B, nodes, 1]


class Frozen(NamedTuple):
    """What follows from the scales, which these steps leave as they are."""

    precision: Precision
    prior_mass: Tensor  # [B, R, sides]
    partners: Tensor  # [B, R]: their variances


def at_rest(batch: int, nodes: int, rows: int, rng: Random) -> Motion:
    velocity = rng.normal(batch, nodes, rows)
    one = velocity.new_ones(batch, nodes, 1)
    return Motion(velocity, one, one * Dynamics().least_friction)


def frozen(state: State, target: Target) -> Frozen:
    rows = target.model.rows
    scales = rows.unfolded(state.scales)
    precision = rows.precision(scales)
    # Two roles move far more freely together than apart.
    prior_mass = precision.diagonal / rows.alignment(scales).cosh()
    return Frozen(precision, prior_mass, rows.partner_variances(scales))


def langevin(
    state: State,
    target: Target,
    mass: Mass,
    motions: tuple[Motion, Motion],
    dynamics: Dynamics,
    rng: Random,
) -> tuple[State, Tensor]:
    """Move the nodes and the coefficients. It may overwrite the nodes, and changes their motions.

    Also returns an estimate of the log likelihood.
    """
    model = target.model
    precision, prior_mass, partners = frozen(state, target)
    of_nodes, linear = target.inverse_root_mass(mass, model.rows.unfolded(state.scales), prior_mass)
    of_nodes = of_nodes.mT.contiguous()
    state = State(state.nodes.mT.contiguous().mT, state.coefficients.clone(), state.scales)
    for number in range(dynamics.steps):
        with_value = number == dynamics.steps - 1
        in_nodes, in_linear, log_likelihood = target.likelihood_gradient(state, with_value)
        model.rows.add_pull(in_nodes, target.residuals(state.nodes), precision)
        in_linear += model.pull(state.coefficients, target.prior)
        noise = rng if number % 2 else None
        step(state.nodes.mT, in_nodes.mT, of_nodes, partners, motions[0], dynamics, noise)
        given = state.coefficients[..., None], in_linear[..., None], linear[..., None]
        step(*given, partners[:, :1], motions[1], dynamics, noise)
    return state, log_likelihood.to(state.scales)


def step(
    position: Tensor,
    gradient: Tensor,
    scale: Tensor,
    partners: Tensor,
    motion: Motion,
    dynamics: Dynamics,
    rng: Random | None,
) -> None:
    """In place, on tensors [B, nodes, rows]. `scale` is one over the root of the mass.

    Friction and noise act in every other step, which has `rng`. The friction above the least is
    shared out over a node's rows as the noise of its gradient is: in proportion to `partners`
    [B, rows], the variance of what a row multiplies, over the row's mass.
    """
    velocity, squared_force, friction = motion
    # Later it serves as room for other things.
    force = gradient.contiguous().mul_(scale)
    squared_force.lerp_(_mean_squares(force), dynamics.forgetting)
    size = dynamics.step_size * squared_force.clamp(min=1).rsqrt_()
    velocity.addcmul_(force, size)
    position.addcmul_(torch.mul(velocity, scale, out=force), size, value=1 if rng is None else 0.5)
    if rng is None:
        # Halfway between two frictions, the heat is at its mean.
        heat = _mean_squares(velocity) - 1
        friction.add_(heat, alpha=dynamics.thermostat).clamp_(min=dynamics.least_friction)
        return
    shares = torch.mul(scale, scale, out=force).mul_(partners[:, None])
    extra = (friction - dynamics.least_friction) / (shares.mean(2, keepdim=True) + NO_SHARE)
    velocity.mul_(shares.mul_(extra).add_(dynamics.least_friction).mul_(-2 * size).exp_())
    noise = force.normal_(generator=rng.generator)
    velocity.addcmul_(noise, (-4 * dynamics.least_friction * size).expm1_().neg_().sqrt_())
    position.addcmul_(torch.mul(velocity, scale, out=force), size, value=0.5)


def _mean_squares(x: Tensor) -> Tensor:
    return torch.linalg.vector_norm(x, dim=2, keepdim=True).square_().div_(x.shape[2])
