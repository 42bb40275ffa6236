"""Covariates of pairs, from a table of their nodes."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from torchbsvd.data.covariates import as_pandas_form, holds_numbers
from torchbsvd.data.memory import check_dense_size
from torchbsvd.data.roles import shortened


def pair_covariates(
    nodes: Any,
    *,
    same: Hashable | Sequence[Hashable] = (),
    difference: Hashable | Sequence[Hashable] = (),
) -> dict[str, pd.DataFrame]:
    """Named matrices for `fit(covariates=)`, which say how alike two nodes are.

    Args:
        nodes: a table with a line for each node, whose index has their labels.
        same: columns that each give "same NAME": 1 where two nodes have the same value, else 0.
        difference: columns of numbers that each give "difference in NAME", without its sign.
    """
    table = pd.DataFrame(as_pandas_form(nodes))
    check_dense_size((len(table), len(table)), "a covariate of pairs")
    found = {}
    for name, column in _columns(table, same):
        codes = pd.factorize(column)[0]
        found[f"same {name}"] = 1.0 * (codes[:, None] == codes)
    for name, column in _columns(table, difference):
        if column.dtype.kind not in "biuf" and not holds_numbers(column):
            raise ValueError(f"difference needs numbers, and {name!r} holds {column.iloc[0]!r}")
        values = column.to_numpy(float)
        found[f"difference in {name}"] = np.abs(values[:, None] - values)
    return {name: pd.DataFrame(x, table.index, table.index) for name, x in found.items()}


def _columns(table: pd.DataFrame, names: Any) -> list[tuple[Hashable, pd.Series]]:
    names = list(names) if pd.api.types.is_list_like(names) else [names]
    for name in names:
        if name not in table.columns:
            raise ValueError(
                f"the nodes have no column {name!r}, but {shortened(list(table.columns))}"
            )
        if table[name].isna().any():
            raise ValueError(f"{name!r} is missing for {table.index[table[name].isna()][0]!r}")
    return [(name, table[name]) for name in names]
