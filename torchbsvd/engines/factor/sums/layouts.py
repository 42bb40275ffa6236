"""Some cells of the data, as a list or as a masked matrix. Their tensors are [chains, ...]."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, pad

from torchbsvd.engines.factor import rules
from torchbsvd.engines.factor.sums.interface import Terms
from torchbsvd.numerics.ordered_sums import add_along_last


class Layout(ABC):
    def __init__(self, shape: Sequence[int], index: Sequence[Tensor], covariates: Tensor) -> None:
        """`index` is the data sets, rows and columns, which broadcast against each other."""
        self.shape = tuple(shape)
        self.index = tuple(index)
        self.covariates = covariates

    def by_chain(self, x: Tensor) -> Tensor:
        """From [B, ...] to [chains, D, ...]."""
        return x.unflatten(0, (self.shape[0], -1)).transpose(0, 1)

    @abstractmethod
    def eta(self, terms: Terms) -> Tensor: ...

    @abstractmethod
    def products(
        self, values: Tensor, like: Terms, power: int = 1, onto: list[Tensor] | None = None
    ) -> list[Tensor]:
        """For the matrix G of the values: right G', left G, and G against the covariates.

        They are added `onto` others, in place, if those are given.
        """

    @abstractmethod
    def total(self, values: Tensor, axis: int) -> Tensor:
        """In float64, by data set [B, 1] (axis 0), by row [B, m] (1) or by column [B, n] (2)."""

    @abstractmethod
    def mirrored(self, values: Tensor) -> Tensor:
        """Each cell gets the value of its mirror, which must be among the cells."""


class Matrix(Layout):
    """All cells, [chains, D, m, n]. Where most are needed, dense products are far faster."""

    def __init__(self, shape: Sequence[int], covariates: Tensor) -> None:
        ranges = [torch.arange(size, device=covariates.device) for size in shape]
        index = ranges[0][:, None, None], ranges[1][None, :, None], ranges[2][None, None]
        super().__init__(shape, index, covariates.flatten(2))

    def eta(self, terms: Terms) -> Tensor:
        eta = torch.bmm(terms.left.mT, terms.right)
        if self.covariates.shape[1]:
            weights = terms.cells.unflatten(0, (self.shape[0], -1))
            eta.view(*weights.shape[:2], -1).baddbmm_(weights, self.covariates)
        return self.by_chain(eta)

    def products(
        self, values: Tensor, like: Terms, power: int = 1, onto: list[Tensor] | None = None
    ) -> list[Tensor]:
        values = values.transpose(0, 1)
        cells = values.flatten(2) @ (self.covariates if power == 1 else self.covariates**power).mT
        values = values.flatten(0, 1)
        found = [like.right @ values.mT, like.left @ values, cells.flatten(0, 1)]
        return found if onto is None else list(map(Tensor.add_, onto, found))

    def total(self, values: Tensor, axis: int) -> Tensor:
        sums = values.sum(2 if axis == 2 else 3).transpose(0, 1).flatten(0, 1).double()
        return sums if axis else sums.sum(1, keepdim=True)

    def mirrored(self, values: Tensor) -> Tensor:
        return values.mT


class CellList(Layout):
    """Cells in their order, [chains, count]. The data sets are the blocks of one sparse matrix."""

    def __init__(self, shape: Sequence[int], cells: Tensor, covariates: Tensor) -> None:
        datasets, m, n = shape
        dataset, i, j = (x.contiguous() for x in cells.unbind(1))
        index = dataset if datasets > 1 else dataset.new_zeros(1), i, j
        super().__init__(shape, index, covariates[dataset, :, i, j].T)
        self.ends = (dataset * m + i, dataset * n + j) if datasets > 1 else (i, j)
        self.starts = _starts(self.ends[0], datasets * m)

    def __getstate__(self) -> dict[str, Any]:
        # torch cannot copy a sparse matrix of this kind.
        return {name: value for name, value in vars(self).items() if name != "_pattern"}

    @cached_property
    def _pattern(self) -> Tensor:
        datasets, m, n = self.shape
        columns = self.ends[1]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sparse (CSR tensor support|invariant checks)")
            parts = self.starts, columns, self.covariates.new_zeros(len(columns))
            return torch.sparse_csr_tensor(
                *parts, (datasets * m, datasets * n), device=columns.device, check_invariants=False
            )

    @cached_property
    def _by_column(self) -> tuple[Tensor, Tensor, Tensor]:
        """The order of the cells by column, their rows in that order, and each column's start."""
        order = self.ends[1].argsort(stable=True)
        return order, self.ends[0][order], _starts(self.ends[1], self.shape[0] * self.shape[2])

    def _tables(self, side: Tensor) -> Tensor:
        """[chains, D * nodes, K]. It copies nothing if a node's terms lie side by side."""
        return self.by_chain(side.mT).flatten(1, 2).contiguous()

    def _by_sparse_products(self, terms: Terms) -> Tensor:
        # A CPU takes up to five times as long over a few terms as over eight.
        spare = -terms.left.shape[1] % 8 if terms.left.shape[1] < 32 else 0
        tables = (pad(x.mT, (0, spare)).mT if spare else x for x in terms[:2])
        sides = zip(*map(self._tables, tables), strict=True)
        return torch.stack(
            [torch.sparse.sampled_addmm(self._pattern, x, y.T, beta=0).values() for x, y in sides]
        )

    def _gathered(self, terms: Terms, numbers: int) -> Tensor:
        left, right = map(self._tables, terms[:2])
        step = max(1, numbers // (left.shape[0] * left.shape[2]))
        blocks = zip(*(end.split(step) for end in self.ends), strict=True)
        return torch.cat([left[:, i].mul_(right[:, j]).sum(2) for i, j in blocks], 1)

    def eta(self, terms: Terms) -> Tensor:
        block = rules.gathered_numbers(terms.left.device)
        eta = self._gathered(terms, block) if block else self._by_sparse_products(terms)
        for k, covariate in enumerate(self.covariates):
            eta.addcmul_(self.by_chain(terms.cells)[:, self.index[0], k], covariate)
        return eta

    def products(
        self, values: Tensor, like: Terms, power: int = 1, onto: list[Tensor] | None = None
    ) -> list[Tensor]:
        left, right, cells = onto or map(torch.zeros_like, like[:3])
        order, rows, starts = self._by_column
        for total, side, others, first, weights in (
            (left, like.right, self.ends[1], self.starts, values),
            (right, like.left, rows, starts, values.index_select(1, order)),
        ):
            for chain, table in enumerate(self._tables(side)):
                # On a CPU this is twice as fast as the product with a sparse matrix.
                sums = embedding_bag(
                    others, table, first[:-1], mode="sum", per_sample_weights=weights[chain]
                )
                self.by_chain(total.mT)[chain].add_(sums.unflatten(0, (self.shape[0], -1)))
        for k, covariate in enumerate(self.covariates):
            cells[:, k] += self.total(values * covariate**power, 0)[:, 0]
        return [left, right, cells]

    def total(self, values: Tensor, axis: int) -> Tensor:
        datasets = self.shape[0]
        if not axis and datasets == 1:
            return values.sum(1, keepdim=True, dtype=torch.float64)
        place, size = (self.ends[axis - 1], self.shape[axis]) if axis else (self.index[0], 1)
        sums = values.new_zeros(len(values), datasets * size, dtype=torch.float64)
        add_along_last(sums, place, values.double())
        return sums.view(-1, datasets, size).transpose(0, 1).flatten(0, 1)

    def mirrored(self, values: Tensor) -> Tensor:
        # In a symmetric list, the order by column is that of the mirrors.
        return values.index_select(-1, self._by_column[0])


def _starts(ends: Tensor, size: int) -> Tensor:
    return pad(ends.bincount(minlength=size).cumsum(0), (1, 0))
