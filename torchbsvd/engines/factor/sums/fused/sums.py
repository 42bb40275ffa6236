"""Tiles and listed cells, which add to the same totals."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbsvd.engines.factor.kernels.interface import (
    COVARIATES,
    RHO,
    VALUE,
    CellKernels,
    Draw,
    Hand,
    Listed,
    Request,
    Table,
    Totals,
)
from torchbsvd.engines.factor.sums.fused.listed import ListedCells
from torchbsvd.engines.factor.sums.fused.tiles import Law, TileCells, Tiling
from torchbsvd.engines.factor.sums.fused.workspace import Workspace
from torchbsvd.engines.factor.sums.interface import CellSums, NodeGradient, NodeTerms, Terms
from torchbsvd.families.likelihood import Given
from torchbsvd.numerics.random import Random
from torchbsvd.numerics.team import Team


class Dealt(NamedTuple):
    """The tiles of one use."""

    hands: Sequence[Hand]
    times: Tensor | None = None  # how often random ones hold each listed cell


@dataclass(frozen=True)
class FusedSums(CellSums):
    kernels: CellKernels
    tiles: tuple[Tiling, TileCells] | None
    listed: ListedCells | None
    workspace: Workspace
    datasets: int
    groups: int  # of the likelihood's own parameters
    rng: Random
    team: Team
    own: Tensor | None = None  # [chains, D, count]

    def given(self, own: Tensor) -> "FusedSums":
        return replace(self, own=own.unflatten(0, (self.datasets, -1)).transpose(0, 1))

    def node_gradient(
        self, terms: NodeTerms, with_value: bool = False
    ) -> tuple[NodeGradient, Tensor]:
        workspace = self.workspace
        batch, slots, nodes = terms.factors.shape
        rows, columns = terms.sides[0], terms.sides[-1]
        weights = torch.ones_like(terms.weights), terms.weights.contiguous()
        draw = self._draw(
            [terms.factors[..., rows], terms.factors[..., columns]],
            [terms.effects[:, rows], terms.effects[:, columns]],
            weights,
            terms,
            kept=True,
        )
        partners = draw.sides[0].factors, draw.sides[1].factors
        totals, sums = self._add_up(Request((draw,), slots, partners, with_value=with_value))

        gradient = workspace.buffer("gradient", (batch, 1 + slots, nodes), terms.factors)
        parts = [workspace.parts(totals, side, weights[side]) for side in (0, 1)]
        if len(terms.sides) == 1:
            self.kernels.unpack(parts[0] + parts[1], gradient)
        else:
            self.kernels.unpack(parts[0], gradient[..., rows])
            self.kernels.unpack(parts[1], gradient[..., columns])
        if with_value:
            sums[:, VALUE] += self._log_constants.sum(1)
        gradient, sums = (self.team.add_up([x])[0] for x in (gradient, sums))
        linear = sums.to(gradient.dtype)
        return NodeGradient(gradient, linear[:, COVARIATES:], linear[:, RHO, None]), sums[:, VALUE]

    def score_products(self, one: Terms, other: Terms | None, weights: Terms) -> list[Tensor]:
        first = self._draw_of(one, kept=True)
        second = first if other is None else self._draw_of(other, kept=False)
        ones = torch.ones_like(weights.left[..., 0])
        left, right = (self.workspace.table(side, ones) for side in weights[:2])
        slots = max(x.left.shape[1] - 2 for x in (one, other) if x is not None)
        first, second = _equally_wide(first, second)
        totals, sums = self._add_up(Request((first, second), slots, (left, right)))
        found = []
        for side, like in enumerate(weights[:2]):
            with_margins = like.new_empty(len(like), 1 + like.shape[1], like.shape[2])
            self.kernels.unpack(self.workspace.parts(totals, side, ones), with_margins)
            found.append(with_margins[:, 1:])
        return self.team.add_up([*found, sums[:, COVARIATES:].to(ones.dtype)])

    def evidence(self, terms: Terms) -> Callable[[Tensor], Tensor]:
        margins = self._margins(terms)

        def log_likelihood(own: Tensor) -> Tensor:
            sums = self.given(own)
            totals = margins(sums, 2 if self.groups > 1 else 0) + sums._log_constants
            return self.team.add_up([totals])[0]

        return log_likelihood

    def log_kernels(self, terms: Terms) -> Callable[[Tensor, int], Tensor]:
        margins = self._margins(terms)
        return lambda own, axis: self.team.add_up([margins(self.given(own), axis)])[0]

    def counts(self, axis: int) -> Tensor:
        assert self.own is not None
        part = self.listed or (self.tiles and self.tiles[1])
        assert part
        return torch.as_tensor(part.counts(axis), device=self.own.device).repeat_interleave(len(self.own), 0)

    def _margins(self, terms: Terms) -> Callable[["FusedSums", int], Tensor]:
        """At a fixed eta and on the same tiles, until this sum is next used for something else."""
        draw = self._draw_of(terms, kept=True)
        left, right = (side.factors.new_empty(*side.effects.shape, 0) for side in draw.sides)
        request = Request((draw,), terms.left.shape[1] - 2, (left, right), densities=True)
        dealt = self._deal()

        def margins(sums: FusedSums, axis: int) -> Tensor:
            side = max(0, axis - 1)
            totals = sums._add_up(request, dealt)[0][side]
            by_node = totals.margins[0, :, : draw.sides[side].effects.shape[1]]
            return by_node.clone() if axis else by_node.sum(1, keepdim=True)

        return margins

    def _draw(
        self,
        factors: Sequence[Tensor],
        effects: Sequence[Tensor],
        weights: Sequence[Tensor],
        rest: Terms | NodeTerms,
        kept: bool,
    ) -> Draw:
        """If it is `kept`, its tables are the workspace's."""
        names = ("rows", "columns") if kept else (None, None)
        tables = map(self.workspace.table, factors, weights, names)
        rows, columns = (Table(x, y.contiguous()) for x, y in zip(tables, effects, strict=True))
        return Draw((rows, columns), rest.cells.contiguous(), rest.rho.contiguous())

    def _draw_of(self, terms: Terms, kept: bool) -> Draw:
        factors = terms.left[:, 2:], terms.right[:, 2:]
        ones = factors[0].new_ones(factors[0].shape[:2])
        return self._draw(factors, (terms.left[:, 0], terms.right[:, 1]), (ones, ones), terms, kept)

    def _deal(self) -> Dealt:
        if self.tiles is None or (deck := self.tiles[0].deck) is None:
            return Dealt(self.tiles[0].hands if self.tiles else ())
        assert self.listed is not None
        hands = self.kernels.deal(deck, self.rng)
        cells = self.listed.cells
        return Dealt(hands, self.kernels.times_counted(deck, hands, cells.rows, cells.columns))

    def _add_up(self, request: Request, dealt: Dealt | None = None) -> tuple[list[Totals], Tensor]:
        hands, times = dealt or self._deal()
        totals = self.workspace.cleared(request.partners[0])
        sums = []
        if self.tiles is not None:
            tiling, law = self.tiles[0], self._law_of_tiles
            shifted = request._replace(draws=tuple(_shifted(x, law) for x in request.draws))
            given = law.cells, tiling.covariates, hands, tiling.plan
            sums.append(self.kernels.sum_tiles(shifted, *given, totals))
        if self.listed is not None:
            cells = self._listed if times is None else self._listed._replace(times=times)
            sums.append(self.kernels.sum_cells(request, cells, self.listed.plan, totals))
        return totals, sum(sums[1:], sums[0])

    @cached_property
    def _law_of_tiles(self) -> Law:
        assert self.tiles is not None and self.own is not None
        return self.tiles[1].at(self.own)

    @cached_property
    def _given(self) -> Given:
        assert self.listed is not None and self.own is not None
        return self.listed.given(self.own)

    @cached_property
    def _listed(self) -> Listed:
        assert self.listed is not None
        return self.listed.at(self._given)

    @cached_property
    def _log_constants(self) -> Tensor:
        """[B, groups]: this process's share."""
        assert self.own is not None
        chains = len(self.own)
        total = self.own.new_zeros(chains * self.datasets, self.groups, dtype=torch.float64)
        if self.tiles is not None and self.team.rank == 0:
            total += self.tiles[1].log_constants(self._law_of_tiles, self.own)
        if self.listed is not None:
            total += self.listed.log_constants(self._given, chains)
        return total


def _shifted(draw: Draw, law: Law) -> Draw:
    if law.shifts is None:
        return draw
    sides = zip(draw.sides, law.shifts, strict=True)
    rows, columns = (Table(x.factors, (x.effects + shift).contiguous()) for x, shift in sides)
    return draw._replace(sides=(rows, columns))


def _equally_wide(*draws: Draw) -> list[Draw]:
    """Warm-up compares draws with different numbers of slots."""
    width = max(draw.sides[0].factors.shape[2] for draw in draws)

    def widened(table: Table) -> Table:
        lacking = width - table.factors.shape[2]
        return table._replace(factors=pad(table.factors, (0, lacking))) if lacking else table

    return [draw._replace(sides=(widened(draw.sides[0]), widened(draw.sides[1]))) for draw in draws]
