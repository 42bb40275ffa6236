"""Metropolis steps for parameters of groups of cells: dispersions, or the gaps between cuts.

Given eta the groups are independent, so all take their step in one pass over the cells. The
centre of their prior is drawn first, and not kept. Their common level trades against the size of
the factors and would only creep, so it also takes one step together with that centre.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchbsvd.numerics.random import Random


class GroupPrior(NamedTuple):
    """The values of a kind are normal with sd `spread`, around a centre that is N(mean, sd^2)."""

    kinds: int
    groups: int
    mean: float
    sd: float
    spread: float


def step_groups(
    parameters: Tensor,
    log_likelihood: Callable[[Tensor], Tensor],
    prior: GroupPrior,
    steps: Tensor,
    rng: Random,
) -> tuple[Tensor, Tensor]:
    """The new values, and the acceptance of each. `steps` has the shape of `parameters`."""
    kinds, groups, mean, sd, spread = prior
    values = parameters.unflatten(1, (kinds, groups))
    steps = steps.unflatten(1, (kinds, groups))
    precision = sd**-2 + groups / spread**2
    centre = (mean / sd**2 + values.sum(2, keepdim=True) / spread**2) / precision
    centre += rng.normal(*centre.shape) / math.sqrt(precision)

    def log_density(values: Tensor) -> Tensor:
        return log_likelihood(values.flatten(1)) - ((values - centre) / spread).square().sum(1) / 2

    current = log_density(values)
    acceptances = []
    for kind in range(kinds):
        proposal = values.clone()
        proposal[:, kind].addcmul_(steps[:, kind], rng.normal(*current.shape))
        proposed = log_density(proposal)
        log_ratio = (proposed - current).nan_to_num(-math.inf, -math.inf)
        accepted = rng.accept(log_ratio)
        values = torch.where(accepted[:, None], proposal, values)
        current = torch.where(accepted, proposed, current)
        acceptances.append(log_ratio.clamp(max=0).exp().to(parameters.dtype))
    if groups > 1:

        def along_the_level(shift: Tensor) -> Tensor:
            step = shift[:, None, None].to(values)
            total = log_likelihood((values + step).flatten(1)).sum(1)
            return total - ((centre + step - mean) / sd).square().sum((1, 2)) / 2

        here = current.sum(1) + ((values - centre) / spread).square().sum((1, 2)) / 2
        here -= ((centre - mean) / sd).square().sum((1, 2)) / 2
        size = steps.mean((1, 2)) / math.sqrt(kinds * groups)
        # Overrelaxation takes four passes, which only count little beside those of several kinds.
        move = overrelax if kinds > 1 else random_walk
        values = values + move(along_the_level, here, size, rng)[:, None, None].to(values)
    return values.flatten(1), torch.cat(acceptances, 1)


def random_walk(
    log_density: Callable[[Tensor], Tensor], at_zero: Tensor, size: Tensor, rng: Random
) -> Tensor:
    """[B]: a Metropolis step from 0."""
    proposal = size * rng.normal(*size.shape)
    log_ratio = log_density(proposal) - at_zero
    return proposal * rng.accept(log_ratio.nan_to_num(-math.inf, -math.inf))


def overrelax(
    log_density: Callable[[Tensor], Tensor], at_zero: Tensor, size: Tensor, rng: Random
) -> Tensor:
    """A move from 0 to its mirror image in the mode of a parabola, or to 0 if that is refused.

    The parabola is laid around a random point, which stays while the test is made. So it is the
    same from both ends, and the proposal is its own inverse.
    """
    # A wide one refuses few long moves, but its mode is off by the square of its width.
    reach = 0.4 * size.sqrt()
    middle = reach * rng.normal(*reach.shape)
    below, at, above = (log_density(middle + k * reach) for k in (-1, 0, 1))
    mode = middle + reach * (above - below) / (2 * (2 * at - above - below))
    proposal = (2 * mode).nan_to_num(0, 0, 0)
    log_ratio = log_density(proposal) - at_zero
    log_ratio += (middle.square() - (middle - proposal).square()) / (2 * reach.square())
    return proposal * rng.accept(log_ratio.nan_to_num(-math.inf, -math.inf))
