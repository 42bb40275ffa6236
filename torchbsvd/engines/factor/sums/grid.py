"""The cells of the data, cut into equal tiles. A tile lists only its cells that are not zero.

Where the model takes cells in pairs, only the upper triangle has tiles. With reciprocity each has
a second half, which holds the mirror of every cell in that cell's place.
"""

import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.nn.utils.rnn import pad_sequence

from torchbsvd.data.observations import mirrors
from torchbsvd.data.sparse import as_sparse
from torchbsvd.engines.factor import rules
from torchbsvd.engines.specify.problem import Problem
from torchbsvd.numerics.ordered_sums import add_along_last

# Added to eta, this makes a tie impossible, so that a zero there says nothing.
NEVER = -1e4


class Marks(NamedTuple):
    """Places in a flattened tile, each [D, 1, count]. Shorter lists are padded with weight 0."""

    place: Tensor
    weight: Tensor
    mirror: Tensor  # the value of the mirror cell

    def read(self, tile: Tensor) -> Tensor:
        return tile.gather(2, self.place.expand(*tile.shape[:2], -1))

    def add(self, tile: Tensor, values: Tensor) -> None:
        shape = *tile.shape[:2], -1
        add_along_last(tile, self.place, values.expand(shape))


class Tile(NamedTuple):
    row: int
    column: int
    ties: tuple[Marks, ...]  # weighted by -y
    gaps: tuple[Marks, ...]  # weighted by NEVER: missing cells that say nothing
    open: tuple[Marks, ...]  # with reciprocity: missing cells whose mirror is seen
    trials: Tensor | None  # [D, 1, places], or one number
    covariates: Tensor | None  # [D, covariates, places]


@dataclass(frozen=True)
class Grid:
    """Where each cell stands. Nodes are padded to whole tiles."""

    height: int
    width: int
    down: int  # tiles
    across: int
    triangular: bool
    halves: int

    def corners(self) -> list[tuple[int, int]]:
        pairs = itertools.product(range(self.down), range(self.across))
        return [(row, column) for row, column in pairs if row <= column or not self.triangular]

    def locate(self, cells: Tensor) -> tuple[Tensor, Tensor]:
        """The tile of each cell, as row * across + column, and its place there."""
        _, i, j = cells.unbind(1)
        half = (i > j) * (self.halves - 1)
        if self.triangular:
            i, j = torch.minimum(i, j), torch.maximum(i, j)
        place = (half * self.height + i % self.height) * self.width + j % self.width
        return i // self.height * self.across + j // self.width, place

    def by_tile(self, cells: Tensor) -> dict[tuple[int, int], tuple[Tensor, Tensor]]:
        """For each tile: which of the cells lie in it, in their order, and at which places."""
        tile, place = self.locate(cells)
        tile, order = tile.sort(stable=True)
        found, counts = tile.unique_consecutive(return_counts=True)
        parts = zip(found.tolist(), order.split(counts.tolist()), strict=True)
        return {divmod(number, self.across): (which, place[which]) for number, which in parts}

    def cut(self, matrices: Tensor, row: int, column: int) -> Tensor:
        """One tile [D, k, places] of dense matrices [D, k, m, n]."""
        rows = slice(row * self.height, (row + 1) * self.height)
        columns = slice(column * self.width, (column + 1) * self.width)
        part = torch.stack(
            [x[..., rows, columns] for x in (matrices, matrices.mT)[: self.halves]], 2
        )
        return pad(part, (0, self.width - part.shape[-1], 0, self.height - part.shape[-2])).flatten(
            2
        )

    def below_the_diagonal(self, like: Tensor) -> Tensor:
        """[places]: NEVER where a tile on the diagonal would count a cell twice."""
        whole = like.new_full((self.height, self.width), NEVER)
        return torch.stack([whole.tril(half - 1) for half in range(self.halves)]).flatten()


