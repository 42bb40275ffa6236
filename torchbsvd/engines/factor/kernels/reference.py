"""The passes over the nodes [B, terms, N] in plain torch. Other back ends are held to these."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor
from torch.linalg import vecdot

from torchbsvd.engines.factor.kernels.interface import (
    NO_SHARE,
    Backend,
    Dynamics,
    Flight,
    Moments,
    Motion,
    NodeKernels,
    Precision,
)
from torchbsvd.numerics.random import Random

_NODES_A_GRAM = 2**15  # at a time, since they are widened to float64


def by_side(nodes: Tensor, ends: Sequence[int]) -> Sequence[Tensor]:
    if len(ends) == 1:
        return [nodes]
    return nodes.split_with_sizes([stop - start for start, stop in pairwise((0, *ends))], 2)


def arranged(nodes: Tensor) -> Tensor:
    """The same numbers, in the order of memory that `langevin_step` wants."""
    return nodes.mT.contiguous().mT


def gram(upper: Tensor, lower: Tensor) -> Tensor:
    """In float64: the products between all rows of the two, those of `upper` first."""
    blocks = zip(upper.split(_NODES_A_GRAM, 2), lower.split(_NODES_A_GRAM, 2), strict=True)
    rows = (torch.cat(block, 1).double() for block in blocks)
    return torch.stack([x @ x.mT for x in rows]).sum(0)


def scales(
    information: Tensor, variances: Tensor, prior: Tensor, free: Tensor, ends: Sequence[int]
) -> Tensor:
    """`free` over the root of the mass, `information` times `variances` plus `prior`.

    `information` [B, 2, N] is that of the first term, and that of the others. `variances` is
    [B, terms], and the other two are [B, terms, sides]. The result is `arranged`.
    """
    mass = (information[:, 1, :, None] * variances[:, None]).mT
    mass[:, 0] = information[:, 0] * variances[:, :1]
    for k, side in enumerate(by_side(mass, ends)):
        side.add_(prior[..., k, None]).rsqrt_().mul_(free[..., k, None])
    return mass


def _add_the_prior(gradient: Tensor, position: Tensor, prior: Precision) -> None:
    positions = by_side(position, prior.ends)
    for k, side in enumerate(by_side(gradient, prior.ends)):
        side.addcmul_(positions[k], prior.own[..., k : k + 1], value=-1)
        if prior.across is not None:
            side.addcmul_(positions[1 - k], prior.across, value=-1)


def moments(position: Tensor, ends: Sequence[int], two_roles: bool) -> Moments:
    sides = by_side(position, ends)
    squares = torch.stack([vecdot(side, side) for side in sides], 2)
    return Moments(squares, vecdot(*sides)[..., None] if two_roles else None)


def kick_and_drift(
    flight: Flight, gradient: Tensor, prior: Precision, kick: float, drift: float
) -> tuple[Moments, Tensor]:
    """One step in place, from the likelihood's gradient, which it may overwrite.

    Of the position before the step, it returns the moments and [B, terms, sides], the product
    with the whole gradient.
    """
    position, momentum, scale, link = flight
    _add_the_prior(gradient, position, prior)
    before = moments(position, prior.ends, prior.across is not None)
    along = torch.stack([x.sum(2) for x in by_side(position * gradient, prior.ends)], 2)
    momentum.addcmul_(scale, gradient, value=kick)
    if link is not None:
        first_role = by_side(momentum, prior.ends)[0]
        first_role.addcmul_(link, by_side(gradient, prior.ends)[1], value=kick)
        by_side(position, prior.ends)[1].addcmul_(link, first_role, value=drift)
    position.addcmul_(scale, momentum, value=drift)
    return before, along


def langevin_step(
    position: Tensor,
    gradient: Tensor,
    scale: Tensor,
    partners: Tensor,
    prior: Precision,
    motion: Motion,
    dynamics: Dynamics,
    rng: Random | None,
) -> None:
    """One step in place, from the likelihood's gradient, which it overwrites.

    Friction and noise act in every other step, which has `rng`. The friction above the least is
    shared out over a node's terms as the noise of its gradient is: in proportion to `partners`
    [B, terms], the variance of what a term multiplies, over the term's mass.
    """
    _add_the_prior(gradient, position, prior)
    position = position.mT
    scale = scale.mT
    # The noise is drawn into it, in the order of its memory.
    force = gradient.mT.contiguous()
    velocity, squared_force, friction = motion
    squared_force.lerp_(_mean_squares(force.mul_(scale)), dynamics.forgetting)
    step = dynamics.step * squared_force.clamp(min=1).rsqrt_()
    velocity.addcmul_(force, step)
    position.addcmul_(torch.mul(velocity, scale, out=force), step, value=1 if rng is None else 0.5)
    if rng is None:
        # Halfway between two frictions, the heat is at its mean.
        heat = _mean_squares(velocity) - 1
        friction.addcmul_(heat, step, value=dynamics.thermostat).clamp_(min=dynamics.least_friction)
        return
    shares = torch.mul(scale, scale, out=force).mul_(partners[:, None])
    extra = (friction - dynamics.least_friction) / (shares.mean(2, keepdim=True) + NO_SHARE)
    velocity.mul_(shares.mul_(extra).add_(dynamics.least_friction).mul_(-2 * step).exp_())
    noise = force.normal_(generator=rng.generator)
    velocity.addcmul_(noise, (-4 * dynamics.least_friction * step).expm1_().neg_().sqrt_())
    position.addcmul_(torch.mul(velocity, scale, out=force), step, value=0.5)


def _mean_squares(x: Tensor) -> Tensor:
    return torch.linalg.vector_norm(x, dim=2, keepdim=True).square_().div_(x.shape[2])


NODES = NodeKernels(arranged, gram, scales, moments, kick_and_drift, langevin_step)
BACKEND = Backend("torch", NODES)
