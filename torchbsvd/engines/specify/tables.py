"""The problem of a table whose columns each have a family."""

from dataclasses import replace

import torch

from torchbsvd.data.labelled import Labelled, own_labels
from torchbsvd.data.observations import Observations
from torchbsvd.engines.specify.options import Options
from torchbsvd.engines.specify.problem import Problem
from torchbsvd.engines.specify.ranks import rank_probabilities
from torchbsvd.families.mixed import Variable, variables_of, with_indicators

MOST_COLUMNS = 1000  # the rank needs the eigenvalues of their correlations in every draw


def coded(
    data: Observations, matrix: Labelled, options: Options
) -> tuple[Observations, list[Variable]]:
    names = data.columns or range(data.shape[2])
    if len(set(map(str, names))) < len(names):
        raise ValueError("the columns of a table need names that differ")
    if len(names) > MOST_COLUMNS:
        raise ValueError(_too_wide(len(names)))
    matrix.check_values([])
    values = data.dense().to("cpu", torch.float64, copy=True)
    variables = variables_of(values.numpy(), names, matrix.codings, options.column_families)
    return replace(data, values=values.to(data.device)), variables


def _too_wide(count: int) -> str:
    return (
        f"a table may have {MOST_COLUMNS:,} columns, with each level of a category as one, and "
        f"this has {count:,}; give all columns one family, or leave some out"
    )


def with_variables(problem: Problem, variables: list[Variable], options: Options) -> Problem:
    """Categories become indicators only now, so that a held-out cell hides all of its own."""
    data = problem.data
    if (is_empty := ~data.seen().any(1)).any():
        name = variables[int(is_empty.nonzero()[0, 1])].name
        raise ValueError(f"the column {name!r} has no value to fit; leave it out")
    labels = [label for x in variables for label in x.labels]
    if len(labels) > MOST_COLUMNS:
        raise ValueError(_too_wide(len(labels)))
    held = torch.full_like(data.values, torch.nan)
    held[data.held_cells.unbind(1)] = data.held_values
    held = with_indicators(held, variables)
    is_level = torch.tensor(
        [x.is_category for x in variables for _ in x.labels], device=data.device
    )
    # A category is scored once, at its level.
    cells = (~held.isnan() & ~(is_level & (held == 0))).nonzero()
    data = replace(
        data,
        values=with_indicators(data.values, variables),
        held_cells=cells,
        held_values=held[cells.unbind(1)],
        columns=labels if own_labels(data.columns) or is_level.any() else None,
    )
    _, m, width = data.shape
    return replace(
        problem,
        data=data,
        variables=variables,
        coefficient_names=[],
        column_covariates=problem.column_covariates.new_zeros(0, width),
        cell_covariates=problem.data.values.new_zeros(1, 0, m, width),
        rank_prior=rank_probabilities(options, problem.ranks, min(m - 1, width)),
        scaled_noise=False,
        dtype=options.dtype or torch.float64,
    )
