"""The lines that a problem puts into the tables."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbsvd.engines.factor.model.features import Regression
from torchbsvd.engines.factor.model.model import Model
from torchbsvd.engines.factor.model.priors import Fixed, InverseGamma, RandomWalk, VarianceBySide
from torchbsvd.engines.factor.model.rows import Rows, Slots, sides_of
from torchbsvd.engines.factor.model.terms import Enters, Grid, Term, Whitening
from torchbsvd.engines.factor.model.traits import Traits
from torchbsvd.engines.factor.model.units import for_each_matrix, squared_level
from torchbsvd.engines.linear.design import Design
from torchbsvd.engines.linear.standardise import LINK_SCALE_VARIANCE, WIDE_VARIANCE, make_design
from torchbsvd.engines.linear.units import Units
from torchbsvd.engines.specify.problem import Problem
from torchbsvd.numerics.stiefel import identity

RHO_VARIANCE = 9.0
INTERCEPT_VARIANCE = 9.0  # of a layer's
INTERCEPT_STEPS = InverseGamma(4.0, 0.05)
WEIGHT_STEPS = InverseGamma(4.0, 0.02)


class Covariates(NamedTuple):
    """In an undirected network a node's covariate counts at both ends, with one coefficient."""

    design: Design
    tie: Tensor  # [the design's coefficients, the free ones]

    @classmethod
    def of(cls, problem: Problem, units: Units) -> "Covariates":
        units = for_each_matrix(units, problem)
        if not problem.undirected or not problem.coefficient_names:
            design = make_design(problem, units, problem.dtype)
            return cls(design, identity(design.count, design.left))
        table = max(problem.row_covariates, problem.column_covariates, key=len)
        at_both_ends = replace(problem, row_covariates=table, column_covariates=table)
        design = make_design(at_both_ends, units, problem.dtype)
        tied = len(table)
        free = design.count - tied
        source = [*range(1 + tied), *range(1, free)]
        shown = [0, *range(1, 1 + len(problem.row_covariates) + len(problem.column_covariates))]
        shown += range(1 + 2 * tied, free + tied)
        design = replace(design, to_user=design.to_user[:, shown])
        return cls(design, identity(free, design.left)[source])

    def beta(self, values: dict[str, Tensor]) -> Tensor:
        """The design's coefficients, from the values of the first two terms."""
        return torch.cat([values["node_slopes"], values["cell_slopes"]], -1) @ self.tie.T

    def values(self, beta: Tensor) -> dict[str, Tensor]:
        """The inverse of `beta`."""
        free = beta @ (self.tie / self.tie.sum(0))
        of_nodes, of_cells = free.tensor_split([free.shape[-1] - self.design.cells.shape[1]], -1)
        return {"node_slopes": of_nodes, "cell_slopes": of_cells}


def grid_of(problem: Problem) -> Grid:
    return (1, 1) if problem.layers is None else problem.layers.shape


def make_model(problem: Problem, units: Units, covariates: Covariates, chains: int) -> Model:
    """It has only its fixed slots yet."""
    edge = covariates.tie.new_ones(problem.fits * chains, 1)
    rows = make_rows(problem, Slots(edge.repeat(1, len(problem.slope_names)), edge))
    terms = [*common_terms(problem, units, covariates, chains), *part_terms(problem, rows)]
    by_sides = {
        (0, 1) if problem.has_two_roles else (0,): problem.row_features,
        (1,): problem.column_features,
    }
    regressions = [Regression.of(x, sides, edge) for sides, x in by_sides.items() if x is not None]
    traits = covariates.design.right[0, 1 + rows.fixed :]
    has_traits = rows.fixed and len(traits)
    parts = grid_of(problem), tuple(regressions), Traits.of(traits) if has_traits else None
    return Model(rows, tuple(terms), *parts)


def make_rows(problem: Problem, slots: Slots) -> Rows:
    _, m, n = problem.data.shape
    has_effects = tuple(problem.effects in (side, "both") for side in ("rows", "columns"))
    sides = 1 if problem.undirected else 2
    roles = problem.has_two_roles, problem.couples_mirrors
    return Rows((m, n), has_effects[:sides], slots, *roles, fixed=len(problem.slope_names))


