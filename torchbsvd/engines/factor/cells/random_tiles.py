"""An unbiased sample of the zeros, whose cost follows the nodes and the edges.

Node i has c_i copies, and more if it has many ties. Those of the rows and those of the columns are
each shuffled by node and dealt round T tiles. Cell (i, j) then turns up c_i c_j / T times on
average, and is weighted by the inverse. A node's copies lie in an arc of tiles, so the overlap of
two arcs says how often a cell turned up. The tiles are drawn anew for every gradient, since a
model would learn fixed ones.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbsvd.engines.factor import rules
from torchbsvd.engines.specify.problem import Problem
from torchbsvd.numerics.random import Random


class Copies(NamedTuple):
    counts: tuple[Tensor, Tensor]  # of each row, and of each column
    tiles: int
    sizes: tuple[int, int]  # of a tile


class Shuffle(NamedTuple):
    """Of one side."""

    order: Tensor  # of the nodes
    offset: Tensor  # the tile that gets the first copy


Sample = tuple[Shuffle, Shuffle]


class Dealt(NamedTuple):
    """The copies of one side, by tile."""

    nodes: Tensor  # [tiles, size]
    share: Tensor  # [tiles, size]: one over the node's copies, and 0 for padding, which comes last
    start: Tensor  # [nodes]: the tile that holds a node's first copy


def make_copies(problem: Problem) -> Copies:
    data = problem.data
    cells, y = data.coordinates()
    ends = cells[~y.isnan()]
    degrees = [ends[:, k].bincount(minlength=data.shape[k]) / data.datasets for k in (1, 2)]
    if problem.undirected or problem.reciprocity:
        degrees = [(degrees[0] + degrees[1]) / 2] * 2
    side, ties_a_copy = rules.sampled_tile(problem)
    wanted = [(x / x.mean().clamp(1, ties_a_copy)).ceil().clamp(min=1) for x in degrees]
    tiles = math.ceil(max(float(x.sum()) for x in wanted) / side)
    rows, columns = (x.clamp(max=tiles).int() for x in wanted)
    height, width = (math.ceil(int(x.sum()) / tiles) for x in (rows, columns))
    return Copies((rows, columns), tiles, (height, width))


def draw_sample(copies: Copies, rng: Random) -> Sample:
    rows, columns = (
        Shuffle(rng.permutation(len(x)), rng.below(copies.tiles)) for x in copies.counts
    )
    return rows, columns


def deal(copies: Copies, sample: Sample, dtype: torch.dtype) -> list[Dealt]:
    found = []
    tiles = copies.tiles
    for of_side, size, (order, offset) in zip(copies.counts, copies.sizes, sample, strict=True):
        # The rest of the last round is one more node, without weight.
        counts = torch.cat([of_side[order], size * tiles - of_side.sum()[None]])
        dealt = torch.repeat_interleave(counts, output_size=size * tiles)
        start = torch.empty_like(of_side)
        start[order] = (counts.cumsum(0) - counts + offset)[:-1].remainder(tiles).to(start)
        dealt = dealt.view(size, -1).T[(torch.arange(tiles, device=order.device) - offset) % tiles]
        share = pad(counts[:-1].to(dtype).reciprocal(), (0, 1))
        found.append(Dealt(pad(order, (0, 1))[dealt], share[dealt], start))
    return found


def times_counted(
    copies: Copies, dealt: list[Dealt], rows: Tensor, columns: Tensor, triangular: bool
) -> Tensor:
    """The weight that these cells have in the tiles. A cell stands for half of its pair."""

    def weight(*ends: Tensor) -> Tensor:
        (length, start), (other_length, other_start) = (
            (counts.index_select(0, nodes), side.start.index_select(0, nodes))
            for counts, side, nodes in zip(copies.counts, dealt, ends, strict=True)
        )
        ahead = other_start.sub_(start)
        ahead.add_(ahead < 0, alpha=copies.tiles)
        overlap = torch.minimum(length - ahead, other_length).clamp_(min=0)
        overlap += torch.minimum(ahead.add_(other_length).sub_(copies.tiles), length).clamp_(min=0)
        return overlap.to(dealt[0].share.dtype).mul_(copies.tiles).div_(length).div_(other_length)

    times = weight(rows, columns)
    return times.add_(weight(columns, rows)).div_(2) if triangular else times
