"""Counts far above what their rows and columns suggest.

The posterior hides them, in components and dispersions of their own. So they are held against a
rough fit of low rank that no single cell can pull far.
"""

import torch
from torch import Tensor

from torchbsvd.data.observations import Observations
from torchbsvd.numerics.special import lower_median

_MOST_CHECKED = 400  # rows, and columns
_ROUNDS = 12
_CLIP = 2.5  # in sds of the residuals, like the next two
_HIGH = 3.5
_GROSS = 8.0
_LEAST_SHARE = 0.004  # of high cells, and their least number
_LEAST_COUNT = 5
_DISPERSION = 5.0  # at which the scale below has an even variance of 1


def count_spikes(data: Observations) -> Tensor:
    """Cells [count, 3], the worst first, among evenly spaced rows and columns."""
    steps = [1 + (size - 1) // _MOST_CHECKED for size in data.shape[1:]]
    y = data.part(*(slice(None, None, step) for step in steps)).double()
    if data.size is not None:
        # Rates, at so low an exposure that few are noisier than a count.
        exposure = data.size[:, :: steps[0], :: steps[1]]
        typical = exposure.flatten(1).quantile(0.25, 1)[:, None, None]
        y = y * (typical / exposure).clamp(max=1)
    seen = ~y.isnan()
    scores = _robust_scores(2 * _DISPERSION**0.5 * (y / _DISPERSION).sqrt().asinh())
    least = (_LEAST_SHARE * seen.sum((1, 2), keepdim=True)).clamp(min=_LEAST_COUNT)
    high = scores > _HIGH
    spikes = (high & (high.sum((1, 2), keepdim=True) >= least)) | (scores > _GROSS)
    cells = spikes.nonzero()[scores[spikes].argsort(descending=True)]
    return cells * cells.new_tensor([1, *steps])


def _robust_scores(values: Tensor) -> Tensor:
    """The residuals of [D, m, n] in sds, which are 0 where a cell is missing."""
    _, m, n = values.shape
    fit = values.nanmean(1, keepdim=True).nan_to_num().expand_as(values)
    sd = (values - fit).square().nanmean(1, keepdim=True).sqrt().nan_to_num(1.0).clamp(min=1)
    for _ in range(_ROUNDS):
        residuals = (values - fit).clamp(-_CLIP * sd, _CLIP * sd)
        # A column's own sd counts only where it is the larger, since it is measured on few cells.
        sd = 1.05 * residuals.square().nanmean(1, keepdim=True).sqrt().nan_to_num(1.0)
        sd = torch.maximum(sd, lower_median(sd, 2)[..., None]).clamp(min=1)
        clipped = fit + residuals.nan_to_num()
        means = clipped.mean(1, keepdim=True)
        left, sizes, right = torch.linalg.svd((clipped - means) / sd, full_matrices=False)
        fit = means + (left * (sizes * (sizes > m**0.5 + n**0.5))[:, None]) @ right * sd
    return ((values - fit) / sd).nan_to_num()
