"""Further rows in the form of a fit's data, and its results in the form that the user gave."""

import os
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchbsvd.data.arrays import as_tensor
from torchbsvd.data.files.dialect import Reading
from torchbsvd.data.files.loading import read_with
from torchbsvd.data.frames import as_pandas, is_table
from torchbsvd.data.labelled import Labelled, labels_of, own_labels
from torchbsvd.data.words import spelling
from torchbsvd.engines.specify.problem import Problem
from torchbsvd.families.mixed import as_numbers, as_table


def rows_of_a_table(problem: Problem, given: Any) -> Labelled:
    """Columns go by name, and one that is not there is missing. Others than the fitted are left."""
    names = [x.name for x in problem.variables]
    if isinstance(given, str | os.PathLike):
        given = read_with(given, Reading(layout="matrix", variables=list(map(str, names))))
    given = given.to_frame().T if isinstance(given, pd.Series) else given
    if not is_table(given):
        is_words = getattr(given, "dtype", None) == object  # noqa: E721
        values = given if is_words else torch.atleast_2d(as_tensor(given, "Y")).cpu().numpy()
        if values.ndim != 2 or values.shape[1] != len(names):
            raise ValueError(f"Y must have shape [rows, {len(names)}], not {values.shape}")
        given = pd.DataFrame(values)
    table = as_pandas(given)
    if table.shape[1] == len(names) and (
        own_labels(labels_of(table.columns)) is None or problem.data.columns is None
    ):
        table = table.set_axis(names, axis=1)
    if not set(map(spelling, names)) & set(map(spelling, table.columns)):
        raise ValueError(f"Y has none of the columns that were fitted, such as {names[0]!r}")
    if (ids := problem.axis_names[0][0]) is not None and ids in table and ids not in names:
        table = table.set_index(ids)
    rows = Labelled(
        as_numbers(table, problem.variables), labels_of(table.index), problem.data.columns
    )
    rows.axis_names[0] = list(table.index.names)
    rows.check_values([])
    return rows


def as_given(problem: Problem, numbers: pd.DataFrame) -> pd.DataFrame:
    return as_table(numbers, problem.variables) if problem.variables else numbers


def kept_where_seen(y: Tensor, guesses: Tensor) -> Tensor:
    return torch.where(y.isnan(), guesses, y)
