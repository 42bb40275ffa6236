"""Langevin steps (BAOAB) on a noisy gradient, without a Metropolis test. They are not exact.

A node's step is divided by the root of its running mean squared force. Its friction rises until
its mean squared velocity is 1, which takes out the heat that the noise brings. Most of that
falls on the strong slots, and so does the friction: an even one would leave them hot and growing,
and freeze the weak ones. Clipping the force instead would cut the rare, large pushes that keep the
factors from growing.
"""

from torch import Tensor

from torchbsvd.engines.factor.kernels import reference
from torchbsvd.engines.factor.kernels.interface import Dynamics, Motion, NodeKernels, Precision
from torchbsvd.engines.factor.model.state import State
from torchbsvd.engines.factor.model.target import Information, Target
from torchbsvd.numerics.random import Random

STEPS = 8
# A quicker thermostat would follow chance, and since the friction has a floor would cool the chain.
# Less friction mixes faster, but leaves the heat of the slots less even.
DYNAMICS = Dynamics(step=0.2, least_friction=0.3, thermostat=0.1, forgetting=0.02)


def at_rest(batch: int, rows: int, terms: int, rng: Random) -> Motion:
    velocity = rng.normal(batch, rows, terms)
    one = velocity.new_ones(batch, rows, 1)
    return Motion(velocity, one, one * DYNAMICS.least_friction)


def arranged(motion: Motion, kernels: NodeKernels) -> Motion:
    """That of the nodes has to lie in memory as the back end wants it."""
    return motion._replace(velocity=kernels.arranged(motion.velocity.mT).mT)


def langevin(
    state: State,
    target: Target,
    information: Information,
    motions: tuple[Motion, Motion],
    rng: Random,
) -> tuple[State, Tensor]:
    """Move the nodes, which it may overwrite, and the linear blocks.

    Also returns an estimate of the log likelihood.
    """
    kernels = target.kernels
    unfolded = state.unfolded()
    precision = target.precision(unfolded)
    scale = target.node_scales(unfolded, information)
    partners = target.partner_variances(unfolded)
    state = State(kernels.arranged(state.nodes), state.values.clone(), state.layout)
    # The linear entries move like nodes of one term each, whose prior is already in the gradient.
    linear = state.values[:, None, : state.layout.linear_count]
    linear_scale = target.linear_scales(unfolded, information)[:, None]
    no_prior = Precision((linear.shape[2],), linear.new_zeros(1, 1, 1), None)
    for step in range(STEPS):
        with_value = step == STEPS - 1
        in_nodes, in_linear, log_likelihood = target.likelihood_gradient(
            target.eta(state), with_value
        )
        in_linear = in_linear.add_(target.prior_gradient(state))[:, None]
        if target.means is not None:
            target.add_pull(in_nodes, target.means, precision)
        noise = rng if step % 2 else None
        kernels.langevin_step(
            state.nodes, in_nodes, scale, partners, precision, motions[0], DYNAMICS, noise
        )
        reference.langevin_step(
            linear, in_linear, linear_scale, partners[:, :1], no_prior, motions[1], DYNAMICS, noise
        )
    return state.with_nodes(state.nodes.contiguous()), log_likelihood.to(linear.dtype)
