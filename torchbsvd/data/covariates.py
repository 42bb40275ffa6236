"""Covariates of cells, rows and columns as named numeric tensors, in the data's order."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchbsvd.data.arrays import as_tensor, is_of, is_sparse
from torchbsvd.data.conversion import is_batch, lists_ties
from torchbsvd.data.frames import as_pandas, is_table
from torchbsvd.data.labelled import Labels, caution, in_one_form, labels_of, own_labels, positions
from torchbsvd.data.listed import Listed
from torchbsvd.data.matching import VALUES, matched, per_cell
from torchbsvd.data.observations import Observations
from torchbsvd.data.roles import id_column, lookalikes, named_pairs, names_an_id
from torchbsvd.data.sparse_covariates import CellCovariates, SparseCovariates

NODE_KEYWORDS = "row_covariates", "column_covariates"


class NodeCovariates(NamedTuple):
    values: Tensor  # [covariates, size]
    names: list[str]
    first_levels: dict[str, str]  # by categorical column


def by_its_ids(
    table: pd.DataFrame, labels: Labels, notes: list[str], are_new: bool = False
) -> pd.DataFrame:
    """With the column that holds the data's labels as its index. Other ids are no covariates."""
    index = own_labels(labels_of(table.index)) or ()
    is_matched = bool(index and own_labels(labels)) and not _counts_lines(table.index)
    if (
        not (is_matched and {*map(str, labels or ())} <= {*map(str, index)})
        and (j := id_column(table, own_labels(labels) or ())) is not None
    ):
        ids = table.iloc[:, j]
        ids = ids.astype("int64") if ids.dtype.kind == "f" else ids.map(_composed)
        notes.append(f"the covariates are matched to the data by their column {ids.name!r}")
        table = table.iloc[:, np.arange(table.shape[1]) != j].set_axis(pd.Index(ids.tolist()))
        is_matched = True
    is_id = [_is_id(name, column) for name, column in table.items()]
    if not any(is_id):
        return table
    ids, rest = table.iloc[:, is_id.index(True)], table.loc[:, ~np.array(is_id)]
    # Lines in the order of their ids are the same by id and by position.
    is_in_order = ids.is_monotonic_increasing and not own_labels(labels)
    if not (is_matched or is_in_order or are_new):
        fault = "match few of the data's labels" if own_labels(labels) else "are in no order"
        raise ValueError(
            f"the ids in the column {ids.name!r} {fault}. To match by them, give the data the "
            "same labels; if the lines are in the data's order, leave the column out"
        )
    notes.append(f"{table.columns[is_id].tolist()} hold ids, and are no covariates")
    return rest


def _counts_lines(index: pd.Index) -> bool:
    return index.dtype.kind == "i" and index[0] in (0, 1) and bool((np.diff(index) == 1).all())


def _is_id(name: Hashable, column: pd.Series) -> bool:
    are_whole = column.dtype.kind in "iuf" and bool((column % 1 == 0).all())
    return bool(
        names_an_id(name) and str(name) and are_whole and column.is_unique and len(column) > 2
    )


def _composed(value: Any) -> Any:
    return in_one_form(value) if isinstance(value, str) else value


