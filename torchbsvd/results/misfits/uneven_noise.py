"""Whether the noise differs by row or by column, in a fit that took it as even."""

import scipy
import torch
from torch import Tensor

from torchbsvd.engines.linear.rough_fits import equalizer_scales, residual_variances
from torchbsvd.engines.reading.signal import Signal
from torchbsvd.numerics.random import Random

_LEAST_FREEDOM = 4
_MOST_CHECKED = 1000


def noise_is_uneven(signal: Signal) -> Tensor:
    """[D]: whether rows or columns differ in residual variance by far more than chance allows.

    The fit's own residuals would hide this, since its extra components absorb the noisiest rows.
    These are the residuals of a rank that is guessed after the noise has been evened out.
    """
    record, data = signal.record, signal.problem.data
    rows, columns = (slice(None, None, 1 + (size - 1) // _MOST_CHECKED) for size in data.shape[1:])
    unit = record.units.unit[:, None, None]
    y, fit = data.part(rows, columns) / unit, signal.mean_of(rows, columns) / unit
    sd = record.masked("noise_sd").nanmean((1, 2), keepdim=True) / unit
    seen = ~y.isnan()
    y = torch.where(seen, y, fit + sd * Random(0, y.device, y.dtype).normal(*y.shape)).nan_to_num()
    scales = equalizer_scales(y)
    variances, rank, noisy = residual_variances(y, *scales)
    by_row = _differ(scales[0] * variances[0], seen.sum(2) - rank)
    by_column = _differ(scales[1] * variances[1], seen.sum(1) - rank)
    return noisy & (by_row | by_column)


def _differ(variance: Tensor, spare: Tensor) -> Tensor:
    """Whether variances [D, count], with `spare` degrees of freedom each, are clearly unequal."""
    variance = variance.masked_fill((spare < _LEAST_FREEDOM) | (variance < 1e-20), torch.nan)
    freedom = spare.clamp(min=1).cpu().numpy()

    def chance_bound(tail: float, upper: bool) -> Tensor:
        law = scipy.stats.chi2(freedom)
        return torch.from_numpy((law.isf(tail) if upper else law.ppf(tail)) / freedom).to(variance)

    relative = variance / variance.nanquantile(0.5, 1, keepdim=True, interpolation="lower")
    known = (~variance.isnan()).sum(1)
    low, high = chance_bound(0.002, False) / 1.25, 1.25 * chance_bound(0.002, True)
    outside = (relative < low) | (high < relative)
    extreme = relative > 2 * chance_bound(1e-4 / variance.shape[1], True)
    return ((outside.sum(1) >= 3) & (outside.sum(1) > 0.1 * known)) | extreme.any(1)
