"""Some cells at a time, in plain torch: a tile, some random tiles, or a list.

A side is [chains, D, nodes, K], and eta is the product of two. Tensors of cells have the chains
first.
"""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, pad

from torchbsvd.engines.factor import rules
from torchbsvd.engines.factor.cells.likelihood import by_chain
from torchbsvd.engines.factor.model.terms import Eta
from torchbsvd.numerics.ordered_sums import add_along_last, add_at


def both_sides(eta: Eta, shape: Sequence[int]) -> tuple[Tensor, Tensor]:
    """Their product is eta without the covariates of cells."""
    datasets, m, n = shape
    offsets = eta.offsets[..., None]
    ones = torch.ones_like(offsets)
    factors = eta.nodes[:, None, 1:].mT.expand(-1, offsets.shape[1], -1, -1)
    left = torch.cat([x[:, :, :m] for x in (offsets, ones, factors)], 3)
    right = torch.cat([x[:, :, -n:] for x in (ones, offsets, factors)], 3)
    right[..., 2:].mul_(eta.weights[:, :, None])
    return by_chain(left, datasets), by_chain(right, datasets)


class Block(ABC):
    @abstractmethod
    def product(self, left: Tensor, right: Tensor) -> Tensor:
        """`left` is read at the block's rows, and `right` at its columns."""

    @abstractmethod
    def add_products(self, g: Tensor, sides: Sequence[Tensor], totals: Sequence[Tensor]) -> None:
        """The first of the totals gains G right, by row, and the second G' left, by column."""

    @abstractmethod
    def total(self, values: Tensor) -> Tensor:
        """[chains, D], in float64."""

    @abstractmethod
    def at_datasets(self, values: Tensor) -> Tensor:
        """From [chains, D]. This and the next two broadcast against the cells."""

    @abstractmethod
    def at_rows(self, values: Tensor) -> Tensor:
        """From [chains, D, m]."""

    @abstractmethod
    def at_columns(self, values: Tensor) -> Tensor: ...


class Tiles(Block):
    """[chains, D, tiles, height, width]: one tile given by slices, or many by [tiles, size]."""

    def __init__(self, rows: slice | Tensor, columns: slice | Tensor) -> None:
        self.rows = rows
        self.columns = columns

    @staticmethod
    def _at(values: Tensor, nodes: slice | Tensor) -> Tensor:
        if isinstance(nodes, slice):
            return values[:, :, None, nodes]
        return values.index_select(2, nodes.flatten()).unflatten(2, nodes.shape)

    def product(self, left: Tensor, right: Tensor) -> Tensor:
        return self._at(left, self.rows) @ self._at(right, self.columns).mT

    def add_products(self, g: Tensor, sides: Sequence[Tensor], totals: Sequence[Tensor]) -> None:
        found = g @ self._at(sides[1], self.columns), g.mT @ self._at(sides[0], self.rows)
        for total, nodes, values in zip(totals, (self.rows, self.columns), found, strict=True):
            if isinstance(nodes, slice):
                total[:, :, nodes].add_(values[:, :, 0])
            else:
                add_at(total, 2, nodes.flatten(), values.flatten(2, 3).to(total.dtype))

    def total(self, values: Tensor) -> Tensor:
        # A GPU's tile has millions of cells, too many for one sum in float32.
        return values.sum(4).sum((2, 3), dtype=torch.float64)

    def at_datasets(self, values: Tensor) -> Tensor:
        return values[..., None, None, None]

    def at_rows(self, values: Tensor) -> Tensor:
        return self._at(values, self.rows)[..., None]

    def at_columns(self, values: Tensor) -> Tensor:
        return self._at(values, self.columns)[..., None, :]


