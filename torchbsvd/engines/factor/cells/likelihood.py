"""The log likelihood as a function of eta, on any back end's sum over cells.

A sum finds a number G for each cell, and adds it up by node. G is the score at one draw, the
product of the scores at two, or the log density.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchbsvd.engines.factor.cells.random_tiles import Sample, draw_sample
from torchbsvd.engines.factor.cells.table import CellTable
from torchbsvd.engines.factor.model.terms import Eta
from torchbsvd.families.likelihood import Evidence, Formulas, Given, Likelihood, first_two
from torchbsvd.numerics.ordered_sums import add_at
from torchbsvd.numerics.random import Random


class Law(NamedTuple):
    """What a sum needs of the family's parameters. Its tensors have the chains first."""

    formulas: Formulas
    first: Tensor  # [chains or 1, entries]: what the formulas are given
    second: Tensor
    row_factors: Tensor | None  # [chains, D, m]: of the first
    # log p(0 | eta) = -weight softplus(eta + both shifts), unless that is the law of a tie.
    zero_weights: Tensor | None  # [chains, D, n]
    zero_shifts: Tensor | None  # [chains, D, m + n]


class Request(NamedTuple):
    draws: tuple[Eta, ...]
    # [B, R, N]: what G is multiplied by, with ones in the place of the first row. Without them, G
    # is the log density.
    partners: Tensor | None
    with_value: bool = False
    sample: Sample | None = None  # if the tiles are random


class Totals(NamedTuple):
    # [B, parts, R, N]: G times the partners at the other end. Or for log densities
    # [B, parts, m + n], in float64: G alone, by row and by column.
    products: Tensor
    slopes: Tensor  # [B, covariates]: G times each; for two draws, times its square
    rho: Tensor  # [B, parts, 1]: the gradient in it
    value: Tensor  # [B, parts], in float64: the log kernel, if it was asked for


@dataclass(frozen=True)
class CellLikelihood:
    """It has to be `given` the family's parameters."""

    table: CellTable
    family: Likelihood
    add_up: Callable[[Law, Request], Totals]  # over this process's share of the cells
    rng: Random
    parameters: Tensor | None = None  # [B, parts, count]

    def given(self, parameters: Tensor) -> "CellLikelihood":
        return replace(self, parameters=parameters)

    def gradient(self, eta: Eta, with_value: bool = False) -> Totals:
        totals = self._totals(Request((eta,), eta.nodes, with_value, self._sample()))
        return totals._replace(value=totals.value + self.log_constant) if with_value else totals

    def score_products(self, one: Eta, other: Eta, partners: Tensor) -> Totals:
        return self._totals(Request((one, other), partners, sample=self._sample()))

    def evidence(self, eta: Eta) -> Evidence:
        """It takes each part for a data set of its own: [B * parts, ...]."""
        request = Request((eta,), None, sample=self._sample())
        batch, parts, _ = eta.offsets.shape
        m = self.table.shape[1]

        def margins(likelihood: CellLikelihood, axis: int) -> Tensor:
            found = likelihood._totals(request).products.flatten(0, 1)
            found = found[:, :m] if axis == 1 else found[:, m:]
            return found if axis else found.sum(1, keepdim=True)

        def at(parameters: Tensor) -> CellLikelihood:
            return self.given(parameters.view(batch, parts, -1))

        def log_likelihood(parameters: Tensor) -> Tensor:
            likelihood = at(parameters)
            kernels = margins(likelihood, 2 if self.family.groups > 1 else 0)
            return kernels + likelihood._constants_by_group.flatten(0, 1)

        return Evidence(
            log_likelihood,
            lambda parameters, axis: margins(at(parameters), axis),
            lambda axis: self._by_part(self.table.counts[axis], batch).flatten(0, 1),
            self.mutual_pairs(batch).flatten(0, 1),
        )

    def mutual_pairs(self, batch: int) -> Tensor:
        """[B, parts, 1]."""
        return self._by_part(self.table.pairs[:, None], batch)

    def _by_part(self, values: Tensor, batch: int) -> Tensor:
        """From [D, ...] to [B, parts, ...]."""
        chains = batch * self.table.parts // len(values)
        return by_batch(values.expand(chains, *values.shape), self.table.parts)

    def _sample(self) -> Sample | None:
        zeros = self.table.zeros
        return (
            None if zeros is None or zeros.copies is None else draw_sample(zeros.copies, self.rng)
        )

    def _totals(self, request: Request) -> Totals:
        return Totals(*self.table.team.add_up(self.add_up(self.law, request)))

    @cached_property
    def _by_chain(self) -> tuple[Tensor, Tensor | None]:
        """The parameters [chains, D, count] under which all rows are alike, and their factors."""
        assert self.parameters is not None
        parameters = by_chain(self.parameters, self.table.shape[0])
        return self.family.by_row(parameters) or (parameters, None)

    @cached_property
    def _given(self) -> Given:
        return self.family.at(self._by_chain[0], self.table.entries)

    @cached_property
    def law(self) -> Law:
        table = self.table
        parameters, row_factors = self._by_chain
        first, second = first_two(self._given)
        formulas = self.family.formulas
        if table.halves == 2:
            formulas = self.family.pair_formulas
            correlation = self.family.pair_correlation(parameters)
            second = table.coupled
            if correlation is not None:
                second = second * correlation[:, table.entries.dataset]
        if first.shape != second.shape or first.ndim == 1:
            first, second = torch.broadcast_tensors(*torch.atleast_2d(first, second))
        if table.zeros is None or table.zeros.borders is None:
            return Law(formulas, first, second, row_factors, None, None)
        (_, rows), (weights, columns) = (
            [
                x.expand(len(parameters), *cells.y.shape)
                for x in self.family.zero(self.family.at(parameters, cells))
            ]
            for cells in table.zeros.borders
        )
        shifts = torch.cat([rows - rows[..., :1], columns], 2)
        return Law(formulas, first, second, row_factors, weights, shifts)

    @cached_property
    def _constants_by_group(self) -> Tensor:
        """[B, parts, groups]: what the formulas leave out, where all rows are alike."""
        table = self.table
        chains = len(self._by_chain[0])
        groups = self.family.groups
        each = self.family.log_constant(table.entries.y, self._given)
        each = (each * table.repeats).expand(chains, -1)
        totals = add_at(each.new_zeros(chains, table.shape[0] * groups), 1, table.group, each)
        return by_batch(totals.view(chains, -1, groups), table.parts)

    @cached_property
    def log_constant(self) -> Tensor:
        """[B, parts]."""
        total = self._constants_by_group.sum(2)
        if (row_factors := self._by_chain[1]) is None:
            return total
        of_rows = (row_factors.double().log() * self.table.counts[1]).sum(2) / 2
        return total + by_batch(of_rows, self.table.parts)


def by_chain(values: Tensor, datasets: int) -> Tensor:
    """From [B, parts, ...] to [chains, D, ...]."""
    fits = datasets // values.shape[1]
    return values if fits == 1 else values.unflatten(0, (fits, -1)).transpose(0, 1).flatten(1, 2)


def by_batch(values: Tensor, parts: int) -> Tensor:
    """From [chains, D, ...] to [B, parts, ...]."""
    if values.shape[1] == parts:
        return values
    return values.unflatten(1, (-1, parts)).transpose(0, 1).flatten(0, 1)
