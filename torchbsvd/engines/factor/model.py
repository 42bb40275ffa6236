"""The factor engine's parameters, and how eta follows from them.

    eta_ij = beta'x_ij + a_i + b_j + sum_k sign_k p_ik q_jk

In an undirected network q = p and b = a. Elsewhere every sign is 1. An unused slot has sign 0.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbsvd.data.observations import Observations
from torchbsvd.engines import choose
from torchbsvd.engines.factor.kernels.interface import NodeKernels
from torchbsvd.engines.factor.sums.all_cells import mutual_pairs
from torchbsvd.engines.factor.sums.interface import CellSums, NodeGradient, NodeTerms, Terms
from torchbsvd.engines.linear.design import Design
from torchbsvd.engines.linear.standardise import make_design
from torchbsvd.engines.linear.units import Units, users_units
from torchbsvd.engines.problem import Problem
from torchbsvd.numerics.stiefel import identity


class Point(NamedTuple):
    """The state of every chain, or anything of its shape."""

    nodes: Tensor  # [B, 1 + S, N]: effects, then factors; of the rows, then of any columns
    beta: Tensor  # [B, P]
    rho: Tensor  # [B, 1]
    log_effect_variance: Tensor  # [B, sides]
    height: Tensor  # [B, S]: a slot's variance is its floor times exp(|height|)
    alignment: Tensor  # [B, 1 + S]: atanh of the correlation between the two roles of a node


@dataclass(frozen=True)
class Slots:
    """What warm-up learns of the target. The chains of a data set share it."""

    sign: Tensor  # [B, S]
    edge: Tensor  # [B, 1]: the variance of a component that the data can just see

    def log_variance(self, height: Tensor) -> Tensor:
        return (choose.FLOOR_IN_EDGES * self.edge).log() + height.abs()


@dataclass(frozen=True)
class FactorPrior:
    slot_tail: float = 2.0  # P(variance > t floors) = t^-slot_tail
    effect_df: float = 2.0  # as in `Prior`
    effect_variance: float = 0.5
    alignment_shape: float = 2.0  # (1 + correlation) / 2 ~ Beta(shape, shape)
    rho_variance: float = 9.0
    noise_df: float = 2.0  # of measurements, in working units
    noise_variance: float = 0.05


@dataclass(frozen=True)
class FactorModel:
    shape: tuple[int, int]
    sides: tuple[slice, ...]  # of the nodes: rows and columns, or just one if undirected
    has_effects: tuple[bool, ...]  # by side
    two_roles: bool  # rows and columns are the same nodes, in a directed network
    reciprocity: bool
    node_design: Tensor  # [outer, N]: what the intercept and node covariates add to each effect
    beta_precision: Tensor  # [B, P]: of those coefficients, and then of the cells' covariates
    sums: CellSums
    mutual: Tensor  # [B, 1]: the pairs that are tied both ways, with reciprocity
    counts: Tensor  # [sides]: of the nodes
    kernels: NodeKernels
    prior: FactorPrior = FactorPrior()

    @property
    def undirected(self) -> bool:
        return len(self.sides) == 1

    def line(self, slots: Slots) -> Tensor:
        """[B, 1]: the singular value above which a component counts."""
        in_edges = choose.line_in_edges(self.sides[-1].stop)
        return in_edges * slots.edge * math.sqrt(math.prod(self.shape))

    def free(self, slots: Slots) -> list[Tensor]:
        """For each side [B, 1 + S, 1]: 1 where its effects or a slot are in the model."""
        used = slots.sign.abs()
        return [pad(used, (1, 0), value=float(present))[..., None] for present in self.has_effects]

    def free_alignments(self, slots: Slots) -> Tensor:
        """[B, 1 + S]. Without rho, the roles' correlations would use every slot to imitate it."""
        of_slots = slots.sign.abs() * self.reciprocity
        return pad(of_slots, (1, 0), value=float(all(self.has_effects))) * self.two_roles

    @property
    def ends(self) -> tuple[int, ...]:
        return tuple(side.stop for side in self.sides)

    def node_terms(self, point: Point, sign: Tensor) -> NodeTerms:
        outer = len(self.node_design)
        effects = torch.addmm(point.nodes[:, 0], point.beta[:, :outer], self.node_design)
        factors = point.nodes[:, 1:]
        return NodeTerms(effects, factors, sign, point.beta[:, outer:], point.rho, self.sides)

    def terms(self, point: Point, sign: Tensor) -> Terms:
        return self.node_terms(point, sign).as_terms()

    def linear_gradient(self, gradient: NodeGradient) -> Tensor:
        """[B, P + 1]: the likelihood's, in beta and rho."""
        outer = gradient.nodes[:, 0] @ self.node_design.T
        return torch.cat([outer, gradient.cells, gradient.rho], 1)