def node_covariates(
    table: Any, labels: Labels, size: int, name: str, notes: list[str], are_new: bool = False
) -> NodeCovariates:
    """A categorical column gives one indicator for each level but its first."""
    if table is None:
        return NodeCovariates(torch.zeros(0, size, dtype=torch.float64, device="cpu"), [], {})
    table = as_pandas_form(table)
    parts = table.values() if isinstance(table, Mapping) else [table]
    indexed = any(isinstance(part, pd.DataFrame | pd.Series | Mapping) for part in parts)
    if not isinstance(table, pd.DataFrame | pd.Series | Mapping):
        values = as_tensor(table, name).cpu().numpy()
        if values.ndim not in (1, 2):
            raise ValueError(f"{name} must have shape [{size}, covariates], not {values.shape}")
        table = pd.DataFrame(values).add_prefix(name.removesuffix("covariates"))
    frame = pd.DataFrame(table).infer_objects()
    if isinstance(table, pd.DataFrame):
        frame = by_its_ids(frame, labels, notes, are_new)
    own = labels_of(frame.index) if indexed else None
    frame = frame.iloc[positions(own, labels, len(frame), size, name)]
    columns: list[tuple[str, Any]] = []
    first_levels = {}
    for label, column in frame.items():
        numeric = column.dtype.kind in "biuf" or holds_numbers(column)
        bad = column.isna() | (column.isin([np.inf, -np.inf]) if numeric else False)
        if bad.any():
            raise ValueError(
                f"{name}: {label!r} is missing or infinite for {frame.index[bad].tolist()[0]!r}"
            )
        if numeric:
            columns.append((str(label), column.to_numpy(float)))
            continue
        column = column.map(_composed)
        levels = column.astype("category").cat.remove_unused_categories().cat.categories
        if twins := lookalikes(map(str, levels)):
            caution(
                notes, "{}: {!r} and {!r} are two categories of {!r}".format(name, *twins, label)
            )
        if len(levels) == size > 2 and not are_new:
            raise ValueError(
                f"{name}: {label!r} differs in every entry; if it holds labels, make it the index"
            )
        first_levels[str(label)] = str(levels[0])
        for level in levels[1:]:
            columns.append((f"{label}[{level}]", (column == level).to_numpy(float)))
    matrix = np.array([values for _, values in columns], float).reshape(-1, size)
    return NodeCovariates(torch.from_numpy(matrix), [label for label, _ in columns], first_levels)


def other_node_covariates(new: NodeCovariates, fitted: NodeCovariates, name: str) -> Tensor:
    """The fitted ones, with new values for those that are named. A category may lack levels."""
    columns = dict(zip(new.names, new.values, strict=True))
    for label, first in new.first_levels.items():
        others = [x for key, x in columns.items() if key.startswith(f"{label}[")]
        columns[f"{label}[{first}]"] = 1 - sum(others, new.values.new_zeros(new.values.shape[1]))
        columns.pop(f"{label}[{fitted.first_levels.get(label)}]", None)
        lacking = [x for x in fitted.names if x.startswith(f"{label}[") and x not in columns]
        columns |= dict.fromkeys(lacking, new.values.new_zeros(()))
    changed = fitted.values.clone()
    for key, values in columns.items():
        if key not in fitted.names:
            raise ValueError(f"{name} has {key!r}, and those that were fitted are {fitted.names}")
        changed[fitted.names.index(key)] = values.to(changed)
    return changed


def as_pandas_form(table: Any) -> Any:
    if isinstance(table, Mapping):
        return {name: as_pandas_form(each) for name, each in table.items()}
    if is_table(table):
        return as_pandas(table)
    if isinstance(table, Tensor):
        return as_tensor(table, "a covariate").cpu().numpy()
    return table.to_pandas() if is_of(table, "xarray", "DataArray") else table


def holds_numbers(values: Any) -> bool:
    """Whether objects are numbers. Digits in text, and pandas' categories, are categories."""
    kinds = "integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"
    return pd.api.types.infer_dtype(values, skipna=True) in kinds


