"""Covariates of cells that are zero nearly everywhere."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbsvd.data.memory import check_dense_size
from torchbsvd.data.observations import EVERY, cells_of, keys_among, keys_of, mirrors


@dataclass(frozen=True)
class SparseCovariates:
    """It stands in for a tensor [D, covariates, m, n], and can be indexed in three ways.

    They are a run of data sets, [datasets, :, rows, columns] for cells, and [:, :, rows, columns].
    """

    keys: Tensor  # rising: where some covariate is not zero, in the flattened [D, m, n]
    values: Tensor  # [keys, covariates]
    extent: tuple[int, ...]  # D, m and n

    @classmethod
    def of(cls, matrices: Sequence[Sequence[Any]], device: torch.device) -> "SparseCovariates":
        """From SciPy's matrices, by covariate and then by data set."""
        m, n = matrices[0][0].shape
        keys = []
        values = []
        for dataset, parts in enumerate(zip(*matrices, strict=True)):
            support = sum(map(abs, parts[1:]), abs(parts[0])).tocsr().sorted_indices()
            rows, columns = support.nonzero()
            keys.append((dataset * m + rows.astype(np.int64)) * n + columns)
            found = [x.tocsr()[rows, columns] if len(rows) else np.zeros(0) for x in parts]
            values.append(np.stack(found, 1).astype(np.float32))
        joined = [torch.from_numpy(np.concatenate(x)).to(device) for x in (keys, values)]
        return cls(joined[0], joined[1], (len(keys), m, n))

    @property
    def shape(self) -> torch.Size:
        return torch.Size((self.extent[0], self.values.shape[1], *self.extent[1:]))

    def __len__(self) -> int:
        return self.extent[0]

    @property
    def cells(self) -> Tensor:
        return cells_of(self.keys, self.extent)

    @cached_property
    def mT(self) -> "SparseCovariates":
        extent = self.extent[0], self.extent[2], self.extent[1]
        keys, order = keys_of(mirrors(self.cells), extent).sort()
        return SparseCovariates(keys, self.values[order], extent)

    def for_datasets(self, count: int) -> "SparseCovariates":
        """Those that all data sets share are repeated."""
        if len(self) == count:
            return self
        starts = torch.arange(count, device=self.keys.device) * self.extent[1] * self.extent[2]
        keys = (starts[:, None] + self.keys).flatten()
        return SparseCovariates(keys, self.values.repeat(count, 1), (count, *self.extent[1:]))

    def beside(self, other: "SparseCovariates") -> "SparseCovariates":
        """With further covariates."""
        count = max(len(self), len(other))
        parts = self.for_datasets(count), other.for_datasets(count)
        keys = torch.cat([x.keys for x in parts]).unique()
        return SparseCovariates(keys, torch.cat([x._at(keys) for x in parts], 1), parts[0].extent)

    def of_some(self, datasets: slice | Tensor, count: int) -> "SparseCovariates":
        """The first `count` covariates of these data sets."""
        chosen = torch.arange(len(self), device=self.keys.device)[datasets]
        inside, keys = keys_among(self.keys, self.extent, chosen)
        values = self.values[inside, :count]
        kept = values.any(1)
        return SparseCovariates(keys[kept], values[kept], (len(chosen), *self.extent[1:]))

    def dense(self) -> Tensor:
        check_dense_size(tuple(self.shape), "the covariates")
        return self._block(EVERY, EVERY)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            each = self.extent[1] * self.extent[2]
            start, stop, _ = index.indices(len(self))
            inside = (start * each <= self.keys) & (self.keys < stop * each)
            keys = self.keys[inside] - start * each
            return SparseCovariates(keys, self.values[inside], (stop - start, *self.extent[1:]))
        dataset, _, rows, columns = index
        if isinstance(dataset, slice):
            return self._block(rows, columns)
        return self._at((dataset * self.extent[1] + rows) * self.extent[2] + columns)

    def _at(self, keys: Tensor) -> Tensor:
        if not len(self.keys):
            return self.values.new_zeros(len(keys), self.values.shape[1])
        place = torch.searchsorted(self.keys, keys).clamp_(max=len(self.keys) - 1)
        return self.values[place] * (self.keys[place] == keys)[:, None]

    def _block(self, rows: slice | Tensor, columns: slice) -> Tensor:
        datasets, m, n = self.extent
        numbers = torch.arange(datasets * m, device=self.keys.device).view(datasets, m)[:, rows]
        first, last, _ = columns.indices(n)
        starts, stops = (
            torch.searchsorted(self.keys, numbers.flatten() * n + x) for x in (first, last)
        )
        counts = stops - starts
        line = torch.repeat_interleave(counts)
        entries = (stops - counts.cumsum(0))[line] + torch.arange(len(line), device=line.device)
        block = self.values.new_zeros(self.values.shape[1], len(counts), last - first)
        block[:, line, self.keys[entries] % n - first] = self.values[entries].T
        return block.unflatten(1, numbers.shape).transpose(0, 1)[..., :: columns.step].contiguous()

    def root_mean_squares(self) -> Tensor:
        """[covariates], over all cells."""
        return (self.values.double().square().sum(0) / np.prod(self.extent, dtype=float)).sqrt()

    def mirror_products(self) -> Tensor:
        """[covariates]: the sum of each cell's value times its mirror's."""
        return (self.values * self.mT._at(self.keys)).sum(0)

    @property
    def is_symmetric(self) -> bool:
        return torch.equal(self.keys, self.mT.keys) and torch.allclose(self.values, self.mT.values)


CellCovariates = Tensor | SparseCovariates
