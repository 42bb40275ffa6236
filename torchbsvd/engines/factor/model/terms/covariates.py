"""The intercept, and the covariates of nodes and of cells."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchbsvd.engines.factor.model.priors.scalars import Normal
from torchbsvd.engines.factor.model.state import Block, Kind, State
from torchbsvd.engines.factor.model.terms.interface import Information, Term
from torchbsvd.engines.factor.model.units import squared_level
from torchbsvd.engines.factor.sums.interface import NodeGradient, NodeTerms
from torchbsvd.engines.linear.design import Design
from torchbsvd.engines.linear.standardise import make_design
from torchbsvd.engines.linear.units import Units
from torchbsvd.engines.specify.problem import Problem
from torchbsvd.numerics.stiefel import identity


@dataclass(frozen=True)
class Covariates(Term):
    of_nodes: Tensor  # [outer, N]: what the intercept and node covariates add to each effect
    precision: Tensor  # [B, P]: of their coefficients, and then of those of the cells' covariates
    tie: Tensor  # as `tied_design` has it
    collinear: int  # how many of them may point the same way

    def block(self) -> Block:
        return Block("beta", Kind.LINEAR, Normal(self.precision), torch.ones_like(self.precision))

    def add(self, eta: NodeTerms, blocks: Mapping[str, Tensor]) -> NodeTerms:
        outer, cells = blocks["beta"].tensor_split([self.of_nodes.shape[0]], 1)
        return eta._replace(effects=torch.addmm(eta.effects, outer, self.of_nodes), cells=cells)

    def of_some(self, nodes: Tensor) -> Term:
        return replace(self, of_nodes=self.of_nodes[:, nodes])

    def pull_back(self, gradient: NodeGradient) -> list[Tensor]:
        return [gradient.nodes[:, 0] @ self.of_nodes.T, gradient.cells]

    def mass(self, information: Information) -> Tensor:
        outer = information.nodes[:, 0] @ self.of_nodes.T.square()
        each = torch.cat([outer, information.cells], 1)
        # Heavy enough that collinear covariates cannot shorten the step of everything else.
        return 2 * self.collinear * each + self.precision

    def kept(self, state: State) -> dict[str, Tensor]:
        return {"beta": state["beta"] @ self.tie.T}

    def restored(self, kept: Mapping[str, Tensor]) -> dict[str, Tensor]:
        return {"beta": kept["beta"] @ (self.tie / self.tie.sum(0))}


def make_covariates(
    problem: Problem, units: Units, design: Design, tie: Tensor, chains: int
) -> Covariates:
    by_row = 1 + (design.outer // 2 if problem.undirected else len(problem.row_covariates))
    of_nodes = design.left[0, :by_row].clone()
    if problem.undirected:
        # A cell has the effects of both of its ends.
        of_nodes[:1] /= 2
    else:
        of_nodes = torch.block_diag(of_nodes, design.right[0, by_row:])
    precision = design.prior_precision[: problem.fits].to(tie) @ tie / tie.sum(0)
    precision[:, :1] /= 1 + squared_level(problem, units)[:, None]
    uncorrelated = problem.layers.cell_lags if problem.layers else 0
    collinear = tie.shape[1] - max(0, uncorrelated - 1)
    return Covariates(of_nodes, precision.repeat_interleave(chains, 0), tie, collinear)


def tied_design(problem: Problem, units: Units) -> tuple[Design, Tensor]:
    """The design, and [its coefficients, P] from the free ones to its own.

    In an undirected network a node's covariate counts at both ends, with one coefficient.
    """
    if not problem.undirected or not problem.coefficient_names:
        design = make_design(problem, units, problem.dtype)
        return design, identity(design.count, design.left)
    table = max(problem.row_covariates, problem.column_covariates, key=len)
    at_both_ends = replace(problem, row_covariates=table, column_covariates=table)
    design = make_design(at_both_ends, units, problem.dtype)
    tied = len(table)
    free = design.count - tied
    source = [*range(1 + tied), *range(1, free)]
    shown = [0, *range(1, 1 + len(problem.row_covariates) + len(problem.column_covariates))]
    shown += range(1 + 2 * tied, free + tied)
    return replace(design, to_user=design.to_user[:, shown]), identity(free, design.left)[source]
