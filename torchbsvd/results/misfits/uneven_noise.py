"""Whether the noise differs by row or by column, in a fit that took it as even."""

import torch
from torch import Tensor

from torchbsvd.engines.linear.rough_fits import uneven_noise
from torchbsvd.engines.reading.signal import Signal
from torchbsvd.numerics.random import Random

_MOST_CHECKED = 1000


def noise_is_uneven(signal: Signal) -> Tensor:
    """[D]: whether rows or columns differ in residual variance by far more than chance allows."""
    record, data = signal.record, signal.problem.data
    rows, columns = (slice(None, None, 1 + (size - 1) // _MOST_CHECKED) for size in data.shape[1:])
    unit = record.units.unit[:, None, None]
    y, fit = data.part(rows, columns) / unit, signal.mean_of(rows, columns) / unit
    sd = record.masked("noise_sd").nanmean((1, 2), keepdim=True) / unit
    seen = ~y.isnan()
    y = torch.where(seen, y, fit + sd * Random(0, y.device, y.dtype).normal(*y.shape)).nan_to_num()
    return torch.logical_or(*uneven_noise(y, seen))
