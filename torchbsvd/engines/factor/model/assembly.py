"""The terms and the prior that a problem calls for."""

from torch import Tensor

from torchbsvd.engines.factor.kernels.interface import NodeKernels
from torchbsvd.engines.factor.model.nodes import Nodes, Slots
from torchbsvd.engines.factor.model.priors.features import Regression
from torchbsvd.engines.factor.model.priors.normal_nodes import NormalNodes
from torchbsvd.engines.factor.model.priors.two_roles import TwoRoles
from torchbsvd.engines.factor.model.target import Target, make_target
from torchbsvd.engines.factor.model.terms.covariates import make_covariates
from torchbsvd.engines.factor.model.terms.interface import Term
from torchbsvd.engines.factor.model.terms.reciprocity import Reciprocity
from torchbsvd.engines.factor.sums.all_cells import mutual_pairs
from torchbsvd.engines.factor.sums.interface import CellSums
from torchbsvd.engines.linear.design import Design
from torchbsvd.engines.linear.units import Units
from torchbsvd.engines.specify.problem import Problem


def make_terms(
    problem: Problem, units: Units, design: Design, tie: Tensor, chains: int
) -> tuple[Term, ...]:
    mutual = mutual_pairs(problem)[: problem.fits].repeat_interleave(chains)[:, None]
    covariates = make_covariates(problem, units, design, tie, chains)
    return covariates, Reciprocity(mutual, problem.reciprocity)


def sides_of(problem: Problem) -> tuple[slice, ...]:
    """Where the rows and the columns lie among the nodes."""
    _, m, n = problem.data.shape
    return (slice(0, m),) if problem.undirected else (slice(0, m), slice(m, m + n))


def target_without_slots(
    problem: Problem,
    units: Units,
    design: Design,
    tie: Tensor,
    chains: int,
    sums: CellSums,
    kernels: NodeKernels,
) -> Target:
    _, m, n = problem.data.shape
    terms = make_terms(problem, units, design, tie, chains)
    sides = sides_of(problem)
    edge = tie.new_ones(problem.fits * chains, 1)
    has_effects = (design.has_row_effects, design.has_column_effects)[: len(sides)]
    nodes = Nodes((m, n), sides, has_effects, Slots(edge[:, :0], edge))
    prior = NormalNodes(nodes)
    if problem.has_two_roles:
        prior = TwoRoles(nodes, factors_correlate=problem.couples_mirrors)
    return make_target(terms, prior, sums, kernels, _regressions(problem, tie))


def _regressions(problem: Problem, like: Tensor) -> tuple[Regression, ...]:
    by_sides = {
        (0, 1) if problem.has_two_roles else (0,): problem.row_features,
        (1,): problem.column_features,
    }
    return tuple(Regression.of(x, sides, like) for sides, x in by_sides.items() if x is not None)
