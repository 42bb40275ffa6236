"""The data of a fit. A list of cells is [count, 3]: data set, row and column."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import pandas as pd
import torch
from torch import Tensor

from torchbsvd.data.labelled import Labelled, Labels, find_labels, index_of, own_labels

EVERY = slice(None)


@dataclass(frozen=True)
class Observations(ABC):
    """D matrices of m x n, as the user has them. Ask for the form you need; `values` is storage."""

    values: Tensor
    size: Tensor | None  # [D, m, n]: trials, exposure or replicates
    within: Tensor | None  # [D, m, n]: sums of squares between the replicates of a cell
    held_cells: Tensor  # in order: hidden from the fit, to be scored
    held_values: Tensor
    batched: bool  # whether the user gave an axis of data sets
    rows: Labels
    columns: Labels

    absent: ClassVar[float]  # the value of a cell that `coordinates` leaves out

    @property
    @abstractmethod
    def shape(self) -> torch.Size: ...

    @abstractmethod
    def dense(self, rows: slice = EVERY) -> Tensor:
        """[D, rows, n], with NaN where a cell is missing or held out."""

    def of_rows(self, rows: slice | Tensor) -> Tensor:
        """As `dense`, also for a list of rows."""
        if isinstance(rows, slice):
            return self.dense(rows)
        return torch.cat([self.dense(slice(row, row + 1)) for row in rows.tolist()], 1)

    @abstractmethod
    def coordinates(self) -> tuple[Tensor, Tensor]:
        """The cells that are not `absent`, in order, and their values."""

    @abstractmethod
    def at(self, cells: Tensor) -> Tensor: ...

    @cached_property
    @abstractmethod
    def symmetric(self) -> Tensor:
        """[D]: whether a matrix with some tie equals its transpose, wherever both are known."""

    @property
    def is_all_symmetric(self) -> bool:
        """A matrix without a tie goes with the others of its batch."""
        if not self.symmetric.any():
            return False
        return bool((self.symmetric | (self.totals(Tensor.abs) == 0)).all())

    @property
    @abstractmethod
    def sees_a_pair(self) -> bool:
        """Whether some cell of a square matrix is seen together with its mirror."""

    @abstractmethod
    def hiding(self, cells: Tensor, dtype: torch.dtype | None = None) -> Self:
        """A copy with these cells held out, which changes to the user's array cannot reach."""

    @abstractmethod
    def repeated(self, count: int) -> Self:
        """One matrix as a batch."""

    @property
    def datasets(self) -> int:
        return self.shape[0]

    @property
    def device(self) -> torch.device:
        return self.values.device

    @property
    def outline(self) -> Labelled:
        """The shape and labels, to match other matrices against. It takes no memory."""
        return Labelled(self.held_values.new_zeros(()).expand(self.shape), self.rows, self.columns)

    def size_at(self, cells: Tensor) -> Tensor:
        """The size of a new observation of these cells: 1 where none is known."""
        if self.size is None:
            return cells.new_ones(len(cells), dtype=torch.float64)
        size = self.size[cells.unbind(1)]
        return size.masked_fill(size == 0, 1.0)

    @property
    def could_be_one_mode(self) -> bool:
        """Whether the matrices are square, with no labels that tell rows from columns."""
        labelled = own_labels(self.rows) and own_labels(self.columns)
        return self.shape[1] == self.shape[2] and not (labelled and self.rows != self.columns)

    @property
    def held_weights(self) -> Tensor:
        """How many hidden cells each of `held_cells` stands for."""
        return torch.ones_like(self.held_values, dtype=torch.float64)

    def totals(self, of_values: Callable[[Tensor], Tensor]) -> Tensor:
        """[D], in float64: the sums over the seen cells of a function that is 0 at 0."""
        return of_values(self.dense().nan_to_num()).sum((1, 2), dtype=torch.float64)

    def part(self, rows: slice, columns: slice) -> Tensor:
        """As `dense`, for slices with any step."""
        return self.dense()[:, rows, columns]

    def seen(self) -> Tensor:
        return ~self.dense().isnan()

    @property
    def cell_count(self) -> int:
        """Of one data set."""
        return math.prod(self.shape[1:])

    @property
    def is_mostly_missing(self) -> bool:
        return 2 * int(self.seen_counts.sum()) < math.prod(self.shape)

    @property
    def has_many_gaps(self) -> bool:
        """As ratings have: over a quarter of the cells."""
        return 4 * int(self.seen_counts.sum()) < 3 * math.prod(self.shape)

    @property
    def seen_counts(self) -> Tensor:
        """[D]: the cells that have a value. A hold-out pattern is not taken off."""
        return self.seen().sum((1, 2))

    @property
    def complete(self) -> bool:
        """Whether every cell is seen, and all of a matrix have one size."""
        even = self.size is None or bool((self.size == self.size[:, :1, :1]).all())
        return even and bool((self.seen_counts == math.prod(self.shape[1:])).all())

    def loops(self) -> Tensor:
        """The cells on the diagonal of square matrices."""
        datasets, nodes = (torch.arange(size, device=self.device) for size in self.shape[:2])
        return torch.cartesian_prod(datasets, nodes)[:, [0, 1, 1]]

    @cached_property
    def indices(self) -> tuple[pd.Index, pd.Index]:
        """The labels of the rows and of the columns, or their numbers, for looking up."""
        return index_of(self.rows, self.shape[1]), index_of(self.columns, self.shape[2])

    def find(self, wanted: Any, axis: int, name: str) -> Tensor:
        """The positions of some rows (0) or columns (1), or of one, on the CPU."""
        return find_labels(
            wanted, self.indices[axis], (self.rows, self.columns)[axis] is None, name
        )

    @cached_property
    def lacks_loops(self) -> bool:
        """Whether the matrices are square, with a missing diagonal."""
        return self.shape[1] == self.shape[2] and bool(self.at(self.loops()).isnan().all())

    @property
    def is_one_mode(self) -> bool:
        """Whether the diagonal or the labels show that rows and columns are the same nodes."""
        return self.lacks_loops or (own_labels(self.rows) is not None and self.rows == self.columns)

    def select(self, start: int, stop: int) -> Self:
        """A run of the data sets. Each form adds its own storage."""
        inside = (start <= self.held_cells[:, 0]) & (self.held_cells[:, 0] < stop)
        cells = self.held_cells[inside] - self.held_cells.new_tensor([start, 0, 0])
        size, within = (None if x is None else x[start:stop] for x in (self.size, self.within))
        values = self.held_values[inside]
        return replace(self, size=size, within=within, held_cells=cells, held_values=values)

    def _check_some_seen(self, seen: Tensor) -> None:
        if not seen.all():
            where = " in one of its matrices" if self.batched else ""
            raise ValueError(f"Y has no observed cell{where}")


