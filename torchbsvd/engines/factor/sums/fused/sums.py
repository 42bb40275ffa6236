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
    Dense,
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
from torchbsvd.families.likelihood import ByRow, Evidence, Given, Likelihood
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
    likelihood: Likelihood
    rng: Random
    team: Team
    own: Tensor | None = None  # [chains, D, count], without the part of the rows
    by_row: ByRow | None = None

    def given(self, own: Tensor) -> "FusedSums":
        own = own.unflatten(0, (self.datasets, -1)).transpose(0, 1)
        by_row = self.likelihood.by_row(own)
        return replace(self, own=own if by_row is None else by_row.own, by_row=by_row)

    def node_gradient(
        self, terms: NodeTerms, with_value: bool = False
    ) -> tuple[NodeGradient, Tensor]:
        workspace = self.workspace
        batch, slots, nodes = terms.factors.shape
        sides = terms.sides[0], terms.sides[-1]
        weights = terms.weights.new_ones(batch, slots), terms.weights.contiguous()
        factors = [terms.factors[..., side] for side in sides]
        effects = [terms.effects[:, side] for side in sides]
        draw = self._draw(factors, effects, weights, terms, kept=True)
        partners = draw.sides[0].factors, draw.sides[1].factors
        request = Request((draw,), slots, partners, with_value=with_value)
        totals, sums = self._add_up(request, self._deal())

        gradient = workspace.buffer("gradient", (batch, 1 + slots, nodes), terms.factors)
        parts = [workspace.parts(totals, side, weights[side]) for side in (0, 1)]
        if len(terms.sides) == 1:
            self.kernels.unpack(parts[0] + parts[1], gradient)
        else:
            for side, of_side in zip(sides, parts, strict=True):
                self.kernels.unpack(of_side, gradient[..., side])
        if with_value:
            sums[:, VALUE] += self._whole_log_constant()
        if self.team.size > 1:
            gradient, sums = (self.team.add_up([x])[0] for x in (gradient, sums))
        linear = sums.to(gradient.dtype)
        return NodeGradient(gradient, linear[:, COVARIATES:], linear[:, RHO, None]), sums[:, VALUE]

    @property
    def can_be_replayed(self) -> bool:
        return self.team.size == 1 and (self.tiles is None or self.tiles[0].deck is None)

    def score_products(self, one: Terms, other: Terms | None, weights: Terms) -> list[Tensor]:
        first = self._draw_of(one, kept=True)
        second = first if other is None else self._draw_of(other, kept=False)
        ones = weights.left.new_ones(weights.left.shape[:2])
        left, right = (self.workspace.table(side, ones) for side in weights[:2])
        slots = max(x.left.shape[1] - 2 for x in (one, other) if x is not None)
        first, second = _equally_wide(first, second)
        totals, sums = self._add_up(Request((first, second), slots, (left, right)), self._deal())
        found = []
        for side, like in enumerate(weights[:2]):
            with_margins = like.new_empty(len(like), 1 + like.shape[1], like.shape[2])
            self.kernels.unpack(self.workspace.parts(totals, side, ones), with_margins)
            found.append(with_margins[:, 1:])
        return self.team.add_up([*found, sums[:, COVARIATES:].to(ones.dtype)])

    def evidence(self, terms: Terms) -> Evidence:
        margins = self._margins(terms)

        def log_likelihood(own: Tensor) -> Tensor:
            sums = self.given(own)
            assert sums.by_row is None, "the constants of rows belong to no group"
            totals = margins(sums, 2 if self.likelihood.groups > 1 else 0) + sums._log_constants
            return self.team.add_up([totals])[0]

        def log_kernels(own: Tensor, axis: int) -> Tensor:
            return self.team.add_up([margins(self.given(own), axis)])[0]

        return Evidence(log_likelihood, log_kernels, self.counts)

    def counts(self, axis: int) -> Tensor:
        assert self.own is not None
        part = self.listed if self.tiles is None else self.tiles[1]
        assert part is not None
        counts = part.counts(axis)
        return counts if len(counts) == 1 else counts.repeat_interleave(len(self.own), 0)

    def _margins(self, terms: Terms) -> Callable[["FusedSums", int], Tensor]:
        """At a fixed eta, and on the same tiles."""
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
        """The first three are by side. If it is `kept`, its tables are the workspace's."""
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

    def _add_up(self, request: Request, dealt: Dealt) -> tuple[list[Totals], Tensor]:
        hands, times = dealt
        totals = self.workspace.totals(request.partners[0], cleared=self.listed is None)
        sums = []
        if self.listed is not None:
            cells = self._listed if times is None else self._listed._replace(times=times)
            sums.append(self.kernels.sum_cells(request, cells, self.listed.plan, totals))
        if self.tiles is not None:
            tiling = self.tiles[0]
            law = self._law_of_tiles
            draws = tuple(_shifted(draw, law) for draw in request.draws)
            given = law.cells, tiling.covariates, hands, tiling.plan
            sums.append(self.kernels.sum_tiles(request._replace(draws=draws), *given, totals))
        return totals, torch.cat(sums, 1).sum(1)

    @cached_property
    def _row_factors(self) -> Tensor | None:
        return None if self.by_row is None else _by_batch(self.by_row.factors).contiguous()

    @cached_property
    def _law_of_tiles(self) -> Law:
        assert self.tiles is not None and self.own is not None
        law = self.tiles[1].at(self.own)
        if isinstance(law.cells, Dense):
            return law._replace(cells=law.cells._replace(row_factors=self._row_factors))
        return law

    @cached_property
    def _given(self) -> Given:
        assert self.listed is not None and self.own is not None
        return self.listed.given(self.own)

    @cached_property
    def _listed(self) -> Listed:
        assert self.listed is not None
        return self.listed.at(self._given)._replace(row_factors=self._row_factors)

    @cached_property
    def _log_constants(self) -> Tensor:
        """[B, groups]: this process's share."""
        assert self.own is not None
        chains = len(self.own)
        groups = self.likelihood.groups
        total = self.own.new_zeros(chains * self.datasets, groups, dtype=torch.float64)
        if self.tiles is not None and self.team.rank == 0:
            total += self.tiles[1].log_constants(self._law_of_tiles, self.own)
        if self.listed is not None:
            total += self.listed.log_constants(self._given, chains)
        return total

    def _whole_log_constant(self) -> Tensor:
        """[B]."""
        total = self._log_constants.sum(1)
        if self.by_row is None:
            return total
        return total + (_by_batch(self.by_row.log_constants) * self.counts(1)).sum(1)


def _by_batch(values: Tensor) -> Tensor:
    """From [chains, D, ...] to [B, ...]."""
    return values.transpose(0, 1).flatten(0, 1)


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
