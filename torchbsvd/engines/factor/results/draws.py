"""Snapshots of the factor engine, as draws of the model's own eta."""

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from torchbsvd.engines.factor.model.assembly import sides_of
from torchbsvd.engines.factor.model.eta import make_eta
from torchbsvd.engines.factor.model.terms.interface import Term
from torchbsvd.engines.linear.design import Design, Predictor
from torchbsvd.engines.linear.units import Units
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
        design: Design,
        terms: Sequence[Term],
        parts: dict[str, Tensor],
    ) -> None:
        self.terms = terms
        self.nodes = parts["nodes"].to(problem.dtype)
        rows, columns = _by_side(self.nodes, problem)
        views = {"u": rows[:, 1:], "v": columns[:, 1:]}
        views |= {"row_effects": rows[:, 0], "column_effects": columns[:, 0]}
        super().__init__(problem, units, design, parts | views)

    @cached_property
    def predictor(self) -> Predictor:
        blocks = {k: x for term in self.terms for k, x in term.restored(self.parts).items()}
        sides = sides_of(self.problem)
        eta = make_eta(self.nodes[:, 0], self.nodes[:, 1:], self.d, sides, self.terms, blocks)
        left, right, cells, _ = eta.as_terms()
        return Predictor(left, left.new_ones(left.shape[:2]), right, self.design.cells, cells)


def _by_side(nodes: Tensor, problem: Problem) -> tuple[Tensor, Tensor]:
    sides = sides_of(problem)
    return nodes[..., sides[0]], nodes[..., sides[-1]]


def centred(parts: dict[str, Tensor], problem: Problem, design: Design) -> dict[str, Tensor]:
    """The same eta, with the factors' means in the effects and the intercept. It may overwrite."""
    nodes = parts.pop("nodes").to(problem.dtype)
    sign = parts["d"]
    rows, columns = _by_side(nodes, problem)
    row_mean = rows[:, 1:].mean(2) * design.has_column_effects
    column_mean = columns[:, 1:].mean(2) * design.has_row_effects
    sides = [(rows, row_mean, column_mean), (columns, column_mean, row_mean)]
    for side, mean, other_mean in sides[: len(sides_of(problem))]:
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
