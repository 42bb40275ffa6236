"""An unbiased estimate of the sum over zeros, from random tiles. It costs nodes plus edges.

A node has more copies in them if it has many ties; `kernels/dealing.py` has the method.
The tiles are drawn anew for every use: a model would learn fixed ones.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

from torchbsvd.data.sparse import as_sparse
from torchbsvd.engines.factor import rules
from torchbsvd.engines.factor.kernels.dealing import deal, times_counted
from torchbsvd.engines.factor.kernels.interface import Deck, Hand
from torchbsvd.engines.factor.sums.interface import Terms, ZeroSums
from torchbsvd.engines.specify.problem import Problem
from torchbsvd.numerics.ordered_sums import add_at
from torchbsvd.numerics.random import Random
from torchbsvd.numerics.team import Team


class Chunk(NamedTuple):
    """Some tiles. Their tensors are [halves, B, tiles, height, width]."""

    nodes: tuple[Tensor, Tensor]
    shares: tuple[Tensor, Tensor]


@dataclass(frozen=True)
class SampledZeros(ZeroSums):
    deck: Deck
    halves: int  # two with reciprocity, of which the second holds the mirrors
    pattern: Tensor | None  # [B, period, period]: 1 where a cell is held out
    rng: Random
    team: Team
    buffers: dict[str, Tensor]  # fresh tensors of this size would cost more than their use
    dealer: Callable[[Deck, Random], tuple[Hand, ...]] = field(default_factory=lambda: deal)
    hands: tuple[Hand, ...] = ()
    weights: Tensor | None = None

    def drawn(self) -> "SampledZeros":
        return replace(self, hands=self.dealer(self.deck, self.rng))

    def weighted(self, by_column: Tensor) -> "SampledZeros":
        return replace(self, weights=by_column)

    def times_counted(self, rows: Tensor, columns: Tensor) -> Tensor:
        times = times_counted(self.deck, self.hands, rows, columns)
        # With reciprocity each listed cell already carries only half of its pair, a loop too.
        return times.mul_(1 + (rows == columns)) if self.halves == 2 else times

    def gradient(self, terms: Terms, with_value: bool = False) -> tuple[Terms, Tensor]:
        value = torch.zeros_like(terms.rho[:, 0], dtype=torch.float64)
        totals = self._totals(terms)
        in_rho = torch.zeros_like(value)
        for chunk in self._chunks(len(value)):
            sides = self._sides(terms, chunk)
            excess = self._excess(chunk, sides, terms.rho, in_rho, value if with_value else None)
            self._add_products(totals, chunk, excess, sides, -1)
        left, right = (x.mT for x in totals)
        return Terms(left, right, torch.zeros_like(terms.cells), in_rho[:, None].to(left)), value

    def score_products(self, one: Terms, other: Terms | None, weights: Terms) -> list[Tensor]:
        totals = [x.new_zeros(x.mT.shape) for x in weights[:2]]
        draws = [_by_node(x) for x in (one, other) if x is not None]
        weights = _by_node(weights)
        for chunk in self._chunks(len(one.rho)):
            each = [self._excess(chunk, self._sides(x, chunk), x.rho, None, None) for x in draws]
            product = each[0].mul_(each[-1]).mul_(self._column_weights(chunk)[:, :, None])
            self._add_products(totals, chunk, product, self._sides(weights, chunk), 1)
        return [totals[0].mT, totals[1].mT, torch.zeros_like(one.cells)]

    def column_totals(self, terms: Terms) -> Tensor:
        totals = torch.zeros_like(terms.right[:, 0], dtype=torch.float64)
        terms = _by_node(terms)
        for chunk in self._chunks(len(totals)):
            left, right = self._sides(terms, chunk)
            values = softplus(left @ right.mT, threshold=30)[0]
            hidden = self._hidden(chunk)
            values = values if hidden is None else values.mul_(1 - hidden[0])
            sums = (chunk.shares[0][:, None] @ values)[:, :, 0] * chunk.shares[1]
            add_at(totals, 1, chunk.nodes[1].flatten(), sums.flatten(1).double())
        return totals

    def _totals(self, terms: Terms) -> list[Tensor]:
        """Zeros [B, nodes, K], which the next gradient overwrites."""
        for name, side in zip(("left", "right"), terms, strict=False):
            if name not in self.buffers or self.buffers[name].shape != side.mT.shape:
                self.buffers[name] = side.new_empty(side.mT.shape)
        return [self.buffers[name].zero_() for name in ("left", "right")]

    def _chunks(self, batch: int) -> Iterator[Chunk]:
        rows, columns = self.hands
        step = max(
            1,
            rules.sampled_cells_at_once(self.rng.device)
            // (self.halves * batch * math.prod(self.deck.sizes)),
        )
        scaled = rows.share * (self.deck.tiles / (1 + self.deck.paired))
        for first in range(step * self.team.rank, self.deck.tiles, step * self.team.size):
            part = slice(first, first + step)
            yield Chunk(
                (rows.nodes[part], columns.nodes[part]), (scaled[part], columns.share[part])
            )

    def _sides(self, terms: Terms, chunk: Chunk) -> tuple[Tensor, Tensor]:
        """[halves, B, tiles, nodes, K], of the rows and of the columns."""
        sides = []
        for nodes, tables in zip(chunk.nodes, (terms[:2], terms[1::-1]), strict=True):
            parts = [x.mT.index_select(1, nodes.flatten()) for x in tables[: self.halves]]
            whole = torch.stack(parts) if self.halves == 2 else parts[0][None]
            sides.append(whole.unflatten(2, nodes.shape))
        return sides[0], sides[1]

    def _hidden(self, chunk: Chunk) -> Tensor | None:
        if self.pattern is None:
            return None
        rows, columns = (nodes % self.pattern.shape[1] for nodes in chunk.nodes)
        lines = torch.stack([x[:, rows] for x in (self.pattern, self.pattern.mT)[: self.halves]])
        return lines.gather(4, columns[:, None].expand(*lines.shape[:4], -1))

    def _column_weights(self, chunk: Chunk) -> Tensor:
        assert self.weights is not None
        return self.weights[:, chunk.nodes[1]]

    def _excess(
        self,
        chunk: Chunk,
        sides: tuple[Tensor, Tensor],
        rho: Tensor,
        in_rho: Tensor | None,
        value: Tensor | None,
    ) -> Tensor:
        """E[y] - E[y | what is seen], without weights. It adds to the two sums that are given."""

        def total(values: Tensor) -> Tensor:
            columns = chunk.shares[1] * self._column_weights(chunk)
            return ((chunk.shares[0][:, None] @ values)[..., 0, :] * columns).sum((-2, -1))

        eta = sides[0] @ sides[1].mT
        hidden = self._hidden(chunk)
        if value is not None:
            normaliser = softplus(eta, threshold=30)
            value -= total(normaliser if hidden is None else normaliser.mul_(1 - hidden)).sum(0)
        probability = eta.sigmoid_()
        if self.halves == 1:
            return (
                probability
                if hidden is None
                else probability.addcmul_(probability, hidden, value=-1)
            )

        # As in the exact sum. A pair that is hidden both ways says nothing.
        both = probability[0] * probability[1]
        gain = rho.expm1()[..., None, None]
        if hidden is not None:
            both.addcmul_(both, hidden[0] * hidden[1], value=-1)
        one = probability.new_ones(())
        if value is not None:
            value -= total((both * gain).log1p_())
        both.div_(torch.addcmul(one, both, gain))
        if in_rho is not None:
            in_rho -= total(both) * rho[:, 0].exp()
        if hidden is None:
            return probability.lerp_(one, both.mul_(gain))
        return probability.lerp(one, both.mul_(gain)).addcmul_(probability, hidden, value=-1)

    def _add_products(
        self,
        totals: list[Tensor],
        chunk: Chunk,
        matrices: Tensor,
        sides: tuple[Tensor, Tensor],
        sign: int,
    ) -> None:
        """It overwrites the sides. The weights factorise, so they go on those and not on tiles."""
        rows = chunk.shares[0][..., None] * sign
        columns = (chunk.shares[1] * self._column_weights(chunk))[..., None]
        by_row = (matrices @ sides[1].mul_(columns)).mul_(rows)
        by_column = (matrices.mT @ sides[0].mul_(rows)).mul_(columns)
        for nodes, found, tables in zip(
            chunk.nodes, (by_row, by_column), (totals, totals[::-1]), strict=True
        ):
            for half, table in zip(found, tables, strict=False):
                for chain, values in zip(table, half, strict=True):
                    add_at(chain, 0, nodes.flatten(), values.flatten(0, 1))


def _by_node(terms: Terms) -> Terms:
    """With the terms of a node side by side in memory."""
    return terms._replace(left=terms.left.mT.contiguous().mT, right=terms.right.mT.contiguous().mT)


def make_deck(problem: Problem) -> Deck:
    data = as_sparse(problem.data)
    paired = problem.undirected or problem.reciprocity
    cells, y = data.coordinates()
    ends = cells[~y.isnan()]
    degrees = [ends[:, k].bincount(minlength=data.shape[k]) / data.datasets for k in (1, 2)]
    if paired:
        degrees = [(degrees[0] + degrees[1]) / 2] * 2
    side, ties_a_copy = rules.sampled_tile(problem)
    wanted = [(x / x.mean().clamp(1, ties_a_copy)).ceil().clamp(min=1) for x in degrees]
    tiles = math.ceil(max(float(x.sum()) for x in wanted) / side)
    rows, columns = (x.clamp(max=tiles).int() for x in wanted)
    height, width = (math.ceil(int(x.sum()) / tiles) for x in (rows, columns))
    return Deck((rows, columns), tiles, (height, width), paired)


def sample_zeros(problem: Problem, chains: int, rng: Random, team: Team) -> SampledZeros:
    pattern = as_sparse(problem.data).pattern
    pattern = None if pattern is None else pattern.to(problem.dtype).repeat_interleave(chains, 0)
    return SampledZeros(make_deck(problem), 1 + problem.reciprocity, pattern, rng, team, {})
