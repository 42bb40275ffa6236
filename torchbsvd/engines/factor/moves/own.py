"""Metropolis steps for a likelihood's own parameters: dispersions, or the gaps between cuts.

Given eta the groups are independent, so all take their step in one pass over the cells. The
centre of their prior is drawn first, and not kept. Where the data say little of each group, their
common level would only creep, so they also take one step together with that centre.
"""

import math

import torch
from torch import Tensor

from torchbsvd.engines.factor.sums.interface import CellSums, Terms
from torchbsvd.families.likelihood import Likelihood
from torchbsvd.numerics.random import Random


def step_own(
    own: Tensor, terms: Terms, sums: CellSums, likelihood: Likelihood, size: Tensor, rng: Random
) -> tuple[Tensor, Tensor]:
    """The new values, and the chance of each step. `size` has the shape of `own`."""
    values, size = (x.unflatten(1, (likelihood.kinds, likelihood.groups)) for x in (own, size))
    (mean, sd), spread = likelihood.centre, likelihood.spread
    precision = sd**-2 + likelihood.groups / spread**2
    centre = (mean / sd**2 + values.sum(2, keepdim=True) / spread**2) / precision
    centre += rng.normal(*centre.shape) / math.sqrt(precision)
    evidence, chances = sums.evidence(terms), []

    def log_density(values: Tensor) -> Tensor:
        return evidence(values.flatten(1)) - ((values - centre) / spread).square().sum(1) / 2

    current = log_density(values)
    for kind in range(likelihood.kinds):
        proposal = values.clone()
        proposal[:, kind].addcmul_(size[:, kind], rng.normal(*current.shape))
        proposed = log_density(proposal)
        log_ratio = (proposed - current).nan_to_num(-math.inf, -math.inf)
        accepted = rng.accept(log_ratio)
        values = torch.where(accepted[:, None], proposal, values)
        current = torch.where(accepted, proposed, current)
        chances.append(log_ratio.clamp(max=0).exp().to(own.dtype))
    if likelihood.groups > 1:
        shift = rng.normal(*centre.shape) * size.mean(2, keepdim=True) / likelihood.groups**0.5
        centre = centre + shift
        gain = (log_density(values + shift) - current).sum(1)
        gain -= (shift * (centre - mean - shift / 2)).sum((1, 2)) / sd**2
        accepted = rng.accept(gain.nan_to_num(-math.inf, -math.inf))
        values = torch.where(accepted[:, None, None], values + shift, values)
    return values.flatten(1), torch.cat(chances, 1)
