"""The data of a fit. A list of cells is [count, 3]: data set, row and column."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import torch
from torch import Tensor

from torchbsvd.data.labelled import Labelled, Labels, own_labels


@dataclass(frozen=True)
class Observations:
    """D matrices of m x n, as the user has them. Ask for the form you need; `values` is storage."""

    values: Tensor
    size: Tensor | None  # [D, m, n]: trials, exposure or replicates
    within: Tensor | None  # [D, m, n]: sums of squares between the replicates of a cell
    held_cells: Tensor  # hidden from the fit, to be scored
    held_values: Tensor
    batched: bool  # whether the user gave an axis of data sets
    rows: Labels
    columns: Labels

    absent: ClassVar[float] = math.nan  # the value of a cell that `coordinates` leaves out

    @property
    def shape(self) -> torch.Size:
        return self.values.shape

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

    def dense(self) -> Tensor:
        """[D, m, n], with NaN where a cell is missing or held out."""
        return self.values

    def seen(self) -> Tensor:
        return ~self.dense().isnan()

    def coordinates(self) -> tuple[Tensor, Tensor]:
        """The cells that are not `absent`, in order, and their values."""
        cells = self.seen().nonzero()
        return cells, self.at(cells)

    def at(self, cells: Tensor) -> Tensor:
        return self.values[cells.unbind(1)]

    def size_at(self, cells: Tensor) -> Tensor:
        """The size of a new observation of these cells: 1 where none is known."""
        if self.size is None:
            return cells.new_ones(len(cells), dtype=torch.float64)
        size = self.size[cells.unbind(1)]
        return size.masked_fill(size == 0, 1.0)

    @property
    def complete(self) -> bool:
        """Whether every cell is seen, and all of a matrix have one size."""
        even = self.size is None or bool((self.size == self.size[:, :1, :1]).all())
        return even and bool(self.seen().all())

    @property
    def could_be_one_mode(self) -> bool:
        """Whether the matrices are square, with no labels that tell rows from columns."""
        labelled = own_labels(self.rows) and own_labels(self.columns)
        return self.shape[1] == self.shape[2] and not (labelled and self.rows != self.columns)

    @property
    def lacks_loops(self) -> bool:
        """Whether the matrices are square, with a missing diagonal."""
        square = self.shape[1] == self.shape[2]
        return square and bool(self.values.diagonal(dim1=1, dim2=2).isnan().all())

    @cached_property
    def symmetric(self) -> Tensor:
        """[D]: whether a matrix equals its transpose wherever both cells are known."""
        y = self.values
        if not self.could_be_one_mode or y.shape[1] < 3:
            return y.new_zeros(len(y), dtype=torch.bool)
        mutual = ((y == y.mT) & (y != 0)).triu_(1)
        return ~(y < y.mT).flatten(1).any(1) & mutual.flatten(1).any(1)

    def hiding(self, cells: Tensor, dtype: torch.dtype | None = None) -> "Observations":
        """A copy with these cells held out, which changes to the user's array cannot reach."""
        values = self.values.to(dtype or self.values.dtype, copy=True)
        held_values = values[cells.unbind(1)]
        values[cells.unbind(1)] = math.nan
        if values.isnan().flatten(1).all(1).any():
            where = " in one of its matrices" if self.batched else ""
            raise ValueError(f"Y has no observed cell{where}")
        return replace(self, values=values, held_cells=cells, held_values=held_values)

    def select(self, start: int, stop: int) -> "Observations":
        """A run of the data sets."""
        inside = (start <= self.held_cells[:, 0]) & (self.held_cells[:, 0] < stop)
        cells = self.held_cells[inside] - self.held_cells.new_tensor([start, 0, 0])
        part = self._with_each_matrix(lambda x: x[start:stop])
        return replace(part, held_cells=cells, held_values=self.held_values[inside])

    def repeated(self, count: int) -> "Observations":
        """One matrix as a batch."""
        return replace(self._with_each_matrix(lambda x: x.expand(count, -1, -1)), batched=True)

    def _with_each_matrix(self, change: Callable[[Tensor], Tensor]) -> "Observations":
        size, within = (None if x is None else change(x) for x in (self.size, self.within))
        return replace(self, values=change(self.values), size=size, within=within)
