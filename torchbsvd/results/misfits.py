"""Models that do not suit their data, so that a sound run would still mislead."""

import math

import torch
from torch import Tensor

from torchbsvd.engines.reading.signal import Signal
from torchbsvd.results.convergence import which_datasets
from torchbsvd.results.uneven_noise import noise_is_uneven

_UNEVEN_NOISE = (
    "The noise is uneven{}: rows or columns differ in residual variance, which inflates the rank. "
    'Fit with noise="scaled" (--noise scaled).'
)
_BINARY = (
    "The data are all 0 or 1{}, but are fitted as Gaussian, which inflates the rank. "
    'Fit with family="bernoulli" (--family bernoulli).'
)
_GRAND_MEAN = (
    "The first component is little more than the grand mean{}, and it counts in the rank. "
    'To take the means out, fit with effects="both" (--effects both).'
)
# Of the first singular value: what a constant matrix must reach to be taken for that component.
_MEANS_SHARE = 0.9


def misfits(signal: Signal) -> list[str]:
    problem = signal.problem
    if not problem.family.has_unit:
        return []
    found = {_BINARY: _are_binary(signal)}
    if not problem.coefficient_names:
        found[_GRAND_MEAN] = _leads_with_the_mean(signal)
    if problem.family.normal_noise and not problem.scaled_noise:
        found[_UNEVEN_NOISE] = noise_is_uneven(signal) & ~found[_BINARY]
    return [
        text.format(which_datasets(signal.record, where))
        for text, where in found.items()
        if where.any()
    ]


def _are_binary(signal: Signal) -> Tensor:
    data = signal.problem.data
    others = data.totals(lambda y: (y != 0) & (y != 1))
    return (others == 0) & (data.totals(lambda y: y) > 0)


def _leads_with_the_mean(signal: Signal) -> Tensor:
    data, values = signal.problem.data, signal.record.masked("singular_values")
    if not values.shape[-1]:
        return torch.zeros_like(signal.record.failed[:, 0])
    constant = (data.totals(lambda y: y) / data.seen_counts).abs() * math.prod(
        data.shape[1:]
    ) ** 0.5
    first, edge = (x.nanmean((1, 2)) for x in (values[..., 0], signal.record.masked("noise_edge")))
    return (constant > _MEANS_SHARE * first) & (first > edge)
