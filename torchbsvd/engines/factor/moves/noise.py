"""The precisions of measurements: one for the whole matrix, times one for each row and column.

The factors of a side are Gamma(nu, rate nu). nu is one of `SHAPES`, all equally likely, so the
data say how much their rows differ. It is drawn with the factors summed out, and not kept.
"""

import torch
from torch import Tensor

from torchbsvd.engines.factor.model import FactorPrior
from torchbsvd.engines.factor.sums.interface import CellSums, Terms
from torchbsvd.families.likelihood import Setting
from torchbsvd.numerics.random import Random
from torchbsvd.numerics.trees import compact

SHAPES = (2.0, 3.0, 4.5, 7.0, 10.0, 15.0, 25.0, 40.0, 70.0, 150.0, 500.0)


def draw_noise(
    own: Tensor, terms: Terms, sums: CellSums, setting: Setting, prior: FactorPrior, rng: Random
) -> Tensor:
    log_kernels = sums.log_kernels(terms)
    shape, rate = prior.noise_df / 2, prior.noise_df * prior.noise_variance / 2

    def totals(parts: list[Tensor], axis: int) -> tuple[Tensor, Tensor]:
        """What the cells add to the shape and to the rate of one of the parts."""
        minus_halves = log_kernels(torch.cat(parts, 1).log().to(own.dtype), axis)
        return (sums.counts(axis) / 2).expand_as(minus_halves), -minus_halves / parts[axis]

    parts = list(own.double().exp().split([1, *setting.shape] if setting.varies else [1], 1))
    counts, halves = totals(parts, 0)
    parts[0] = rng.gamma(shape + counts) / (rate + halves)
    for axis in range(1, len(parts)):
        counts, halves = totals(parts, axis)
        nu = _draw_shape(counts, halves, rng)
        factors = rng.gamma(nu + counts) / (nu + halves)
        # The factors times g, with the precision over g, leave every cell as it was.
        g = rng.gamma(nu * factors.shape[1]) / (nu * factors.sum(1, keepdim=True))
        g = torch.where(rng.accept(rate * parts[0] * (1 - 1 / g) - shape * g.log()), g, 1.0)
        parts[0], parts[axis] = parts[0] / g, factors * g
    return torch.cat(parts, 1).log().to(own.dtype)


def _draw_shape(counts: Tensor, halves: Tensor, rng: Random) -> Tensor:
    nu = torch.stack([halves.new_full((), x) for x in SHAPES])[:, None, None]
    # The chains of one data set have the same counts.
    of_counts = (nu + compact(counts)).lgamma_().sum(2)
    of_halves = (nu + halves).log_().mul_(nu + counts).sum(2)
    of_prior = halves.shape[1] * (nu * nu.log() - nu.lgamma())[..., 0]
    return nu.flatten()[rng.choose((of_counts - of_halves + of_prior).T.softmax(1))]
