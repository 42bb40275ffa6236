"""Features of nodes as they were given, in one form."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse
from torch import Tensor

from torchbsvd.data.arrays import as_tensor, is_sparse
from torchbsvd.data.covariates import as_pandas_form, by_its_ids, holds_numbers
from torchbsvd.data.graphs import is_any_graph
from torchbsvd.data.labelled import Labels, caution, in_one_form, labels_of
from torchbsvd.data.roles import lookalikes


class Raw(NamedTuple):
    """Features as they were given, with a line for each node."""

    numbers: Any  # a SciPy CSR array, with NaN for a gap
    names: list[str]  # of its columns, if they have any
    categories: pd.DataFrame  # of text, with None for a gap
    labels: Labels

    def lines(self, places: Any) -> "Raw":
        return Raw(self.numbers[places], self.names, self.categories.iloc[places], None)

    @property
    def known(self) -> Any:
        """Whether each line holds anything."""
        gaps = scipy.sparse.csr_array(self.numbers, copy=True)
        gaps.data = np.isnan(gaps.data).astype(float)
        return (gaps.sum(1) < gaps.shape[1]) | self.categories.notna().any(axis=1).to_numpy()


def read_features(
    given: Any, name: str, labels: Labels, notes: list[str], are_new: bool = False
) -> Raw:
    """From an array, a sparse matrix, a table, a dict of vectors, or a graph that has `x`."""
    if hasattr(given, "edge_index") or is_any_graph(given):
        if getattr(given, "x", None) is None:
            raise ValueError(f"{name} is a graph without x; pass its matrix of features")
        given = given.x
    given = given if is_sparse(given) else as_pandas_form(given)
    if isinstance(given, pd.DataFrame | pd.Series | Mapping):
        raw = _of_table(
            by_its_ids(pd.DataFrame(given).infer_objects(), labels, notes, are_new), name
        )
    else:
        numbers = _as_sparse(given, name)
        raw = Raw(numbers, [], pd.DataFrame(index=range(numbers.shape[0])), None)
    for label, column in raw.categories.items():
        if twins := lookalikes(column.dropna().unique()):
            caution(
                notes, "{}: {!r} and {!r} are two categories of {!r}".format(name, *twins, label)
            )
    if np.isinf(raw.numbers.data).any():
        line = np.searchsorted(raw.numbers.indptr, np.isinf(raw.numbers.data).argmax(), "right") - 1
        node = line if raw.labels is None else repr(raw.labels[line])
        raise ValueError(f"{name} must be finite, with NaN for a gap, but line {node} is not")
    return raw


def _as_sparse(given: Any, name: str) -> Any:
    if isinstance(given, Tensor) and is_sparse(given):
        listed = given.detach().cpu().to_sparse_coo().coalesce()
        entries = listed.values().double().numpy(), tuple(listed.indices().numpy())
        given = scipy.sparse.coo_array(entries, shape=listed.shape)
    elif not is_sparse(given):
        given = as_tensor(given, name).cpu().numpy()
        given = given[:, None] if given.ndim == 1 else given
    if given.ndim != 2:
        raise ValueError(f"{name} must have shape [nodes, features], not {given.shape}")
    numbers = scipy.sparse.csr_array(given.astype(float))
    numbers.sum_duplicates()
    numbers.eliminate_zeros()
    return numbers


def _of_table(table: pd.DataFrame, name: str) -> Raw:
    table = table.set_axis(list(map(str, table.columns)), axis=1)
    if table.columns.has_duplicates:
        raise ValueError(
            f"{name} repeat the column {table.columns[table.columns.duplicated()][0]!r}"
        )
    numeric = np.array([x.dtype.kind in "biuf" or holds_numbers(x) for _, x in table.items()], bool)
    numbers = table.loc[:, numeric]
    if numeric.any() and all(
        isinstance(x, pd.SparseDtype) and x.fill_value == 0 for x in numbers.dtypes
    ):
        values = numbers.sparse.to_coo()
    else:
        values = numbers.to_numpy(float, na_value=np.nan)
    texts = table.loc[:, ~numeric].astype(object)
    texts = texts.map(lambda x: in_one_form(str(x)), na_action="ignore")
    return Raw(_as_sparse(values, name), numbers.columns.tolist(), texts, labels_of(table.index))
