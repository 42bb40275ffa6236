"""The part of a fused sum that goes by tiles: all cells as zeros, a sample of them, or a matrix."""

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbsvd.engines.factor.kernels.interface import (
    TILE_SIDE,
    CellKernels,
    Deck,
    Dense,
    Hand,
    Zeros,
)
from torchbsvd.engines.factor.sums.layouts import Matrix
from torchbsvd.engines.factor.sums.split import borders_of, zero_law
from torchbsvd.engines.factor.sums.stored import cells_in
from torchbsvd.engines.specify.problem import Problem
from torchbsvd.numerics.team import Team
from torchbsvd.numerics.trees import compact


class Tiling(NamedTuple):
    """Either the tiles are fixed and have `hands`, or they are dealt from a `deck` for each use."""

    plan: Any
    covariates: Tensor  # [halves, D, covariates, m, n]
    hands: tuple[Hand, ...] = ()
    deck: Deck | None = None


class Law(NamedTuple):
    """The cells of the tiles, at some values of the likelihood's own parameters."""

    cells: Zeros | Dense
    shifts: tuple[Tensor, Tensor] | None = None  # [B, nodes]: added to the effects of each side


class TileCells(ABC):
    @abstractmethod
    def at(self, own: Tensor) -> Law:
        """`own` is [chains, D, count]."""

    def log_constants(self, law: Law, own: Tensor) -> Tensor | float:
        """[B, groups]: what the kernels leave out of the log likelihood."""
        return 0.0

    def counts(self, axis: int) -> Tensor:
        """[D, 1, m or n]: the cells with a value, by data set (axis 0), row (1) or column (2)."""
        raise TypeError("these tiles count zeros that are not stored")


class ZeroCells(TileCells):
    def __init__(self, problem: Problem, pattern: Tensor | None) -> None:
        self.likelihood = problem.likelihood
        self.borders = borders_of(problem)
        self.seen = None if pattern is None else _as_bits(~pattern)
        self.are_plain = problem.family.binary

    def at(self, own: Tensor) -> Law:
        if self.are_plain:
            return Law(Zeros(None, self.seen))
        weights, row_shifts, column_shifts = zero_law(self.likelihood, own, self.borders)
        return Law(Zeros(weights.contiguous(), self.seen), (row_shifts, column_shifts))


def _as_bits(seen: Tensor) -> Tensor:
    """From [D, period, period] to `Zeros.seen`."""
    rows = pad(torch.stack([seen.mT, seen], 2).long(), (0, -seen.shape[1] % 32))
    return (rows.view(*seen.shape[:2], -1, 32) << torch.arange(32, device=seen.device)).sum(3).int()


class DenseCells(TileCells):
    """Pairs stand above the diagonal. With reciprocity a loop is no pair, and is left out."""

    def __init__(self, problem: Problem, y: Tensor, covariates: Tensor) -> None:
        self.likelihood = problem.likelihood
        self.layout = Matrix(problem.data.shape, covariates)
        self.cells, self.seen = cells_in(problem, self.layout, y)
        self._counts = [self.layout.total(self.seen[None], axis) for axis in range(3)]
        halves = [y, y.mT][: 1 + problem.reciprocity]
        self.y = torch.stack(halves).to(problem.dtype)
        if problem.undirected or problem.reciprocity:
            _, row, column = self.layout.index
            self.y.masked_fill_(row + problem.reciprocity > column, math.nan)

    def at(self, own: Tensor) -> Law:
        assert self.likelihood.kernel is not None
        # The rows are alike, but for their sizes.
        given = self.likelihood.at(own, self.cells._replace(row=self.cells.row[:, :1]))
        shape = len(own), *self.layout.shape
        first, second = (given[k].contiguous().expand(shape) for k in (0, min(1, len(given) - 1)))
        return Law(Dense(self.likelihood.kernel, self.y, (first, second), None))

    def log_constants(self, law: Law, own: Tensor) -> Tensor:
        assert isinstance(law.cells, Dense)
        given = tuple(map(compact, law.cells.given))
        constants = self.likelihood.log_constant(self.cells.y, given)
        alike_by_row = constants.shape[-2] == 1
        constants = constants * (self.counts(2)[:, None] if alike_by_row else self.seen)
        constants = constants.expand(len(own), *constants.shape[-3:])
        return self.layout.total(constants, 2 if self.likelihood.groups > 1 else 0)

    def counts(self, axis: int) -> Tensor:
        return self._counts[axis]


def _by_half(problem: Problem, covariates: Tensor) -> Tensor:
    return (
        torch.stack([covariates, covariates.mT])
        if problem.reciprocity
        else covariates[None].contiguous()
    )


def fixed_tiling(
    problem: Problem, covariates: Tensor, diagonal: float, kernels: CellKernels, team: Team
) -> Tiling:
    """All cells. Pairs take the upper triangle, whose tiles on the `diagonal` weigh so much."""
    hands = tuple(_in_order(count, covariates) for count in problem.data.shape[1:])
    parts = torch.cartesian_prod(
        *(torch.arange(len(x.nodes), device=x.nodes.device) for x in hands)
    )
    weights = covariates.new_ones(len(parts))
    if problem.undirected or problem.reciprocity:
        weights = weights.masked_fill(parts[:, 0] == parts[:, 1], diagonal)
        parts, weights = (x[parts[:, 0] <= parts[:, 1]] for x in (parts, weights))
    ours = slice(team.rank, None, team.size)
    plan = kernels.plan_tiles(parts[ours], weights[ours].contiguous(), None)
    return Tiling(plan, _by_half(problem, covariates), hands)


def _in_order(count: int, like: Tensor) -> Hand:
    nodes = torch.arange(count, dtype=torch.int32, device=like.device)
    size = min(count, TILE_SIDE)
    padding = 0, -count % size
    share = pad(like.new_ones(count), padding)
    return Hand(pad(nodes, padding).view(-1, size), share.view(-1, size), nodes // size)


def random_tiling(
    problem: Problem, covariates: Tensor, deck: Deck, kernels: CellKernels, team: Team
) -> Tiling:
    numbers = torch.arange(deck.tiles, device=covariates.device)[team.rank :: team.size]
    weights = covariates.new_full(numbers.shape, deck.tiles / (1 + deck.paired))
    plan = kernels.plan_tiles(torch.stack([numbers, numbers], 1), weights, deck.tiles)
    return Tiling(plan, _by_half(problem, covariates), deck=deck)
