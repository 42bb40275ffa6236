"""Langevin steps (BAOAB) on a noisy gradient, without a Metropolis test. They are not exact.

A node's step is divided by the root of its running mean squared force. Its friction rises until
its mean squared velocity is 1, which takes out the heat that the noise brings. Clipping the force
instead would cut the rare, large pushes that keep the factors from growing.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbsvd.engines.factor.density import log_variances, node_prior
from torchbsvd.engines.factor.kernels import reference
from torchbsvd.engines.factor.kernels.interface import Dynamics, Motion, NodeKernels, NodePrior
from torchbsvd.engines.factor.model import FactorModel, Point, Slots
from torchbsvd.engines.factor.moves.metric import Steps, linear_scales, node_scales
from torchbsvd.numerics.random import Random

STEPS = 8
# A quicker thermostat would follow chance, and since the friction has a floor would cool the chain.
DYNAMICS = Dynamics(step=0.2, least_friction=0.5, thermostat=0.1, forgetting=0.02)


def at_rest(batch: int, rows: int, terms: int, rng: Random) -> Motion:
    velocity = rng.normal(batch, rows, terms)
    one = velocity.new_ones(batch, rows, 1)
    return Motion(velocity, one, one * DYNAMICS.least_friction)


def arranged(motion: Motion, kernels: NodeKernels) -> Motion:
    """That of the nodes has to lie in memory as the back end wants it."""
    return motion._replace(velocity=kernels.arranged(motion.velocity.mT).mT)


def langevin(
    point: Point,
    model: FactorModel,
    slots: Slots,
    steps: Steps,
    motions: tuple[Motion, Motion],
    rng: Random,
) -> tuple[Point, Tensor]:
    """Move the nodes, beta and rho. It may overwrite the nodes.

    Also returns an estimate of the log likelihood.
    """
    kernels = model.kernels
    prior = node_prior(log_variances(point, slots), point.alignment, model)
    # Two roles move far more freely together than apart.
    scale = node_scales(point, prior.own / point.alignment.cosh()[..., None], model, slots, steps)
    linear = torch.cat([point.beta, point.rho], 1)
    linear_scale = torch.cat(linear_scales(model, steps), 1)[:, None]
    precision = pad(model.beta_precision, (0, 1), value=1 / model.prior.rho_variance)
    no_prior = NodePrior((linear.shape[1],), linear.new_zeros(1, 1, 1), None)
    point = point._replace(
        nodes=kernels.arranged(point.nodes), beta=linear[:, :-1], rho=linear[:, -1:]
    )
    for step in range(STEPS):
        terms = model.node_terms(point, slots.sign)
        gradient, log_likelihood = model.sums.node_gradient(terms, with_value=step == STEPS - 1)
        in_linear = model.linear_gradient(gradient).addcmul_(linear, precision, value=-1)
        noise = rng if step % 2 else None
        kernels.langevin_step(
            point.nodes, gradient.nodes, scale, prior, motions[0], DYNAMICS, noise
        )
        given = linear[:, None], in_linear[:, None], linear_scale, no_prior, motions[1]
        reference.langevin_step(*given, DYNAMICS, noise)
    return point._replace(nodes=point.nodes.contiguous()), log_likelihood.to(linear.dtype)
