"""Metropolis steps for parameters of groups of cells: dispersions, or the gaps between cuts.

Given eta the groups are independent, so all take their step in one pass over the cells. The
centre of their prior is drawn first, and not kept. Where the data say little of each group, their
common level would only creep, so they also take one step together with that centre.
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
        shift = rng.normal(*centre.shape) * steps.mean(2, keepdim=True) / groups**0.5
        centre = centre + shift
        log_ratio = (log_density(values + shift) - current).sum(1)
        log_ratio -= (shift * (centre - mean - shift / 2)).sum((1, 2)) / sd**2
        accepted = rng.accept(log_ratio.nan_to_num(-math.inf, -math.inf))
        values = torch.where(accepted[:, None, None], values + shift, values)
    return values.flatten(1), torch.cat(acceptances, 1)
