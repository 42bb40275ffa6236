"""Predictions at other values of the covariates."""

from typing import Any

import torch
from torch import Tensor

from torchbsvd.data.covariates import (
    NODE_KEYWORDS,
    NodeCovariates,
    node_covariates,
    other_cell_covariates,
    other_node_covariates,
)
from torchbsvd.data.memory import check_result_size
from torchbsvd.data.observations import EVERY, mirrors
from torchbsvd.engines.linear.standardise import standardised
from torchbsvd.engines.reading.signal import Signal
from torchbsvd.engines.specify.problem import Problem


def prediction_with(signal: Signal, of_cells: Any, of_rows: Any, of_columns: Any) -> Tensor:
    """[D, m, n], over the kept draws. A covariate that is not named keeps its values."""
    problem = signal.problem
    if problem.variables:
        raise ValueError("for a table at other covariates, use new_rows(row_covariates=)")
    in_cells = _change_in_cells(signal, of_cells)
    in_rows, in_columns = _change_in_nodes(problem, of_rows, of_columns)
    draws = signal.draws
    law = signal.law
    beta = draws.beta.unflatten(0, draws.shape).double()
    counts = [len(in_rows), len(in_columns), in_cells.shape[1]]
    slopes = (beta @ signal.design.to_user.mT)[..., 1:].split(counts, 2)
    by_row = slopes[0] @ in_rows.to(beta)
    by_column = slopes[1] @ in_columns.to(beta)
    if problem.undirected:
        by_row = by_column = by_row if len(in_rows) else by_column

    own = None
    if problem.slope_names:
        if in_columns.any():
            raise ValueError("each column has its own slopes, so its traits cannot be changed")
        sds = standardised(problem.row_covariates)[2].to(beta)
        own = draws.parts["column_slopes"].unflatten(0, draws.shape).mT / sds
        own = own * signal.units.unit[:, None, None, None]

    def moved(eta: Tensor, cells: Tensor) -> Tensor:
        dataset, i, j = cells.unbind(1)
        shift = torch.linalg.vecdot(slopes[2][dataset], in_cells[dataset, :, i, j][:, None])
        shift += by_row[dataset, :, i] + by_column[dataset, :, j]
        if own is not None:
            shift += torch.linalg.vecdot(own[dataset, :, j], in_rows.to(own).T[i, None])
        return eta + (shift / signal.units.at(cells)).to(eta.dtype)

    def mean(cells: Tensor, eta: Tensor, parameter: Tensor, *mirror: Tensor) -> Tensor:
        back = [moved(x, mirrors(cells)) for x in mirror]
        return law.mean(cells, moved(eta, cells), parameter, *back).mean(1)

    return draws.over_cells(mean, None, law.uses_mirrors)


def _change_in_cells(signal: Signal, given: Any) -> Tensor:
    """[D, covariates, m, n], in float64."""
    problem = signal.problem
    datasets, m, n = problem.data.shape
    count = problem.cell_covariates.shape[1]
    check_result_size((1 + count, datasets, m, n), signal.design.left, "fewer cells")
    if given is None:
        return signal.design.to_user.new_zeros(()).expand(datasets, count, m, n)
    old = problem.cell_covariates[:, :, EVERY, EVERY]
    new = other_cell_covariates(given, problem.data, old, problem.cell_names)
    return (new - old).expand(datasets, -1, -1, -1)


def _change_in_nodes(problem: Problem, *given: Any) -> list[Tensor]:
    """[covariates, m] and [covariates, n]."""
    data = problem.data
    old = problem.row_covariates, problem.column_covariates
    if problem.undirected:
        # One table serves both ends, under either keyword.
        table = given[1] if given[0] is None else given[0]
        given = (table, None) if len(old[0]) else (None, table)
    changes = [torch.zeros_like(x) for x in old]
    for side, labels in enumerate((data.rows, data.columns)):
        if given[side] is not None:
            keyword = NODE_KEYWORDS[side]
            new = node_covariates(given[side], labels, data.shape[1 + side], keyword, [])
            fitted = NodeCovariates(old[side], problem.node_names[side], problem.first_levels)
            changes[side] = other_node_covariates(new, fitted, keyword) - old[side]
    return changes