def mirrors(cells: Tensor) -> Tensor:
    return cells[:, [0, 2, 1]]


def keys_of(cells: Tensor, shape: Sequence[int]) -> Tensor:
    """The places of cells in a flattened [D, m, n]."""
    return (cells[:, 0] * shape[1] + cells[:, 1]) * shape[2] + cells[:, 2]


def cells_of(keys: Tensor, shape: Sequence[int]) -> Tensor:
    return torch.stack(
        [keys // (shape[1] * shape[2]), keys // shape[2] % shape[1], keys % shape[2]], 1
    )


def keys_among(keys: Tensor, shape: Sequence[int], datasets: Tensor) -> tuple[Tensor, Tensor]:
    """Which keys lie in a rising list of data sets, and their keys once the others are gone."""
    each = shape[1] * shape[2]
    inside = torch.isin(keys // each, datasets)
    kept = keys[inside]
    return inside, torch.searchsorted(datasets, kept // each) * each + kept % each


def look_up(wanted: Tensor, keys: Tensor, values: Tensor, otherwise: Tensor | float) -> Tensor:
    """The values at the `wanted` keys, among sorted `keys`."""
    if not len(keys):
        return values.new_zeros(wanted.shape) + otherwise
    place = torch.searchsorted(keys, wanted).clamp_(max=len(keys) - 1)
    return torch.where(keys[place] == wanted, values[place], otherwise)
