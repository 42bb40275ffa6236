"""All cells taken for zeros, and the stored cells put right.

A stored cell adds its own term, and takes out the zero that it was counted as. That holds for a
sample of the cells too, in which it may have turned up any number of times.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache, cached_property

import torch
from torch import Tensor
from torch.nn.functional import softplus

from torchbsvd.data.observations import cells_of, keys_of, mirrors
from torchbsvd.data.sparse import as_sparse
from torchbsvd.engines.factor.sums.interface import Terms, TorchSums, ZeroSums
from torchbsvd.engines.factor.sums.layouts import CellList
from torchbsvd.engines.factor.sums.pairs import Pairs, pair_law
from torchbsvd.engines.factor.sums.stored import StoredCells, sum_stored_cells
from torchbsvd.engines.specify.problem import Problem
from torchbsvd.families.likelihood import Cells, Evidence, Likelihood


@dataclass(frozen=True)
class ZerosAndStored(TorchSums):
    zeros: ZeroSums
    stored: StoredCells
    borders: tuple[Cells, Cells]
    as_zeros: Pairs | None  # with reciprocity: the stored cells as the sum of zeros has them

    def given(self, own: Tensor) -> "ZerosAndStored":
        return replace(self, stored=self.stored.given(own))

    @cached_property
    def _zero_law(self) -> tuple[Tensor, Tensor, Tensor]:
        assert self.stored.own is not None
        return zero_law(self.stored.likelihood, self.stored.own, self.borders)

    @contextmanager
    def _shifted(self, *draws: Terms | None) -> Iterator[None]:
        """Within this, the effects of the terms hold the shifts. A copy would cost far more."""
        _, rows, columns = self._zero_law
        effects = [x for t in draws if t is not None for x in (t.left[:, 0], t.right[:, 1])]
        before = [x.clone() for x in effects]
        for values, shift in zip(effects, itertools.cycle((rows, columns))):
            values += shift
        yield
        for values, old in zip(effects, before, strict=True):
            values.copy_(old)

    def _scores(self, eta: Tensor, terms: Terms) -> tuple[Sequence[Tensor], Sequence[Tensor]]:
        """Of the stored cells, and of zeros in their place: in eta, and perhaps in rho."""
        stored = self.stored
        if self.as_zeros is not None:
            law = pair_law(eta, stored.rho_at(terms), stored.layout.mirrored)
            return stored.pair_scores(law), self.as_zeros.scores(law)
        weight, shift = stored.likelihood.zero(stored.parameters)
        return [stored.scores(eta, terms)[0]], [(eta + shift).sigmoid_().mul_(-weight)]

    def _zero_density(self, eta: Tensor, terms: Terms) -> Tensor:
        stored = self.stored
        if self.as_zeros is not None:
            return self.as_zeros.log_density(eta, stored.rho_at(terms))
        weight, shift = stored.likelihood.zero(stored.parameters)
        return softplus(eta + shift, threshold=30).mul_(weight).neg_()

    def _draw(self) -> tuple[ZeroSums, Callable[[Tensor, Tensor], Tensor]]:
        """The zeros, and how to take a stored cell's zero out of its own term."""
        zeros = self.zeros.drawn().weighted(self._zero_law[0])
        times = zeros.times_counted(self.stored.cells.row, self.stored.cells.column)
        return zeros, lambda term, zero: term.sub_(zero if times is None else zero.mul_(times))

    def gradient(self, terms: Terms, with_value: bool = False) -> tuple[Terms, Tensor]:
        zeros, without_zero = self._draw()
        stored = self.stored
        layout = self.stored.layout
        with self._shifted(terms):
            gradient, value = zeros.gradient(terms, with_value)
        eta = layout.eta(terms)
        in_eta, *in_rho = map(without_zero, *self._scores(eta, terms))
        layout.products(in_eta, terms, onto=list(gradient[:3]))
        if in_rho:
            gradient.rho.add_(layout.total(in_rho[0], 0), alpha=0.5)
        if with_value:
            density = without_zero(stored.log_density(eta, terms), self._zero_density(eta, terms))
            value = value + layout.total(density, 0)[:, 0]
        return gradient, value

    def score_products(self, one: Terms, other: Terms | None, weights: Terms) -> list[Tensor]:
        zeros, without_zero = self._draw()
        layout = self.stored.layout

        def scores(terms: Terms) -> tuple[Tensor, Tensor]:
            of_values, of_zeros = self._scores(layout.eta(terms), terms)
            return of_values[0], of_zeros[0]

        with self._shifted(one, other):
            products = zeros.score_products(one, other, weights)
        first = scores(one)
        both = map(Tensor.mul, first, first if other is None else scores(other))
        return layout.products(without_zero(*both), weights, 2, products)

    def evidence(self, terms: Terms) -> Evidence:
        eta = self.stored.layout.eta(terms)
        # At the first use, which is where the released versions drew them from the stream.
        drawn = cache(self._draw)

        def log_likelihood(own: Tensor) -> Tensor:
            zeros, without_zero = drawn()
            sums = self.given(own)
            with sums._shifted(terms):
                columns = zeros.column_totals(terms) * sums._zero_law[0]
            density = without_zero(
                sums.stored.log_density(eta, terms), sums._zero_density(eta, terms)
            )
            groups = sums.stored.by_group(density)
            return groups - columns.view(*groups.shape, -1).sum(2)

        return Evidence(log_likelihood)