def tied_design(problem: Problem, units: Units) -> tuple[Design, Tensor]:
    """The design, and [its coefficients, P] from the free ones to its own.

    In an undirected network a node's covariate counts at both ends, with one coefficient.
    """
    if not problem.undirected or not problem.coefficient_names:
        design = make_design(problem, units, problem.dtype)
        return design, identity(design.gram.shape[1], design.left)
    table = max(problem.row_covariates, problem.column_covariates, key=len)
    design = make_design(
        replace(problem, row_covariates=table, column_covariates=table), units, problem.dtype
    )
    nodes, free = len(table), design.gram.shape[1] - len(table)
    source = [*range(1 + nodes), *range(1, free)]
    shown = [0, *range(1, 1 + len(problem.row_covariates) + len(problem.column_covariates))]
    shown += range(1 + 2 * nodes, free + nodes)
    return replace(design, to_user=design.to_user[:, shown]), identity(free, design.left)[source]


def factor_units(problem: Problem) -> Units:
    """Measurements are divided by their sd, or without an intercept by their root mean square."""
    units = users_units(problem)
    if not problem.family.conjugate:
        return units
    mean, variance = _moments(problem.data)
    unit = (variance if problem.coefficient_names else variance + mean.square()).sqrt()
    return replace(
        units, unit=torch.where(unit > 1e-10 * mean.abs(), unit, mean.abs().clamp(min=1))
    )


def _moments(data: Observations) -> tuple[Tensor, Tensor]:
    """The mean and the variance [D] of the cells that are seen."""
    (cells, y), count = data.coordinates(), data.seen_counts
    dataset, y = cells[~y.isnan(), 0], y[~y.isnan()].double()
    total = partial(y.new_zeros(data.datasets).index_add, 0, dataset)
    mean = total(y) / count
    of_zeros = (count - total(torch.ones_like(y))) * mean.square()
    return mean, (total((y - mean[dataset]).square()) + of_zeros) / count


def squared_level(problem: Problem, units: Units) -> Tensor:
    """[D]: how far from zero measurements lie, in working units. For other families it is 0."""
    if not problem.family.conjugate:
        return 0 * units.unit
    return (_moments(problem.data)[0] / units.unit).square()


def make_model(
    problem: Problem,
    units: Units,
    design: Design,
    tie: Tensor,
    chains: int,
    sums: CellSums,
    kernels: NodeKernels,
) -> FactorModel:
    _, m, n = problem.data.shape
    by_row = 1 + (design.outer // 2 if problem.undirected else len(problem.row_covariates))
    node_design, sides = design.left[0, :by_row].clone(), [slice(0, m)]
    if problem.undirected:
        node_design[:1] /= 2
    else:
        node_design = torch.block_diag(node_design, design.right[0, by_row:])
        sides.append(slice(m, m + n))
    precision = design.prior_precision.to(tie) @ tie / tie.sum(0)
    precision[:, :1] /= 1 + squared_level(problem, units)[:, None]
    return FactorModel(
        (m, n),
        tuple(sides),
        (design.has_row_effects, design.has_column_effects)[: len(sides)],
        two_roles=not problem.undirected and (problem.reciprocity or problem.data.is_one_mode),
        reciprocity=problem.reciprocity,
        node_design=node_design,
        beta_precision=precision.repeat_interleave(chains, 0),
        sums=sums,
        mutual=mutual_pairs(problem).repeat_interleave(chains)[:, None],
        counts=tie.new_tensor([side.stop - side.start for side in sides]),
        kernels=kernels,
    )
