"""The sum that a problem calls for."""

from dataclasses import replace
from functools import partial
from typing import Any

from torchbsvd.data.sparse import as_sparse
from torchbsvd.data.sparse_covariates import SparseCovariates
from torchbsvd.engines.factor import rules
from torchbsvd.engines.factor.kernels.interface import CellKernels
from torchbsvd.engines.factor.sums.all_cells import sum_all_cells
from torchbsvd.engines.factor.sums.correlated import CorrelatedCells
from torchbsvd.engines.factor.sums.fused.choice import make_fused_sums
from torchbsvd.engines.factor.sums.interface import CellSums, ZeroSums
from torchbsvd.engines.factor.sums.layouts import CellList, Matrix
from torchbsvd.engines.factor.sums.sampled import sample_zeros
from torchbsvd.engines.factor.sums.shared import Shared
from torchbsvd.engines.factor.sums.split import listed_cells, sum_zeros_and_stored
from torchbsvd.engines.factor.sums.stored import StoredCells, sum_stored_cells
from torchbsvd.engines.factor.sums.support import RestAndSupport, apart
from torchbsvd.engines.linear.units import Units
from torchbsvd.engines.specify.problem import Problem
from torchbsvd.numerics.random import Random
from torchbsvd.numerics.team import Team


def make_cell_sums(
    problem: Problem,
    units: Units,
    chains: int,
    covariates: Any,
    rng: Random,
    team: Team,
    kernels: CellKernels | None = None,
) -> CellSums:
    """It still has to be `given` the likelihood's own parameters."""
    data = problem.data
    if isinstance(covariates, SparseCovariates):
        if (rules.sums_a_matrix if kernels is None else rules.fuses_a_matrix)(problem):
            covariates = covariates.dense()
        elif data.absent == 0:
            rest, support = apart(problem, covariates)
            none = covariates.values.new_zeros(data.datasets, 0, *data.shape[1:])
            others = rng, team, kernels
            return RestAndSupport(
                make_cell_sums(rest, units, chains, none, *others),
                make_cell_sums(support, units, chains, covariates, *others),
            )
    if kernels is not None:
        return make_fused_sums(problem, units, covariates, kernels, rng, team)
    stored = partial(
        sum_stored_cells, kind=CorrelatedCells if problem.correlated_pairs else StoredCells
    )
    if rules.sums_a_matrix(problem):
        y = data.dense() / units.unit[:, None, None]
        return stored(problem, Matrix(data.shape, covariates), y)
    if data.absent != 0:
        cells, y = listed_cells(problem)
        layout = CellList(data.shape, cells, covariates)
        return stored(problem, layout, y / units.unit[cells[:, 0]])

    def shared(part: ZeroSums) -> ZeroSums:
        return part if team.size == 1 else Shared(part, team)

    if problem.factor.sampled_zeros:
        zeros = shared(sample_zeros(problem, chains, rng, team))
    elif problem.family.logistic:
        # Ties are simple enough to be marked in the tiles.
        return shared(sum_all_cells(problem, chains, covariates, team))
    else:
        sparse = as_sparse(data)
        empty = replace(sparse, keys=sparse.keys[:0], values=sparse.values[:0], size=None)
        zeros = shared(sum_all_cells(replace(problem, data=empty), chains, covariates, team))
    return sum_zeros_and_stored(problem, zeros, covariates)