def common_terms(problem: Problem, units: Units, covariates: Covariates, chains: int) -> list[Term]:
    """All parts share them. The intercept is the first of the nodes' slopes."""
    design, tie = covariates
    by_row = 1 + (design.outer // 2 if problem.undirected else len(problem.row_covariates))
    lines = design.left[0, :by_row].clone()
    if problem.undirected:
        # A cell has the offsets of both of its ends.
        lines[:1] /= 2
    else:
        lines = torch.block_diag(lines, design.right[0, by_row:])
    precision = design.prior_precision[: problem.fits].to(tie) @ tie / tie.sum(0)
    precision[:, :1] /= 1 + squared_level(problem, units)[:, None]
    of_nodes, of_cells = precision.repeat_interleave(chains, 0).tensor_split([len(lines)], 1)
    uncorrelated = problem.layers.cell_lags if problem.layers else 0
    heaviness = 2 * (tie.shape[1] - max(0, uncorrelated - 1))

    def term(name: str, enters: Enters, precision: Tensor, design: Tensor | None) -> Term:
        free = torch.ones_like(precision[:1])
        return Term(name, enters, Fixed(precision), free, design=design, heaviness=heaviness)

    return [
        term("node_slopes", Enters.DESIGN, of_nodes, lines[:, None]),
        term("cell_slopes", Enters.SLOPES, of_cells, None),
    ]


def part_terms(problem: Problem, rows: Rows) -> list[Term]:
    """What each layer and step has of its own. A plain matrix has at most rho."""
    one = rows.slots.edge.new_ones(1, 1)
    layers, steps = grid = grid_of(problem)
    terms = []
    if problem.layers is not None:
        first_steps = 1 + problem.layers.has_lags
        line = pad(one.repeat(1, rows.shape[0]), (0, rows.node_count - rows.shape[0]))
        ends = 1 + rows.undirected
        walk = RandomWalk(first_steps, INTERCEPT_STEPS, INTERCEPT_VARIANCE)
        given = Enters.DESIGN, walk, one, grid, line[None] / ends
        terms.append(Term("layer_intercepts", *given, heaviness=4 * ends))
        weights = Enters.WEIGHTS, RandomWalk(first_steps, WEIGHT_STEPS), rows.slots.sign.abs()
        terms.append(Term("layer_weights", *weights, grid, stretches=False, heaviness=4))
    # Their variance is fixed during a trajectory, and would hold a stretch of eta back.
    effects = Enters.NODES, VarianceBySide(rows.sides), rows.by_node(rows.free[:1, :1])[:, 0]
    if any(rows.has_effects) and layers > 1:
        terms.append(Term("layer_effects", *effects, (layers, 1), stretches=False, heaviness=2))
    if any(rows.has_effects) and steps > 1:
        terms.append(Term("step_effects", *effects, grid, stretches=False, heaviness=2))
    terms += _changing_covariates(problem, rows)
    if problem.reciprocity:
        # Kinds of tie differ widely in how often they are returned.
        prior = Fixed(one / RHO_VARIANCE)
        terms.append(Term("rho", Enters.RHO, prior, one, (layers, 1), heaviness=2))
    return terms


def _changing_covariates(problem: Problem, rows: Rows) -> list[Term]:
    if problem.layers is None or (given := problem.layers.node_covariates) is None:
        return []
    whitening = Whitening.of(given, _entries(problem), rows.sides)
    free = given.new_ones(1, len(given))
    prior = Fixed(free / (LINK_SCALE_VARIANCE if problem.family.discrete else WIDE_VARIANCE))
    design = whitening.applied(given)
    return [
        Term("layer_slopes", Enters.DESIGN, prior, free, (1, 1), design, whitening, heaviness=4)
    ]


def _entries(problem: Problem) -> Tensor:
    """[parts, N]: the listed cells of each row and column, and one more."""
    data = problem.data
    cells, y = data.coordinates()
    cells = cells[~y.isnan()]
    counts = []
    for axis in range(1, 1 + len(sides_of(data.shape, problem.undirected))):
        places = cells[:, 0] * data.shape[axis] + cells[:, axis]
        counts.append(places.bincount(minlength=data.datasets * data.shape[axis]))
    return (torch.cat([x.view(data.datasets, -1) for x in counts], 1) + 1).to(problem.dtype)
