"""Snapshots of the factor engine, as draws of the model's own eta."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import cast

import torch
from torch import Tensor

from torchbsvd.engines.factor.cells.blocks import both_sides
from torchbsvd.engines.factor.model.assembly import Covariates
from torchbsvd.engines.factor.model.rows import sides_of
from torchbsvd.engines.factor.model.terms import Term, make_eta
from torchbsvd.engines.linear.design import Design, Predictor
from torchbsvd.engines.linear.units import Units
from torchbsvd.engines.reading.record import Record
from torchbsvd.engines.reading.signal_draws import SignalDraws
from torchbsvd.engines.specify.problem import Problem
from torchbsvd.numerics.stiefel import eigenpairs, singular_triples

_DRAWS_AT_ONCE = 8
NUMBERS_AT_ONCE = 2**23  # of factors


class FactorDraws(SignalDraws):
    """From snapshots, whose entry "d" has the weight of each slot."""

    law_parameter_name = "rho"

    def __init__(
        self,
        problem: Problem,
        units: Units,
        covariates: Covariates,
        terms: Sequence[Term],
        parts: dict[str, Tensor],
        sides: tuple[slice, ...] | None = None,
    ) -> None:
        self.covariates = covariates
        self.terms = terms
        self.nodes = parts["nodes"].to(problem.dtype)
        self.sides = sides or sides_of(problem.data.shape, problem.undirected)
        rows, columns = (self.nodes[..., self.sides[k]] for k in (0, -1))
        views = {"u": rows[:, 1:], "v": columns[:, 1:]}
        views |= {"row_effects": rows[:, 0], "column_effects": columns[:, 0]}
        if problem.correlated_pairs:
            views["rho"] = cast(Tensor, problem.likelihood.pair_correlation(parts["parameters"]))
        super().__init__(problem, units, covariates.design, parts | views)

    @cached_property
    def predictor(self) -> Predictor:
        values = self.parts | self.covariates.values(self.beta)
        eta = make_eta(self.nodes, self.d, self.terms, values, (1, 1))
        # Each draw is taken for a data set with one chain.
        shape = len(self.d), self.u.shape[2], self.v.shape[2]
        left, right = (side[0].mT.contiguous() for side in both_sides(eta, shape))
        if (slopes := self.parts.get("column_slopes")) is not None:
            design = self.terms[0].design
            assert design is not None
            covariates = design[1 : 1 + slopes.shape[1], 0, : shape[1]].expand(len(left), -1, -1)
            left, right = torch.cat([left, covariates], 1), torch.cat([right, slopes], 1)
        return Predictor(left, left.new_ones(left.shape[:2]), right, self.design.cells, eta.slopes)

    def terms_of_covariates(self, x: Tensor) -> Tensor:
        terms = x.new_zeros(*self.predictor.left.shape[:2], x.shape[1])
        terms[:, 0] = self.beta[:, 1 : 1 + len(x)].to(x) @ x
        if "column_slopes" in self.parts:
            terms[:, -len(x) :] = x
        return terms


class DrawsOfSome(FactorDraws):
    """Of the rows and the columns that some cells have. It serves for those cells alone."""

    def __init__(
        self,
        record: Record,
        covariates: Covariates,
        terms: Sequence[Term],
        parts: dict[str, Tensor],
        cells: Tensor,
        draws_of: Callable[[Tensor], Tensor],
    ) -> None:
        """`parts` are all kept draws without their nodes, some of which `draws_of` gives."""
        problem = record.problem
        self.rows, self.columns = cells[:, 1].unique(), cells[:, 2].unique()
        if problem.undirected or problem.couples_mirrors:
            self.rows = self.columns = cells[:, 1:].unique()
        nodes = self.rows
        sides: tuple[slice, ...] = (slice(0, len(nodes)),)
        if not problem.undirected:
            sides += (slice(len(nodes), None),)
            nodes = torch.cat([nodes, problem.data.shape[1] + self.columns])
        parts = parts | {"nodes": draws_of(nodes)}
        if "column_slopes" in parts:
            parts["column_slopes"] = parts["column_slopes"][..., self.columns]
        terms = [x if x.design is None else replace(x, design=x.design[..., nodes]) for x in terms]
        super().__init__(problem, record.units, covariates, terms, parts, sides)

    def _places(self, rows: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
        row = torch.searchsorted(self.rows, rows.contiguous())
        return row, torch.searchsorted(self.columns, columns.contiguous())


def _by_side(nodes: Tensor, problem: Problem) -> tuple[Tensor, Tensor]:
    sides = sides_of(problem.data.shape, problem.undirected)
    return nodes[..., sides[0]], nodes[..., sides[-1]]


def centred(parts: dict[str, Tensor], problem: Problem, design: Design) -> dict[str, Tensor]:
    """The same eta, with the factors' means in the effects and the intercept. It may overwrite."""
    nodes = parts.pop("nodes").to(problem.dtype)
    sign = parts["d"]
    rows, columns = _by_side(nodes, problem)
    row_mean = rows[:, 1:].mean(2) * design.has_column_effects
    column_mean = columns[:, 1:].mean(2) * design.has_row_effects
    sides = [(rows, row_mean, column_mean), (columns, column_mean, row_mean)]
    for side, mean, other_mean in sides[: len(sides_of(problem.data.shape, problem.undirected))]:
        side[:, 1:] -= mean[..., None]
        side[:, :1] += (other_mean * sign)[:, None] @ side[:, 1:]
    beta = parts["beta"].clone()
    beta[:, :1] += (row_mean * column_mean * sign).sum(1, keepdim=True)
    return parts | {"nodes": nodes, "beta": beta}


def as_components(parts: dict[str, Tensor], problem: Problem) -> dict[str, Tensor]:
    """The same eta, with orthonormal factors. It overwrites them, since they fill much memory."""
    u, v = _by_side(parts["nodes"][:, 1:], problem)
    step = max(1, min(_DRAWS_AT_ONCE, NUMBERS_AT_ONCE // max(1, u[0].numel())))
    chunks = zip(u.split(step), parts["d"].split(step), v.split(step), strict=True)
    d = [_orthonormalise(*chunk, problem.undirected) for chunk in chunks]
    return parts | {"d": torch.cat(d)}


def _orthonormalise(u: Tensor, sign: Tensor, v: Tensor, undirected: bool) -> Tensor:
    used = torch.arange(sign.shape[1], device=sign.device) < sign.abs().sum(1, keepdim=True)
    if undirected:
        d, left = eigenpairs(u.nan_to_num(), sign)
    else:
        left, d, right = singular_triples(u.nan_to_num(), sign, v.nan_to_num())
        v.copy_(right * used[..., None])
    u.copy_(left * used[..., None])
    return d * used