def sum_zeros_and_stored(problem: Problem, zeros: ZeroSums, covariates: Tensor) -> ZerosAndStored:
    data = as_sparse(problem.data)
    cells, y = listed_cells(problem)
    layout = CellList(data.shape, cells, covariates)
    as_zeros = None
    if problem.reciprocity:
        seen = (~data.hides(cells)).to(problem.dtype)
        as_zeros = Pairs(0 * seen, seen, layout)
    return ZerosAndStored(
        zeros, sum_stored_cells(problem, layout, y), borders_of(problem), as_zeros
    )


def borders_of(problem: Problem) -> tuple[Cells, Cells]:
    """Zeros in the first column and in the first row. The law of every zero follows from theirs."""
    data = problem.data

    def border(rows: int, columns: int) -> Cells:
        dataset, i, j = (
            torch.arange(k, device=data.device) for k in (data.datasets, rows, columns)
        )
        index = dataset[:, None], i[None], j[None]
        zero = torch.zeros(data.datasets, rows * columns, dtype=problem.dtype, device=data.device)
        size = zero + 1 if data.size is None else data.size[index].to(zero)
        return Cells(*index, zero, size)

    return border(data.shape[1], 1), border(1, data.shape[2])


def zero_law(
    likelihood: Likelihood, own: Tensor, borders: tuple[Cells, Cells]
) -> tuple[Tensor, Tensor, Tensor]:
    """The weights of the columns, and the shifts of the rows and of the columns: [B, nodes]."""
    (_, rows), (weights, columns) = (
        [
            x.expand(len(own), *cells.y.shape).transpose(0, 1).flatten(0, 1)
            for x in likelihood.zero(likelihood.at(own, cells))
        ]
        for cells in borders
    )
    return weights, rows - rows[:, :1], columns


def listed_cells(problem: Problem) -> tuple[Tensor, Tensor]:
    """The stored cells and their values: an undirected pair once, a reciprocal one both ways."""
    data = problem.data
    cells, y = problem.data.coordinates()
    if problem.undirected:
        once = cells[:, 1] <= cells[:, 2]
        return cells[once], y[once]
    if problem.couples_mirrors:
        keys = torch.cat([keys_of(x, data.shape) for x in (cells, mirrors(cells))])
        cells = cells_of(keys.unique(), data.shape)
        y = data.at(cells)
    return cells, y