def cell_covariates(
    given: Any, observations: Observations, may_be_sparse: bool = False
) -> tuple[CellCovariates, list[str]]:
    """[D or 1, covariates, m, n] and their names, from an array or from named matrices."""
    if may_be_sparse and given is not None:
        named = given if isinstance(given, Mapping) else {"x0": given}
        matrices = [_if_sparse(x, observations, f"covariate {k!r}") for k, x in named.items()]
        if matrices and all(matrices):
            count = max(map(len, matrices))
            each = [x * (count // len(x)) for x in matrices]
            return SparseCovariates.of(each, observations.device), list(map(str, named))
    return _dense_cell_covariates(given, observations)


def _if_sparse(given: Any, data: Observations, name: str) -> list[Any]:
    """SciPy's matrix for all data sets, or one for each; none unless all are sparse and finite."""
    parts = list(given) if is_batch(given) else [given]
    if len(parts) not in (1, data.datasets):
        return []
    found = []
    for part in parts:
        if not (is_sparse(part) or isinstance(part, Listed) or lists_ties(part)):
            return []
        matrix = matched(part, data.outline, name, VALUES)
        if not isinstance(matrix, Listed) or matrix.absent != 0 or matrix.shape != data.shape[1:]:
            return []
        if not np.isfinite(matrix.summed.data).all():
            return []
        found.append(matrix.summed)
    return found


def other_cell_covariates(
    given: Any, data: Observations, fitted: Tensor, names: list[str]
) -> Tensor:
    """The fitted ones [D or 1, covariates, m, n], with new values for those that are named."""
    if not names:
        raise ValueError(
            "the fit has no covariates of cells; predict takes those of nodes as row_covariates "
            "and column_covariates"
        )
    values, own_names = _dense_cell_covariates(given, data)
    if not isinstance(given, Mapping) and len(own_names) == len(names):
        own_names = names
    plain = [name.removeprefix("cell:") for name in names]
    changed = fitted.expand(max(len(fitted), len(values)), -1, -1, -1).double().clone()
    for name, matrix in zip(own_names, values.unbind(1), strict=True):
        if name.removeprefix("cell:") not in plain:
            raise ValueError(
                f"covariates has {name!r}, and those of cells that were fitted are {plain}"
            )
        changed[:, plain.index(name.removeprefix("cell:"))] = matrix
    return changed


def _dense_cell_covariates(given: Any, observations: Observations) -> tuple[Tensor, list[str]]:
    """A covariate may be missing only where the data are; it takes its mean there."""
    data, (datasets, m, n) = observations.outline, observations.shape
    if given is None or (isinstance(given, Mapping) and not given):
        return data.values.new_zeros(1, 0, m, n), []
    if is_of(given, "xarray", "DataArray") and given.ndim > 2:
        last = given.dims[-1]
        given = {name: given.sel({last: name}) for name in given.get_index(last)}
    plain = isinstance(given, np.ndarray | Tensor | list | tuple | Mapping) and not is_batch(given)
    if not plain and not (is_batch(given) and isinstance(given[0], Tensor)):
        given = {"x0": given}
    if isinstance(given, Mapping):
        named = [
            x for key, each in given.items() for x in _named_matrices(str(key), each, observations)
        ]
        names = [name for name, _ in named]
        values = torch.stack([matrix.double() for _, matrix in named], 1)
    else:
        values = as_tensor(given, "covariates").to(data.values.device)
        shape = tuple(values.shape)
        values = values[..., None] if values.ndim == 2 else values
        if values.shape[:-1] not in ((m, n), (datasets, m, n)):
            raise ValueError(f"covariates must have shape [{m}, {n}, covariates], not {shape}")
        values = values.movedim(-1, -3).reshape(-1, values.shape[-1], m, n)
        names = [f"x{index}" for index in range(values.shape[1])]
    for name, matrix in zip(names, values.unbind(1), strict=True):
        bad = matrix.isinf() | (matrix.isnan() & observations.seen())
        rule = f"covariate {name!r} must be finite where the data are observed"
        replace(data, values=matrix).refuse(bad, rule)
    return torch.where(values.isnan(), values.nanmean((2, 3), keepdim=True), values), names


def _named_matrices(name: str, matrix: Any, observations: Observations) -> list[tuple[str, Tensor]]:
    what = f"covariate {name!r}"
    data = observations.outline
    matrix = as_pandas(matrix) if is_table(matrix) else matrix
    if lists_ties(matrix) and observations.lacks_loops:
        values = per_cell(matrix, data, what).clone()
        values.diagonal(dim1=1, dim2=2).fill_(torch.nan)
        return [(name, values)]
    if isinstance(matrix, np.ndarray) and matrix.dtype.kind in "USO" and matrix.ndim == 2:
        matrix = pd.DataFrame(matrix, data.rows, data.columns)
    wide = isinstance(matrix, pd.DataFrame) and named_pairs(matrix.columns) is None
    if not wide or all(x.dtype.kind in "biuf" or holds_numbers(x) for _, x in matrix.items()):
        return [(name, per_cell(matrix, data, what))]
    levels = sorted(matrix.stack().dropna().unique(), key=str)
    frames = {level: (matrix == level).astype(float).mask(matrix.isna()) for level in levels[1:]}
    return [(f"{name}[{level}]", per_cell(frame, data, what)) for level, frame in frames.items()]


def coefficient_names(
    rows: list[str], columns: list[str], cells: list[str], intercept: bool
) -> list[str]:
    """A name that stands twice gets its kind in front."""
    if not (intercept or rows or columns or cells):
        return []
    plain = ["intercept", *rows, *columns, *cells]
    kinds = [""] + ["row:"] * len(rows) + ["column:"] * len(columns) + ["cell:"] * len(cells)
    return [kind + x if plain.count(x) > 1 else x for kind, x in zip(kinds, plain, strict=True)]
