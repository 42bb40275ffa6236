"""What a matrix of numbers looks like, as plain facts. `plain_call.py` chooses a model from them.

Each is found on the CPU from a part of the data, and only when it is asked for.
"""

import math
from functools import cached_property

import scipy
import torch
from torch import Tensor

from torchbsvd.data.observations import Observations
from torchbsvd.engines.linear import rough_fits
from torchbsvd.families.mixed import MOST_ORDINAL_LEVELS, is_coarse
from torchbsvd.numerics.special import lower_median

_MOST_DATASETS, _MOST_CELLS, _MOST_COLUMNS = 9, 2**17, 400
_ROWS_A_COLUMN = 3  # from which the rows are taken for cases, and the columns for variables
_LEAST_ROWS = 8
_CHANCE = 1e-6  # that sound data fail a check
_LEAST_FREEDOM, _SHORT_SIDE, _CLEAR_GAIN = 12, 30, 10
_UNITS = 30  # the ratio of two columns' unexplained variances from which their units differ


class Facts:
    """Of a batch, they are those of most of its first data sets."""

    def __init__(self, data: Observations) -> None:
        self.data = data
        _, m, n = data.shape
        across = math.ceil(n / _MOST_COLUMNS)
        down = math.ceil(m * math.ceil(n / across) / _MOST_CELLS)
        self._part = slice(_MOST_DATASETS), slice(None, None, down), slice(None, None, across)

    @cached_property
    def _y(self) -> Tensor:
        y = self.data.dense()[self._part].cpu().double()
        seen = ~y.isnan()
        return y[:, seen.any(2).all(0)][..., seen.any(1).all(0)]

    @cached_property
    def _seen(self) -> Tensor:
        return ~self._y.isnan()

    @property
    def is_too_small(self) -> bool:
        return min(self._y.shape[1:]) < 2 or max(self._y.shape[1:]) < _LEAST_ROWS

    @property
    def is_tall(self) -> bool:
        _, m, n = self.data.shape
        return m >= max(_LEAST_ROWS, _ROWS_A_COLUMN * n)

    @cached_property
    def are_whole(self) -> bool:
        return not self._y.frac().nan_to_num().any() and not self.data.totals(Tensor.frac).any()

    @cached_property
    def levels(self) -> tuple[Tensor, Tensor]:
        """The distinct values of all cells that are stored, and how often each comes."""
        values = self.data.values
        levels, counts = values[~values.isnan()].unique(return_counts=True)
        return levels.cpu(), counts.cpu()

    @property
    def are_binary(self) -> bool:
        return self.are_whole and self.levels[0].tolist() == [0, 1]

    @property
    def are_answers(self) -> bool:
        if self._y[self._seen].unique().numel() > MOST_ORDINAL_LEVELS:
            return False
        return 2 <= len(self.levels[0]) <= min(MOST_ORDINAL_LEVELS, int(self._seen[0].sum()) / 5)

    @property
    def are_counts(self) -> bool:
        """They reach down to 0 in nearly every column, and thin out at the top."""
        if not self.are_whole or self.levels[0][0] != 0:
            return False
        counts = self.levels[1]
        if self.are_answers and counts[-1] > 0.01 * counts.sum():
            return False
        y = self._y
        mean = y.nanmean(1)
        variance = (y - mean[:, None]).square().nanmean(1)
        fits = (y.nan_to_num(math.inf).amin(1) <= mean / 3) & (variance >= mean / 2)
        return bool(fits.double().mean() >= 0.9)

    @property
    def has_coarse_columns(self) -> bool:
        return any(is_coarse(x[~x.isnan()].numpy()) for x in self._y[0].T)

    def means_differ(self, axis: int) -> bool:
        """Whether the means of the rows (0) or of the columns (1) lie far from 0, for their sds."""
        y = self._y if axis else self._y.mT
        count, mean = (~y.isnan()).sum(1), y.nanmean(1)
        variance = (y - mean[:, None]).square().nansum(1) / (count - 1)
        # One component moves all means alike, so together they count as one.
        ratio = (count * mean.square()).nansum(1) / variance.nansum(1)
        return _mostly(ratio > scipy.stats.f.isf(_CHANCE, 1, max(1, int(count.median()) - 1)))

    @cached_property
    def _centred(self) -> Tensor:
        y = self._y - self._y.nanmean(1, keepdim=True) if self.means_differ(1) else self._y
        y = y.nan_to_num()
        return y / y.abs().amax((1, 2), keepdim=True).clamp(min=1e-300)

    @property
    def units_differ(self) -> bool:
        """By the variance of each column that the others leave unexplained."""
        y = (self._y - self._y.nanmean(1, keepdim=True)).nan_to_num()
        y = y / y.abs().amax((1, 2), keepdim=True).clamp(min=1e-300)
        varies = y.abs().amax(1).amin(0) > 0
        y, seen = y[..., varies], self._seen[..., varies]
        if not 2 <= y.shape[2] <= y.shape[1] / 2:
            return False
        sds = (y.square().sum(1, keepdim=True) / seen.sum(1, keepdim=True)).sqrt()
        values, axes = torch.linalg.svd(rough_fits.complete(y / sds, seen), full_matrices=False)[1:]
        if _mostly(values[:, -1] < 1e-6 * values[:, 0]):
            # Without noise the columns explain each other wholly.
            return _mostly(sds.amax((1, 2)) > _UNITS * lower_median(sds, 2)[:, 0]) and _mostly(
                values[:, values.shape[1] // 2] > 1e-6 * values[:, 0]
            )
        left_over = sds[:, 0].square() / (axes / values[..., None]).square().sum(1)
        return _mostly(left_over.amax(1) > _UNITS * left_over.amin(1))

    @property
    def are_skewed(self) -> bool:
        low, middle, high = self._y.nanquantile(self._y.new_tensor([0.1, 0.5, 0.9]), 1)
        skew = lower_median(((high + low - 2 * middle) / (high - low)).abs(), 1)
        return _mostly(skew > 0.15 + 2.5 / self._y.shape[1] ** 0.5)

    @cached_property
    def _filled(self) -> Tensor:
        return rough_fits.complete(self._centred, self._seen)

    @cached_property
    def uneven_noise(self) -> tuple[bool, bool]:
        """By row, and by column."""
        y = self._filled
        rows, columns = rough_fits.uneven_noise(y, self._seen, _LEAST_FREEDOM)
        # Along a short side, a component that the guess has missed looks like uneven noise.
        for found, tall in ((rows, y.mT), (columns, y)):
            if _mostly(found) and tall.shape[2] <= min(_SHORT_SIDE, tall.shape[1] / 2):
                found &= rough_fits.gain_of_uneven_columns(tall) > _CLEAR_GAIN
        return _mostly(rows), _mostly(columns)

    @cached_property
    def _residuals(self) -> Tensor:
        """At a guessed rank, and each over its own sd if the noise is even. NaN in the gaps."""
        y = self._filled
        rows, columns = rough_fits.equalizer_scales(y)
        _, rank, noisy = rough_fits.residual_variances(y, rows, columns)
        sds = (rows[..., None] * columns[:, None]).sqrt()
        left, values, right = torch.linalg.svd(y / sds, full_matrices=False)
        signal = torch.arange(values.shape[1], device="cpu") < rank
        free = [1 - x.square() @ signal[..., None].double() for x in (left, right.mT)]
        residuals = (left * (values * ~signal)[:, None]) @ right * sds
        residuals /= (free[0] * free[1].mT).clamp(min=0.05).sqrt()
        return residuals.where(self._seen & noisy[:, None, None], torch.nan)

    @property
    def tails_are_heavy(self) -> bool:
        """In all rows and columns alike, which uneven noise is not."""
        sizes = self._residuals.abs()
        count = (~sizes.isnan()).sum((1, 2))
        sd = lower_median(sizes.flatten(1), 1) / 0.6745
        far = (sizes > 3.5 * sd[:, None, None]).sum((1, 2))
        is_heavy = far > torch.from_numpy(scipy.stats.poisson.isf(_CHANCE, 0.002 * count.numpy()))
        order = sizes.flatten(1).argsort(1).argsort(1).view_as(sizes)
        shares = (order / count[:, None, None] - 0.5).where(~sizes.isnan(), torch.nan)
        for axis in (1, 2):
            # The share of the variance of the sizes' ranks that rows, or columns, explain.
            between = 12 * shares.nanmean(axis).square() - 1 / (~sizes.isnan()).sum(axis)
            is_heavy &= (
                between.nanmean(1) < 0.04 + 3 * 2**0.5 / sizes.shape[axis] / between.shape[1] ** 0.5
            )
        return _mostly(is_heavy)


def _mostly(holds: Tensor) -> bool:
    return bool(holds.double().mean() > 0.5)
