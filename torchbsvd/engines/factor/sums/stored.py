"""The exact sum over the cells of a layout, for any family."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial

import torch
from torch import Tensor

from torchbsvd.engines.factor.sums.interface import Terms, TorchSums
from torchbsvd.engines.factor.sums.layouts import Layout
from torchbsvd.engines.factor.sums.pairs import Law, Pairs, pair_law
from torchbsvd.engines.specify.problem import Problem
from torchbsvd.families.likelihood import Cells, Evidence, Given, Likelihood


@dataclass(frozen=True)
class StoredCells(TorchSums):
    layout: Layout
    cells: Cells
    seen: Tensor | None  # 1 or 0, unless all of them are
    likelihood: Likelihood
    pairs: Pairs | None  # with reciprocity
    loops: Tensor | None  # the seen ones among the pairs, if any: they have no mirror
    own: Tensor | None = None  # [chains, D, count]

    def given(self, own: Tensor) -> "StoredCells":
        return replace(self, own=self.layout.by_chain(own))

    @cached_property
    def parameters(self) -> Given:
        assert self.own is not None
        return self.likelihood.at(self.own, self.cells)

    @cached_property
    def _log_constant(self) -> Tensor:
        return self.likelihood.log_constant(self.cells.y, self.parameters)

    def masked(self, values: Tensor) -> Tensor:
        return values if self.seen is None else values.mul_(self.seen)

    def rho_at(self, terms: Terms) -> Tensor:
        return self.layout.by_chain(terms.rho)[:, self.layout.index[0], 0]

    def scores(self, eta: Tensor, terms: Terms) -> tuple[Tensor, Tensor | None]:
        """Of each cell: in eta, and with reciprocity twice that in rho."""
        if self.pairs is None:
            return self.masked(self.likelihood.score(eta, self.cells.y, self.parameters)), None
        return self.pair_scores(pair_law(eta, self.rho_at(terms), self.layout.mirrored))

    def pair_scores(self, law: Law) -> tuple[Tensor, Tensor]:
        assert self.pairs is not None
        in_eta, in_rho = self.pairs.scores(law)
        if self.loops is None:
            return in_eta, in_rho
        alone = self.cells.y - law.eta.sigmoid()
        return torch.where(self.loops, alone, in_eta), in_rho.masked_fill_(self.loops, 0)

    def log_density(self, eta: Tensor, terms: Terms) -> Tensor:
        if self.pairs is None:
            kernel = self.likelihood.log_kernel(eta, self.cells.y, self.parameters)
            return self.masked(self._log_constant + kernel)
        rho = self.rho_at(terms)
        return self.pairs.log_density(eta, rho if self.loops is None else rho * ~self.loops)

    def gradient(self, terms: Terms, with_value: bool = False) -> tuple[Terms, Tensor]:
        eta = self.layout.eta(terms)
        total = partial(self.layout.total, axis=0)
        in_eta, in_rho = self.scores(eta, terms)
        rho = torch.zeros_like(terms.rho) if in_rho is None else total(in_rho).to(eta.dtype) / 2
        value = total(self.log_density(eta, terms)) if with_value else torch.zeros_like(rho)
        left, right, cells = self.layout.products(in_eta, terms)
        return Terms(left, right, cells, rho), value[:, 0]

    def score_products(self, one: Terms, other: Terms | None, weights: Terms) -> list[Tensor]:
        first = self.scores(self.layout.eta(one), one)[0]
        second = first if other is None else self.scores(self.layout.eta(other), other)[0]
        return self.layout.products(first.mul_(second), weights, power=2)

    def by_group(self, values: Tensor) -> Tensor:
        return self.layout.total(values, 2 if self.likelihood.groups > 1 else 0)

    def evidence(self, terms: Terms) -> Evidence:
        eta = self.layout.eta(terms)

        def log_likelihood(own: Tensor) -> Tensor:
            return self.by_group(self.given(own).log_density(eta, terms))

        def log_kernels(own: Tensor, axis: int) -> Tensor:
            kernel = self.likelihood.log_kernel(eta, self.cells.y, self.given(own).parameters)
            return self.layout.total(self.masked(kernel), axis)

        return Evidence(log_likelihood, log_kernels, self.counts)

    def counts(self, axis: int) -> Tensor:
        assert self.own is not None
        seen = self.masked(torch.ones_like(self.cells.y))
        counts = self.layout.total(seen[None], axis)
        return counts if len(counts) == 1 else counts.repeat_interleave(len(self.own), 0)


def cells_in(problem: Problem, layout: Layout, y: Tensor) -> tuple[Cells, Tensor]:
    """The cells, and 1 where they count. `y` is in working units, and NaN where not."""
    size = problem.data.size
    dataset, row, column = layout.index
    if problem.undirected:
        y = y.masked_fill(row > column, math.nan)
    seen = (~y.isnan()).to(problem.dtype)
    y = y.nan_to_num().to(problem.dtype)
    size = y.new_ones(()) if size is None else size[layout.index].to(y)
    return Cells(dataset, row, column, y, size.masked_fill(size == 0, 1.0)), seen


def sum_stored_cells(
    problem: Problem, layout: Layout, y: Tensor, kind: type[StoredCells] = StoredCells
) -> StoredCells:
    cells, seen = cells_in(problem, layout, y)
    _, row, column, y, _ = cells
    pairs = Pairs(y, seen, layout) if problem.reciprocity else None
    loops = (row == column) & (seen > 0)
    some_loops = problem.reciprocity and loops.any()
    mask = None if seen.all() else seen
    return kind(layout, cells, mask, problem.likelihood, pairs, loops if some_loops else None)
