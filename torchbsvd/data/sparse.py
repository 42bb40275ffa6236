"""Observations that list their cells, where an absent cell is zero, or else is missing."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbsvd.data.dense import DenseObservations
from torchbsvd.data.labelled import FINITE
from torchbsvd.data.memory import check_dense_size
from torchbsvd.data.observations import (
    EVERY,
    Observations,
    cells_of,
    keys_among,
    keys_of,
    look_up,
    mirrors,
)
from torchbsvd.numerics.ordered_sums import add_at
from torchbsvd.numerics.trees import compact, map_tensors

# So many of the zeros that a pattern hides are scored, in each data set.
_SCORED_ZEROS = 2**18


@dataclass(frozen=True)
class SparseObservations(Observations):
    """An absent cell is zero, and NaN marks a missing one.

    A share of a large matrix is held out by a pattern, since a list would be too long.
    """

    keys: Tensor  # rising: where `values` stand in the flattened [D, m, n]
    extent: tuple[int, ...]
    pattern: Tensor | None = None  # [D, T, T]: it hides (i, j) where it holds at (i % T, j % T)
    zero_weights: Tensor | None = None  # [D]: the hidden zeros that each scored one stands for

    absent = 0.0

    @property
    def shape(self) -> torch.Size:
        return torch.Size(self.extent)

    def dense(self, rows: slice = EVERY) -> Tensor:
        (datasets, m, n), (cells, values) = self.shape, self.coordinates()
        first, last, _ = rows.indices(m)
        if last - first == m:
            check_dense_size((m, n) if datasets == 1 else self.extent, "Y")
        matrix = values.new_full((datasets, last - first, n), self.absent)
        inside = self.within_rows(rows)
        dataset, i, j = cells[inside].unbind(1)
        matrix[dataset, i - first, j] = values[inside]
        if self.pattern is not None:
            i, j = (
                torch.arange(*x, device=self.device) % self.period for x in ((first, last), (n,))
            )
            matrix.masked_fill_(self.pattern[:, i][:, :, j], math.nan)
        return matrix

    def totals(self, of_values: Callable[[Tensor], Tensor]) -> Tensor:
        each = of_values(self.values.nan_to_num()).double()
        return add_at(each.new_zeros(self.datasets), 0, self._cells[:, 0], each)

    def part(self, rows: slice, columns: slice) -> Tensor:
        axes = zip(self.shape, (EVERY, rows, columns), strict=True)
        places = [torch.arange(size, device=self.device)[part] for size, part in axes]
        return self.at(torch.cartesian_prod(*places)).view(*map(len, places))

    def within_rows(self, rows: slice) -> Tensor | slice:
        """Which of the `coordinates` lie in a run of rows."""
        first, last, _ = rows.indices(self.shape[1])
        if self.datasets > 1:
            return (first <= self._cells[:, 1]) & (self._cells[:, 1] < last)
        bounds = self.keys.new_tensor([first, last]) * self.shape[2]
        return slice(*torch.searchsorted(self.keys, bounds).tolist())

    def coordinates(self) -> tuple[Tensor, Tensor]:
        """Cells that the pattern hides are not among them."""
        return self._cells, self.values

    @cached_property
    def _cells(self) -> Tensor:
        return cells_of(self.keys, self.shape)

    @property
    def period(self) -> int:
        return 1 if self.pattern is None else self.pattern.shape[1]

    def at(self, cells: Tensor) -> Tensor:
        values = look_up(keys_of(cells, self.shape), self.keys, self.values, self.absent)
        return values.masked_fill(self.hides(cells), math.nan)

    def hides(self, cells: Tensor) -> Tensor:
        """Whether the pattern does."""
        return (
            torch.zeros_like(cells[:, 0], dtype=torch.bool)
            if self.pattern is None
            else _under(self.pattern, cells)
        )

    @cached_property
    def symmetric(self) -> Tensor:
        if not self.could_be_one_mode or self.shape[1] < 3:
            return self.keys.new_zeros(self.datasets, dtype=torch.bool)
        cells, y = self.coordinates()
        # Most directed networks show it in their first ties, which spares looking up millions.
        if self._count(cells[:999][(y[:999] - self.at(mirrors(cells[:999]))).abs() > 0]).all():
            return self.keys.new_zeros(self.datasets, dtype=torch.bool)
        returned = self.at(mirrors(cells))
        mutual = (y == returned) & (y != 0) & (cells[:, 1] != cells[:, 2])
        return (self._count(cells[(y - returned).abs() > 0]) == 0) & (
            self._count(cells[mutual]) > 0
        )

    @property
    def sees_a_pair(self) -> bool:
        gaps = self._cells[self.values.isnan()]
        spoilt = torch.cat([keys_of(gaps, self.shape), keys_of(mirrors(gaps), self.shape)]).unique()
        return len(spoilt) < math.prod(self.shape)

    @property
    def held_weights(self) -> Tensor:
        if self.zero_weights is None:
            return super().held_weights
        return torch.where(self.held_values == 0, self.zero_weights[self.held_cells[:, 0]], 1.0)

    def check_values(self, rules: list[tuple[Tensor, str]]) -> None:
        """Name the first of `values` that is infinite, or that breaks a rule."""
        for bad, rule in [(self.values.isinf(), FINITE), *rules]:
            if bad.any():
                (dataset, i, j), value = self._cells[bad][0].tolist(), float(self.values[bad][0])
                self.outline.name_fault(rule, dataset if self.datasets > 1 else None, i, j, value)

    def setting(self, cells: Tensor, values: Tensor | float) -> Self:
        """A copy with new values in these distinct cells."""
        new = keys_of(cells, self.shape)
        kept = ~torch.isin(self.keys, new)
        keys, order = torch.cat([self.keys[kept], new]).sort()
        merged = torch.cat([self.values[kept], self.values.new_zeros(len(new)) + values])[order]
        return replace(self, keys=keys[self._lists(merged)], values=merged[self._lists(merged)])

    @staticmethod
    def _lists(values: Tensor) -> Tensor:
        return values != 0

    @cached_property
    def seen_counts(self) -> Tensor:
        return math.prod(self.shape[1:]) - self._count(self._cells[self.values.isnan()])

    def hiding(self, cells: Tensor, dtype: torch.dtype | None = None) -> Self:
        data = replace(self, values=self.values.to(dtype or self.values.dtype))
        rest = data.setting(cells, math.nan) if len(cells) else data
        data = replace(rest, held_cells=cells, held_values=data.at(cells))
        self._check_some_seen(data.seen_counts > 0)
        return data

    def hiding_pattern(self, pattern: Tensor, dtype: torch.dtype | None = None) -> Self:
        """All hidden ties are scored, and a sample of the hidden zeros, which is weighted up."""
        (cells, y), (_, m, n) = self.coordinates(), self.shape
        hidden, period = _under(pattern, cells), pattern.shape[1]
        zeros = torch.cat([self._some_zeros(k, each) for k, each in enumerate(pattern)])
        scored = torch.cat([cells[hidden & ~y.isnan()], zeros])
        scored = cells_of(keys_of(scored, self.shape).unique(), self.shape)
        rows, columns = (
            (torch.arange(x, device=self.device) % period).bincount(minlength=period)
            for x in (m, n)
        )
        all_zeros = (pattern * rows[:, None] * columns).sum((1, 2)) - self._count(cells[hidden])
        return replace(
            self,
            keys=self.keys[~hidden],
            values=y[~hidden].to(dtype or y.dtype),
            held_cells=scored,
            held_values=self.at(scored).to(dtype or y.dtype),
            pattern=pattern,
            zero_weights=all_zeros.double() / self._count(zeros).clamp(min=1),
        )

    def _some_zeros(self, dataset: int, pattern: Tensor) -> Tensor:
        """Distinct zeros under a pattern, each as likely as any other."""
        rng, period, places = (
            np.random.default_rng(0),
            len(pattern),
            pattern.nonzero().cpu().numpy(),
        )
        sides = np.array(self.shape[1:])
        repeats = rng.integers(-(-sides // period), size=(_SCORED_ZEROS, 2))
        found = np.unique(rng.choice(places, _SCORED_ZEROS) + period * repeats, axis=0)
        cells = pad(torch.from_numpy(found[(found < sides).all(1)]), (1, 0), value=dataset)
        cells = cells.to(self.device)
        return cells[self.at(cells) == 0]

    def select(self, start: int, stop: int) -> Self:
        each = math.prod(self.shape[1:])
        inside = (start * each <= self.keys) & (self.keys < stop * each)
        by_dataset = {"pattern": self.pattern, "zero_weights": self.zero_weights}
        return replace(
            super().select(start, stop),
            keys=self.keys[inside] - start * each,
            values=self.values[inside],
            extent=(stop - start, *self.shape[1:]),
            **map_tensors(by_dataset, lambda x: x[start:stop]),
        )

    def among(self, datasets: Tensor) -> Self:
        """A rising list of the data sets. Their held-out cells stay hidden, and are not scored."""
        inside, keys = keys_among(self.keys, self.shape, datasets)
        extent = len(datasets), *self.shape[1:]
        size = self.size
        if size is not None:
            size = compact(size).expand(self.datasets, -1, -1)[datasets].expand(extent)
        by_dataset = {"pattern": self.pattern, "zero_weights": self.zero_weights}
        return replace(
            self,
            keys=keys,
            values=self.values[inside],
            extent=extent,
            size=size,
            held_cells=self.held_cells[:0],
            held_values=self.held_values[:0],
            **map_tensors(by_dataset, lambda x: x[datasets]),
        )

    def repeated(self, count: int) -> Self:
        starts = torch.arange(count, device=self.device)[:, None] * math.prod(self.shape)
        size = None if self.size is None else self.size.expand(count, -1, -1)
        data = replace(self, keys=(starts + self.keys).flatten(), values=self.values.repeat(count))
        return replace(data, size=size, extent=(count, *self.shape[1:]), batched=True)

    def _count(self, cells: Tensor) -> Tensor:
        return cells[:, 0].bincount(minlength=self.datasets)


@dataclass(frozen=True)
class StoredObservations(SparseObservations):
    """An absent cell is missing. Zeros are listed like any other value."""

    absent = math.nan

    @staticmethod
    def _lists(values: Tensor) -> Tensor:
        return ~values.isnan()

    @cached_property
    def seen_counts(self) -> Tensor:
        return self._count(self._cells)

    @property
    def sees_a_pair(self) -> bool:
        return not self.at(mirrors(self._cells)).isnan().all()


def _under(pattern: Tensor, cells: Tensor) -> Tensor:
    return pattern[cells[:, 0], cells[:, 1] % pattern.shape[1], cells[:, 2] % pattern.shape[1]]


def as_sparse(
    data: Observations, form: type[SparseObservations] = SparseObservations
) -> SparseObservations:
    """Dense data are listed in this form. Others stay as they are."""
    if isinstance(data, SparseObservations):
        return data
    values = data.dense().flatten()
    keys = form._lists(values).nonzero()[:, 0]
    return form(**_common(data), values=values[keys], keys=keys, extent=tuple(data.shape))


def as_dense(data: Observations) -> DenseObservations:
    if isinstance(data, DenseObservations):
        return data
    return DenseObservations(**_common(data), values=data.dense())


def _common(data: Observations) -> dict[str, Any]:
    return {x.name: getattr(data, x.name) for x in fields(Observations) if x.name != "values"}
