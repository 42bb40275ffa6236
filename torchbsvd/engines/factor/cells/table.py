"""The cells of a problem, as every back end reads them. There are three sources.

    Values   tiles of a matrix that has a value for each cell
    Zeros    tiles in which every cell is taken for a zero: all of them, or a random sample
    Listed   single cells. One that the tiles have taken for a zero also takes that zero out

An undirected network, and one whose cells depend on their mirrors, have only the upper triangle.
The latter has two *halves*: the cell, and its mirror. A cell that says nothing has NaN as its y.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchbsvd.data.observations import cells_of, keys_of, mirrors
from torchbsvd.data.sparse import as_sparse
from torchbsvd.data.sparse_covariates import CellCovariates, SparseCovariates
from torchbsvd.engines.factor import rules
from torchbsvd.engines.factor.cells.random_tiles import Copies, make_copies
from torchbsvd.engines.specify.problem import Problem
from torchbsvd.families.likelihood import Cells
from torchbsvd.numerics.team import Team
from torchbsvd.numerics.trees import compact


class Values(NamedTuple):
    y: Tensor  # [halves, D, m, n]
    covariates: Tensor  # [halves, D, covariates, m, n]
    entry: Tensor  # [D, m or 1, n]


class Zeros(NamedTuple):
    """A tile on the diagonal is whole and weighs a half. So it has half of each loop."""

    pattern: Tensor | None  # [D, period, period]: the cells that are held out
    copies: Copies | None  # if the tiles are random
    # A zero in each row of the first column, and in each column of the first row. The law of every
    # zero follows from theirs. None if all have the law of a tie.
    borders: tuple[Cells, Cells] | None


class Listed(NamedTuple):
    """In rising order."""

    starts: Tensor  # [D + 1]: the first cell of each data set
    row: Tensor
    column: Tensor
    y: Tensor  # [halves, cells]
    covariates: Tensor  # [halves, covariates, cells]
    entry: Tensor
    counted: Tensor | None  # [halves, cells]: 1 unless a pattern hides it from the zeros


@dataclass(frozen=True)
class CellTable:
    """Cells that the likelihood cannot tell apart share an *entry*.

    So its parameters are spread over some entries, and not over millions of cells.
    """

    shape: tuple[int, int, int]  # D, m and n
    parts: int  # of the D data sets, so many in a row share their nodes
    undirected: bool
    halves: int
    values: Values | None
    zeros: Zeros | None
    listed: Listed | None
    entries: Cells  # one cell of each
    coupled: Tensor  # [entries]: 0 for a loop, which has no mirror to depend on
    group: Tensor  # [entries]: among the groups of the family's parameters in all data sets
    repeats: Tensor  # [entries]: the cells for whose log constant each stands
    counts: tuple[Tensor, ...]  # the cells with a value: [D, 1], [D, m] and [D, n]
    pairs: Tensor  # [D]: with two halves, those that are listed both ways
    dtype: torch.dtype  # of the sum's arithmetic
    cost: float  # of a sum over one data set, as `rules.cost` has it
    team: Team  # of processes, each of which has its share of the zeros and of the list

    @property
    def triangular(self) -> bool:
        return self.undirected or self.halves == 2

    @property
    def first_column(self) -> int:
        """Among the nodes."""
        return 0 if self.undirected else self.shape[1]


def make_table(
    problem: Problem, unit: Tensor, covariates: CellCovariates, dtype: torch.dtype, team: Team
) -> CellTable:
    """`unit` is that of each data set."""
    data = problem.data
    datasets, m, n = data.shape
    source = rules.source_of(problem)
    values = zeros = listed = None
    if source is rules.Source.VALUES:
        values, described = _values(problem, unit, covariates, dtype)
    else:
        listed, described = _listed(problem, unit, covariates, dtype, team)
    if source in (rules.Source.ZEROS, rules.Source.SAMPLED_ZEROS):
        copies = make_copies(problem) if problem.factor.sampled_zeros else None
        borders = (
            None if problem.family.binary else (_border(problem, m, 1), _border(problem, 1, n))
        )
        zeros = Zeros(as_sparse(data).pattern, copies, borders)
    constants, repeats, counts = _seen_cells(problem, unit)
    entries = Cells(*(torch.cat(x) for x in zip(described.cells, constants, strict=True)))
    return CellTable(
        (datasets, m, n),
        datasets // problem.fits,
        problem.undirected,
        1 + problem.couples_mirrors,
        values,
        zeros,
        listed,
        entries,
        torch.cat([described.coupled, torch.ones_like(repeats)]).to(problem.dtype),
        entries.dataset * problem.likelihood.groups + problem.likelihood.group_of(entries),
        torch.cat([torch.zeros_like(described.coupled).to(repeats), repeats]).double(),
        counts,
        _pairs(problem),
        dtype,
        rules.cost(problem, source),
        team,
    )


class _Described(NamedTuple):
    entry: Tensor  # of each cell
    cells: Cells  # one of each entry
    coupled: Tensor


def _distinct(facts: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    """Cells that are equal in all these vectors share a number. Also one cell of each."""
    numbers = torch.zeros_like(facts[0], dtype=torch.int64)
    count = min(1, len(numbers))
    for fact in facts:
        if len(fact) and not (fact == fact[0]).all():
            values, places = fact.unique(return_inverse=True)
            if count > 1:
                values, places = places.add_(numbers, alpha=len(values)).unique(return_inverse=True)
            numbers = places
            count = len(values)
    cells = torch.arange(len(numbers), device=numbers.device)
    return numbers, cells.new_zeros(count).scatter_reduce_(0, numbers, cells, "amax")


def _described(
    problem: Problem, cells: Tensor, y: Tensor, by_value: bool, coupled: Tensor | None = None
) -> _Described:
    """By data set, group and size, and perhaps by value."""
    dataset, row, column = cells.unbind(1)
    coupled = torch.ones_like(row, dtype=torch.bool) if coupled is None else coupled
    sized = problem.data.size is not None
    size = problem.data.size_at(cells) if sized else y.new_ones(()).expand(len(y))
    every = Cells(dataset, row, column, y.nan_to_num(), size)
    group = problem.likelihood.group_of(every).expand_as(column)
    entry, examples = _distinct([dataset, group, size, coupled, *[every.y] * by_value])
    one = Cells(*(x[examples] for x in every))
    one = one._replace(y=one.y.to(problem.dtype), size=one.size.to(problem.dtype))
    return _Described(entry.int(), one, coupled[examples])


def _values(
    problem: Problem, unit: Tensor, covariates: CellCovariates, dtype: torch.dtype
) -> tuple[Values, _Described]:
    data = problem.data
    datasets, m, n = data.shape
    y = data.dense() / unit[:, None, None]
    paired = problem.couples_mirrors
    has_loops = paired and not data.lacks_loops
    rows_differ = data.size is not None and compact(data.size).shape[1] > 1
    height = m if rows_differ or has_loops or problem.family.ordered else 1
    cells = torch.cartesian_prod(*(torch.arange(k, device=y.device) for k in (datasets, height, n)))
    coupled = cells[:, 1] != cells[:, 2] if has_loops else None
    described = _described(problem, cells, y[:, :height].flatten(), problem.family.ordered, coupled)
    if isinstance(covariates, SparseCovariates):
        covariates = covariates.dense()
    y, covariates = (torch.stack([x, x.mT]) if paired else x[None] for x in (y, covariates))
    y = y.to(dtype, copy=True)
    if problem.undirected or paired:
        row = torch.arange(m, device=y.device)
        for half, matrices in enumerate(y):
            matrices.masked_fill_(row[:, None] + half > row, math.nan)
    entry = described.entry.view(datasets, height, n)
    return Values(y.contiguous(), covariates.to(dtype).contiguous(), entry), described


def _listed(
    problem: Problem, unit: Tensor, covariates: CellCovariates, dtype: torch.dtype, team: Team
) -> tuple[Listed, _Described]:
    data = as_sparse(problem.data)
    paired = problem.couples_mirrors
    cells = _cells_to_list(problem, covariates)[team.rank :: team.size]
    dataset, row, column = cells.unbind(1)
    halves = [cells, mirrors(cells)] if paired else [cells]
    y = torch.stack([data.at(x) / unit[dataset] for x in halves])
    y[1:].masked_fill_(row == column, math.nan)
    coupled = row != column if paired else None
    described = _described(problem, cells, y[0], problem.family.ordered, coupled)
    datasets = torch.arange(data.datasets + 1, device=data.device)
    listed = Listed(
        torch.searchsorted(dataset.contiguous(), datasets),
        row.int(),
        column.int(),
        y.to(dtype),
        torch.stack([covariates[x[:, 0], :, x[:, 1], x[:, 2]].T for x in halves]).to(dtype),
        described.entry,
        None if data.pattern is None else torch.stack([~data.hides(x) for x in halves]).int(),
    )
    return listed, described


def _cells_to_list(problem: Problem, covariates: CellCovariates) -> Tensor:
    """Those that are stored, and beside tiles of zeros, all that those get wrong."""
    data = problem.data
    cells = data.coordinates()[0]
    triangular = problem.undirected or problem.couples_mirrors
    more = []
    if data.absent == 0:
        more += [covariates.cells] if isinstance(covariates, SparseCovariates) else []
        more += [data.loops()] if triangular else []
    if not more and not triangular:
        return cells
    if problem.undirected:
        cells = cells[cells[:, 1] <= cells[:, 2]]
    cells = torch.cat([cells, *more])
    if triangular:
        cells[:, 1:] = torch.stack([cells[:, 1:].amin(1), cells[:, 1:].amax(1)], 1)
    return cells_of(keys_of(cells, data.shape).unique(), data.shape)


def _seen_cells(problem: Problem, unit: Tensor) -> tuple[Cells, Tensor, tuple[Tensor, ...]]:
    """The entries of the log constants, how many cells each has, and the `counts`.

    Where zeros are simple, they have no constant and are not counted. Nor are ties.
    """
    data = problem.data
    cells, y = data.coordinates()
    if problem.family.binary:
        cells, y = cells[:0], y[:0]
    elif data.absent == 0 and not rules.has_simple_zeros(problem):
        y = data.dense().flatten()
        cells = cells_of(torch.arange(len(y), device=y.device), data.shape)
    kept = ~y.isnan() & ((cells[:, 1] <= cells[:, 2]) | (not problem.undirected))
    cells = cells[kept]
    described = _described(problem, cells, y[kept] / unit[cells[:, 0]], problem.family.discrete)
    counts = []
    for axis, size in enumerate((1, *data.shape[1:])):
        place = cells[:, 0] * size + (cells[:, axis] if axis else 0)
        counts.append(place.bincount(minlength=data.datasets * size).view(-1, size).double())
    return described.cells, described.entry.bincount(), tuple(counts)


def _border(problem: Problem, rows: int, columns: int) -> Cells:
    data = problem.data
    dataset, i, j = (torch.arange(k, device=data.device) for k in (data.datasets, rows, columns))
    index = dataset[:, None], i[None], j[None]
    zero = torch.zeros(data.datasets, rows * columns, dtype=problem.dtype, device=data.device)
    return Cells(*index, zero, zero + 1 if data.size is None else data.size[index].to(zero))


def _pairs(problem: Problem) -> Tensor:
    """For ties, those that are returned."""
    data = problem.data
    if not problem.couples_mirrors:
        return data.held_values.new_zeros(data.datasets, dtype=torch.float64)
    cells, y = data.coordinates()
    if problem.reciprocity:
        cells = cells[(y == 1) & (cells[:, 1] < cells[:, 2])]
        both = data.at(mirrors(cells)) == 1
    elif data.absent == 0:
        seen = data.seen()
        return (seen & seen.mT).triu(1).sum((1, 2)).double()
    else:
        both = (cells[:, 1] < cells[:, 2]) & ~data.at(mirrors(cells)).isnan()
    return cells[both, 0].bincount(minlength=data.datasets).double()
