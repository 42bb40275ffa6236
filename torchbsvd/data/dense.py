"""Observations that are stored cell by cell."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from torchbsvd.data.observations import EVERY, Observations
from torchbsvd.numerics.trees import map_tensors


@dataclass(frozen=True)
class DenseObservations(Observations):
    absent = math.nan

    @property
    def shape(self) -> torch.Size:
        return self.values.shape

    def dense(self, rows: slice = EVERY) -> Tensor:
        return self.values[:, rows]

    def coordinates(self) -> tuple[Tensor, Tensor]:
        cells = self.seen().nonzero()
        return cells, self.at(cells)

    def at(self, cells: Tensor) -> Tensor:
        return self.values[cells.unbind(1)]

    @cached_property
    def symmetric(self) -> Tensor:
        y = self.values
        if not self.could_be_one_mode or y.shape[1] < 3:
            return y.new_zeros(len(y), dtype=torch.bool)
        mutual = ((y == y.mT) & (y != 0)).triu_(1)
        return ~(y < y.mT).flatten(1).any(1) & mutual.flatten(1).any(1)

    @property
    def sees_a_pair(self) -> bool:
        return bool((self.seen() & self.seen().mT).any())

    def hiding(self, cells: Tensor, dtype: torch.dtype | None = None) -> Self:
        values = self.values.to(dtype or self.values.dtype, copy=True)
        held_values = values[cells.unbind(1)]
        values[cells.unbind(1)] = math.nan
        self._check_some_seen(~values.isnan().flatten(1).all(1))
        return replace(self, values=values, held_cells=cells, held_values=held_values)

    def select(self, start: int, stop: int) -> Self:
        return replace(super().select(start, stop), values=self.values[start:stop])

    def repeated(self, count: int) -> Self:
        matrices = {"values": self.values, "size": self.size, "within": self.within}
        return replace(
            self, batched=True, **map_tensors(matrices, lambda x: x.expand(count, -1, -1))
        )
