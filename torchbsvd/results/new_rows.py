"""The cells and the features of rows that were not fitted, checked and matched to each other."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchbsvd.data.covariates import (
    NodeCovariates,
    as_pandas_form,
    node_covariates,
    other_node_covariates,
)
from torchbsvd.data.labelled import Labelled, labels_of, own_labels, places_in
from torchbsvd.data.matching import as_new_rows
from torchbsvd.data.networks import Meaning
from torchbsvd.data.raw_features import read_features
from torchbsvd.engines.linear.standardise import standardised
from torchbsvd.engines.specify.problem import Problem
from torchbsvd.results.tables import rows_of_a_table


def new_rows(
    problem: Problem, Y: Any, features: Any, meaning: Meaning
) -> tuple[Labelled, Tensor | None]:
    """Their cells [count, n], with NaN where nothing is known, and their features' scores."""
    new = None if Y is None else checked_cells(problem, Y, meaning)
    if features is None:
        if new is None:
            raise ValueError("fold_in needs the new rows' cells, their features, or both")
        return new, None
    if problem.row_features is None:
        raise ValueError("the rows were fitted without features, so these cannot place a new one")
    raw = read_features(features, "features", None if new is None else new.rows, [], are_new=True)
    scores = problem.row_features.scores_of(raw)
    unknown = scores.new_full((len(scores), problem.data.shape[2]), math.nan)
    if new is None:
        return Labelled(unknown, own_labels(raw.labels)), scores
    if own_labels(new.rows) is None or own_labels(raw.labels) is None:
        if len(scores) != len(new.values):
            raise ValueError(f"Y has {len(new.values)} new rows, and features have {len(scores)}")
        return replace(new, rows=own_labels(new.rows) or own_labels(raw.labels)), scores
    described, tied = (pd.Index(x, tupleize_cols=False) for x in (raw.labels, new.rows))
    places = torch.from_numpy(places_in(described, tied, "Y"))
    untied = torch.from_numpy(places_in(tied, described, "features") < 0)
    values = torch.cat([new.values.cpu(), unknown[untied]])
    scores = torch.cat([scores[places] * (places >= 0)[:, None], scores[untied]])
    return Labelled(values, [*tied, *described[untied.numpy()]]), scores


def with_covariates(problem: Problem, rows: Labelled | None, given: Any) -> tuple[Labelled, Tensor]:
    """The rows, which without cells are those of the table; and their standardised covariates."""
    if not len(problem.row_covariates):
        raise ValueError("the run had no row_covariates")
    if rows is None:
        table = as_pandas_form(given)
        is_labelled = isinstance(table, pd.DataFrame | pd.Series | Mapping)
        index = pd.DataFrame(table).index if is_labelled else pd.RangeIndex(len(table))
        unknown = torch.full((len(index), problem.data.shape[2]), math.nan, device="cpu")
        rows = Labelled(
            unknown, labels_of(index), problem.data.columns, [list(index.names), [None]]
        )
    count, names = len(rows.values), problem.slope_names or problem.node_names[0]
    new = node_covariates(given, rows.rows, count, "row_covariates", [], are_new=True)
    lacking = NodeCovariates(
        new.values.new_full((len(names), count), math.nan), names, problem.first_levels
    )
    values = other_node_covariates(new, lacking, "row_covariates")
    if (gaps := values.isnan().any(1)).any():
        raise ValueError(f"row_covariates lack {names[int(gaps.nonzero()[0])]!r}, which was fitted")
    _, means, sds = standardised(problem.row_covariates.cpu())
    return rows, ((values - means[:, None]) / sds[:, None]).to(problem.data.device)


def checked_cells(problem: Problem, Y: Any, meaning: Meaning, in_part: bool = False) -> Labelled:
    if problem.variables:
        return rows_of_a_table(problem, Y)
    data = problem.data
    new = as_new_rows(Y, data.outline, meaning, data.absent, problem.undirected, in_part)
    size = None if data.size is None else data.size[0, :1]
    new.check_values(problem.family.rules(new.values, size))
    if problem.levels is not None:
        known = torch.isin(new.values.float(), problem.levels.float()) | new.values.isnan()
        new.refuse(~known, "ordinal values must be among those that were fitted")
    return new