class CellList(Block):
    """[chains, cells], in rising order. The data sets are the blocks of one sparse matrix."""

    def __init__(self, shape: Sequence[int], cells: Tensor) -> None:
        self.shape = datasets, m, n = shape
        dataset, i, j = (x.contiguous() for x in cells.unbind(1))
        self.dataset = dataset if datasets > 1 else dataset.new_zeros(1)
        self.ends = (dataset * m + i, dataset * n + j) if datasets > 1 else (i, j)
        self.starts = starts_of(self.ends[0], datasets * m)

    def __getstate__(self) -> dict[str, Any]:
        # torch cannot copy a sparse matrix of this kind.
        return vars(self) | {"_patterns": {}}

    @cached_property
    def _patterns(self) -> dict[torch.dtype, Tensor]:
        return {}

    def _pattern(self, like: Tensor) -> Tensor:
        if like.dtype not in self._patterns:
            datasets, m, n = self.shape
            parts = self.starts, self.ends[1], like.new_zeros(len(self.ends[1]))
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sparse (CSR tensor support|invariant checks)")
                self._patterns[like.dtype] = torch.sparse_csr_tensor(
                    *parts, (datasets * m, datasets * n), device=like.device, check_invariants=False
                )
        return self._patterns[like.dtype]

    @cached_property
    def _by_column(self) -> tuple[Tensor, Tensor, Tensor]:
        """The order of the cells by column, their rows in that order, and each column's start."""
        order = self.ends[1].argsort(stable=True)
        return order, self.ends[0][order], starts_of(self.ends[1], self.shape[0] * self.shape[2])

    def product(self, left: Tensor, right: Tensor) -> Tensor:
        left, right = left.flatten(1, 2), right.flatten(1, 2)
        if left.device.type != "cpu":
            step = 1 + rules.cells_at_once(left.device) // (len(left) * left.shape[2])
            blocks = zip(*(end.split(step) for end in self.ends), strict=True)
            return torch.cat([left[:, i].mul_(right[:, j]).sum(2) for i, j in blocks], 1)
        # A CPU takes up to five times as long over a few terms as over eight.
        spare = -left.shape[2] % 8 if left.shape[2] < 32 else 0
        pattern = self._pattern(left)
        sides = zip(pad(left, (0, spare)), pad(right, (0, spare)), strict=True)
        return torch.stack(
            [torch.sparse.sampled_addmm(pattern, x, y.T, beta=0).values() for x, y in sides]
        )

    def add_products(self, g: Tensor, sides: Sequence[Tensor], totals: Sequence[Tensor]) -> None:
        order, rows, starts = self._by_column
        for total, side, others, first, weights in (
            (totals[0], sides[1], self.ends[1], self.starts, g),
            (totals[1], sides[0], rows, starts, g.index_select(1, order)),
        ):
            for chain, table in enumerate(side.flatten(1, 2).to(total.dtype)):
                each = weights[chain].to(total.dtype)
                # On a CPU this is twice as fast as the product with a sparse matrix.
                sums = embedding_bag(others, table, first[:-1], mode="sum", per_sample_weights=each)
                total[chain].add_(sums.unflatten(0, (self.shape[0], -1)))

    def total(self, values: Tensor) -> Tensor:
        if self.shape[0] == 1:
            return values.sum(1, keepdim=True, dtype=torch.float64)
        sums = values.new_zeros(len(values), self.shape[0], dtype=torch.float64)
        return add_along_last(sums, self.dataset, values.double())

    def at_datasets(self, values: Tensor) -> Tensor:
        return values[:, self.dataset]

    def at_rows(self, values: Tensor) -> Tensor:
        return values.flatten(1).index_select(1, self.ends[0])

    def at_columns(self, values: Tensor) -> Tensor:
        return values.flatten(1).index_select(1, self.ends[1])


class EtaAt:
    """The whole eta of some cells, [chains, cells], or that of their mirrors."""

    def __init__(self, shape: Sequence[int], cells: Tensor, covariates: Any, mirror: bool) -> None:
        self.cells = CellList(shape, cells)
        self.mirror = mirror
        dataset, i, j = cells.unbind(1)
        self.covariates = covariates[dataset, :, *((j, i) if mirror else (i, j))].T

    def __call__(self, eta: Eta) -> Tensor:
        sides = both_sides(eta, self.cells.shape)
        found = self.cells.product(*(sides[::-1] if self.mirror else sides))
        for slope, covariate in zip(
            slopes_of(eta, self.cells.shape[0]), self.covariates, strict=True
        ):
            found.addcmul_(self.cells.at_datasets(slope), covariate)
        return found


def slopes_of(eta: Eta, datasets: int) -> Sequence[Tensor]:
    """[chains, D] for each covariate."""
    by_part = eta.slopes[:, None].expand(-1, eta.offsets.shape[1], -1)
    return by_chain(by_part, datasets).unbind(2)


def starts_of(keys: Tensor, count: int) -> Tensor:
    """Where the run of each key begins once they are sorted, and where the last one ends."""
    return pad(keys.bincount(minlength=count).cumsum(0), (1, 0))
