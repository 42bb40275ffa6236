"""Langevin steps (BAOAB) on a noisy gradient, without a Metropolis test. They are not exact.

A node's step is divided by the root of its running mean squared force. Its friction rises until
its mean squared velocity is 1, which takes out the heat that the noise brings. Clipping the force
instead would cut the rare, large pushes that keep the factors from growing.

Tensors are [B, nodes, terms], and change in place: at this size a new one costs more than its use.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbsvd.engines.factor.density import node_precisions
from torchbsvd.engines.factor.model import FactorModel, Point, Slots
from torchbsvd.engines.factor.moves.metric import Steps, linear_scales
from torchbsvd.engines.factor.sums.interface import Terms
from torchbsvd.numerics.random import Random

STEP, STEPS, FRICTION = 0.2, 8, 0.5
# A quicker friction would follow chance, and since it has a floor would cool the chain.
_THERMOSTAT = 0.1
_FORGETTING = 0.02


@dataclass(frozen=True)
class Motion:
    """Of some rows of parameters, in units of their mass."""

    velocity: Tensor
    squared_force: Tensor  # [B, rows, 1]
    friction: Tensor

    def advance(self, x: Tensor, force: Tensor, scale: Tensor, rng: Random | None) -> None:
        """It overwrites the force. Friction and noise act in every other step, which has `rng`."""
        velocity = self.velocity
        self.squared_force.lerp_(_mean_squares(force.mul_(scale)), _FORGETTING)
        step = STEP * self.squared_force.clamp(min=1).rsqrt_()
        velocity.addcmul_(force, step)
        x.addcmul_(torch.mul(velocity, scale, out=force), step, value=1 if rng is None else 0.5)
        if rng is None:
            return
        heat = _mean_squares(velocity) - 1
        self.friction.addcmul_(heat, step, value=_THERMOSTAT).clamp_(min=FRICTION)
        velocity.mul_((-2 * self.friction * step).exp_())
        noise = force.normal_(generator=rng.generator)
        velocity.addcmul_(noise, (-4 * FRICTION * step).expm1_().neg_().sqrt_())
        x.addcmul_(torch.mul(velocity, scale, out=force), step, value=0.5)


def at_rest(batch: int, rows: int, terms: int, rng: Random) -> Motion:
    velocity = rng.normal(batch, rows, terms)
    one = torch.ones_like(velocity[..., :1])
    return Motion(velocity, one, one * FRICTION)


def _mean_squares(x: Tensor) -> Tensor:
    return torch.linalg.vector_norm(x, dim=2, keepdim=True).square_().div_(x.shape[2])


def langevin(
    point: Point,
    model: FactorModel,
    slots: Slots,
    steps: Steps,
    motions: tuple[Motion, Motion],
    rng: Random,
) -> tuple[Point, Tensor]:
    """Move the nodes, beta and rho. Also returns an estimate of the log likelihood."""
    x, linear = (
        point.nodes.mT.clone(memory_format=torch.contiguous_format),
        torch.cat([point.beta, point.rho], 1)[..., None],
    )
    own, across = (each.mT for each in node_precisions(point, model, slots))
    scale, force = _node_scale(point, model, slots, steps, own), torch.empty_like(x)
    linear_scale = torch.cat(linear_scales(model, steps), 1)[..., None]
    precision = pad(model.beta_precision, (0, 1), value=1 / model.prior.rho_variance)[..., None]
    (rows, columns), sign = (model.sides[k] for k in (0, -1)), pad(slots.sign, (1, 0), value=1)
    left, right = (x.new_ones(len(x), size, 1 + x.shape[2]) for size in model.shape)
    for step in range(STEPS):
        effects = torch.addmm(x[..., 0], linear[:, :-1, 0], model.node_design)
        left[..., 0], left[..., 2:] = effects[:, rows], x[:, rows, 1:]
        torch.mul(x[:, columns], sign[:, None], out=right[..., 1:])
        right[..., 1] = effects[:, columns]
        terms = Terms(left.mT, right.mT, linear[:, :0, 0], linear[:, -1])
        slopes, log_likelihood = model.sums.gradient(terms, with_value=step == STEPS - 1)
        slopes.left[:, 1] = slopes.left[:, 0]
        force[:, rows] = slopes.left.mT[..., 1:]
        if model.undirected:
            force.addcmul_(slopes.right.mT[..., 1:], sign[:, None])
        else:
            force[:, columns] = slopes.right.mT[..., 1:]
        in_linear = torch.cat([force[..., 0] @ model.node_design.T, slopes.rho], 1)[..., None]
        for k, (side, other) in enumerate(zip(model.sides, model.sides[::-1], strict=True)):
            force[:, side].addcmul_(x[:, side], own[:, k, None], value=-1)
            if model.two_roles:
                force[:, side].addcmul_(x[:, other], across, value=-1)
        motions[0].advance(x, force, scale, rng if step % 2 else None)
        in_linear.addcmul_(linear, precision, value=-1)
        motions[1].advance(linear, in_linear, linear_scale, rng if step % 2 else None)
    moved = point._replace(nodes=x.mT.contiguous(), beta=linear[:, :-1, 0], rho=linear[:, -1])
    return moved, log_likelihood.to(x.dtype)


def _node_scale(
    point: Point, model: FactorModel, slots: Slots, steps: Steps, own: Tensor
) -> Tensor:
    """One over the root of the mass. Two roles move far more freely together than apart."""
    effects, factors = steps.node_information.mT.split(1, 2)
    mass = factors * pad(slots.log_variance(point.height).exp(), (1, 0))[:, None]
    mass[..., :1] = effects
    for k, (side, moves) in enumerate(zip(model.sides, model.free(slots), strict=True)):
        prior = own[:, k] / point.alignment.cosh()
        mass[:, side].add_(prior[:, None]).rsqrt_().mul_(moves.mT)
    return mass