def make_grid(problem: Problem, chains: int) -> Grid:
    data = as_sparse(problem.data)
    halves = 1 + problem.reciprocity
    triangular = problem.reciprocity or problem.undirected
    side = rules.tile_side(data.datasets * chains * halves * problem.dtype.itemsize, data.device)
    # A thin matrix gets long tiles. A hold-out pattern falls alike on all tiles.
    longest = max(side, side**2 // min(data.shape[1:]))
    unit = max(8, data.period)
    counts = [math.ceil(size / (side if triangular else longest)) for size in data.shape[1:]]
    height, width = (
        unit * math.ceil(size / (unit * k)) for size, k in zip(data.shape[1:], counts, strict=True)
    )
    down = math.ceil(data.shape[1] / height)
    across = math.ceil(data.shape[2] / width)
    return Grid(height, width, down, across, triangular, halves)


def make_tiles(problem: Problem, grid: Grid, covariates: Tensor) -> tuple[Tile, ...]:
    data = as_sparse(problem.data)
    dtype = problem.dtype
    cells, y = data.coordinates()
    if problem.undirected:
        cells, y = (x[cells[:, 1] <= cells[:, 2]] for x in (cells, y))
    missing = y.isnan()
    one = torch.ones_like(y)
    returned = data.at(mirrors(cells)) if problem.reciprocity else one * torch.nan

    def marks(
        chosen: Tensor, cells: Tensor, weight: Tensor, mirror: Tensor
    ) -> dict[tuple[int, int], Marks]:
        cells = cells[chosen]
        weight = weight[chosen]
        mirror = mirror[chosen].nan_to_num()
        return {
            corner: _padded(data.datasets, cells[which, 0], place, weight[which], mirror[which])
            for corner, (which, place) in grid.by_tile(cells).items()
        }

    ties = [marks(~missing, cells, -y, returned)]
    gaps = [marks(missing & returned.isnan(), cells, one * NEVER, returned)]
    opens = [marks(missing & ~returned.isnan(), cells, one, returned)]
    if data.pattern is not None:
        shared_gaps, shared_open = _pattern_marks(data.pattern, grid, dtype)
        gaps.append(dict.fromkeys(grid.corners(), shared_gaps))
        if problem.reciprocity:
            # The pattern takes every mirror for zero. Opposite a tie, that term is exchanged.
            opposite = ~missing & data.hides(mirrors(cells))
            opens.append(dict.fromkeys(grid.corners(), shared_open))
            opens += [marks(opposite, mirrors(cells), *x) for x in ((one, one), (-one, 0 * one))]

    def trials(corner: tuple[int, int]) -> Tensor | None:
        if data.size is None or not any(data.size.stride()[1:]):
            return None if data.size is None else data.size[:, :1, :1].to(dtype)
        return grid.cut(data.size[:, None], *corner).to(dtype)

    def listed(
        kind: list[dict[tuple[int, int], Marks]], corner: tuple[int, int]
    ) -> tuple[Marks, ...]:
        return tuple(each[corner] for each in kind if corner in each)

    return tuple(
        Tile(
            *at,
            listed(ties, at),
            listed(gaps, at),
            listed(opens, at),
            trials(at),
            grid.cut(covariates, *at) if covariates.numel() else None,
        )
        for at in grid.corners()
    )


def _padded(datasets: int, dataset: Tensor, *columns: Tensor) -> Marks:
    """From entries that are in the order of their data sets."""
    counts = dataset.bincount(minlength=datasets).tolist()
    return Marks(*(pad_sequence(list(x.split(counts)), batch_first=True)[:, None] for x in columns))


def _pattern_marks(pattern: Tensor, grid: Grid, dtype: torch.dtype) -> tuple[Marks, Marks]:
    """The gaps and the open cells that a hold-out pattern makes in every tile."""
    repeats = 1, 1, grid.height // pattern.shape[1], grid.width // pattern.shape[1]
    hidden = torch.stack((pattern, pattern.mT)[: grid.halves], 1).repeat(repeats)

    def marks(mask: Tensor, weight: float) -> Marks:
        dataset, place = mask.flatten(1).nonzero().unbind(1)
        zero = torch.zeros_like(place, dtype=dtype)
        return _padded(len(pattern), dataset, place, zero + weight, zero)

    return marks(hidden & hidden.flip(1), NEVER), marks(hidden & ~hidden.flip(1), 1.0)
