"""The part of a fused sum that goes by a list of cells.

Cells with the same value, size and group share an entry, so a likelihood's own parameters are
spread over thousands of entries and not over millions of cells.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchbsvd.data.observations import mirrors
from torchbsvd.data.sparse import as_sparse
from torchbsvd.engines.factor.kernels.interface import CellKernels, Listed
from torchbsvd.engines.specify.problem import Problem
from torchbsvd.families.likelihood import Cells, Given
from torchbsvd.numerics.team import Team


class Entries(NamedTuple):
    of_cells: Tensor  # [cells]
    examples: Tensor  # [entries]: one cell of each


def distinct(columns: Sequence[Tensor]) -> Entries:
    """Cells share an entry if they are equal in all these columns."""
    entries = torch.zeros_like(columns[0], dtype=torch.int64)
    count = min(1, len(entries))
    for column in columns:
        if len(column) and not (column == column[0]).all():
            values, places = column.unique(return_inverse=True)
            if count > 1:
                values, places = places.add_(entries, alpha=len(values)).unique(return_inverse=True)
            entries = places
            count = len(values)
    numbers = torch.arange(len(entries), device=entries.device)
    return Entries(entries, numbers.new_zeros(count).scatter_reduce_(0, entries, numbers, "amax"))


class ListedCells:
    """`y` is in working units. If tiles have `counted` the cells as zeros, that is undone."""

    def __init__(
        self,
        problem: Problem,
        cells: Tensor,
        y: Tensor,
        covariates: Tensor,
        counted: bool,
        kernels: CellKernels,
        team: Team,
    ) -> None:
        self.likelihood = problem.likelihood
        self.shape = problem.data.shape
        self.counted = counted
        ours = slice(team.rank, None, team.size)
        cells = cells[ours]
        y = y[ours].to(problem.dtype).contiguous()
        self.plan = kernels.plan_cells(cells, self.shape)
        dataset, row, column = cells.unbind(1)
        size = y.new_ones(len(y)) if problem.data.size is None else problem.data.size_at(cells)
        seen = ~y.isnan()
        every = Cells(dataset, row, column, y.nan_to_num(), size.masked_fill(size == 0, 1).to(y))

        self.pair_records = None
        if problem.reciprocity:
            facts = _of_pairs(problem, cells, counted)
            entries = distinct([x.nan_to_num(-1) for x in facts])
            self.pair_records = torch.stack([x[entries.examples] for x in facts], 1)[None]
        else:
            group = self.likelihood.group_of(every).expand_as(column)
            entries = distinct([seen, dataset, every.size, every.y, group])
        self.entries = Cells(*(x[entries.examples] for x in every))
        self._counts = [_counts(every, seen, self.shape, axis) for axis in range(3)]
        self.repeats = entries.of_cells[seen].bincount(minlength=len(entries.examples)).double()

        halves = [covariates, covariates.mT][: 1 + problem.reciprocity]
        # The tiles on the diagonal are whole and weigh a half, which is all that a loop gets.
        loops = (row == column) * (problem.undirected or problem.reciprocity)
        assert self.likelihood.kernel is not None
        self.cells = Listed(
            self.likelihood.kernel,
            row.int(),
            column.int(),
            y,
            entries.of_cells.int(),
            records=y[:0],
            row_factors=None,
            times=(1 - loops.to(y) / 2) * counted,
            covariates=torch.stack([x[dataset, :, row, column].T for x in halves]),
        )

    def given(self, own: Tensor) -> Given:
        """`own` is [chains, D, count]."""
        return self.likelihood.at(own, self.entries)

    def at(self, given: Given) -> Listed:
        if self.pair_records is not None:
            return self.cells._replace(records=self.pair_records)
        parts = list(given[:2])
        if self.counted:
            parts = [parts[0], parts[-1], *self.likelihood.zero(given)]
        *parts, _ = torch.broadcast_tensors(*parts, self.repeats[None])
        return self.cells._replace(records=torch.stack(parts, 2))

    def log_constants(self, given: Given, chains: int) -> Tensor:
        """[B, groups]: what the kernels leave out of the log likelihood."""
        each = self.likelihood.log_constant(self.entries.y, given) * self.repeats
        totals = self._totals(each.expand(chains, -1), 2 if self.likelihood.groups > 1 else 0)
        return totals.transpose(0, 1).flatten(0, 1)

    def counts(self, axis: int) -> Tensor:
        """[D, 1, m or n]: the cells with a value, by data set (axis 0), row (1) or column (2)."""
        return self._counts[axis]

    def _totals(self, values: Tensor, axis: int) -> Tensor:
        """From [chains, entries] to [chains, D, 1, m or n]."""
        if not axis and self.shape[0] == 1:
            return values.sum(1)[:, None, None]
        size = self.shape[axis] if axis else 1
        place = self.entries.dataset * size + (self.entries[axis] if axis else 0)
        totals = values.new_zeros(self.shape[0] * size, len(values))
        # Unlike `index_add_`, this adds in a fixed order on a GPU too.
        totals.index_put_((place,), values.T, accumulate=True)
        return totals.T.unflatten(1, (-1, size))


def _counts(cells: Cells, seen: Tensor, shape: Sequence[int], axis: int) -> Tensor:
    size = shape[axis] if axis else 1
    place = cells.dataset * size + (cells[axis] if axis else 0)
    return place[seen].bincount(minlength=shape[0] * size).view(-1, size).double()


def _of_pairs(problem: Problem, cells: Tensor, counted: bool) -> list[Tensor]:
    """The fields of a pair's record."""
    data = as_sparse(problem.data)
    facts = [data.at(mirrors(cells)), cells[:, 1] != cells[:, 2]]
    facts += [~data.hides(x) & counted for x in (cells, mirrors(cells))]
    return [x.to(problem.dtype) for x in facts]
