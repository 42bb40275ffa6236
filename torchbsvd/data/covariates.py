"""Covariates of cells, rows and columns as named numeric tensors, in the data's order."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchbsvd.data.arrays import as_tensor, is_of
from torchbsvd.data.conversion import is_batch
from torchbsvd.data.labelled import Labels, labels_of, positions
from torchbsvd.data.matching import per_cell
from torchbsvd.data.networks import Meaning, lists_ties
from torchbsvd.data.observations import Observations
from torchbsvd.data.roles import named_pairs


class NodeCovariates(NamedTuple):
    values: Tensor  # [covariates, size]
    names: list[str]
    first_levels: dict[str, str]  # by categorical column


def node_covariates(table: Any, labels: Labels, size: int, name: str) -> NodeCovariates:
    """A categorical column gives one indicator for each level but its first."""
    if table is None:
        return NodeCovariates(torch.zeros(0, size, dtype=torch.float64, device="cpu"), [], {})
    table = _as_pandas(table)
    parts = table.values() if isinstance(table, Mapping) else [table]
    indexed = any(isinstance(part, pd.DataFrame | pd.Series | Mapping) for part in parts)
    if not isinstance(table, pd.DataFrame | pd.Series | Mapping):
        values = as_tensor(table, name).cpu().numpy()
        if values.ndim not in (1, 2):
            raise ValueError(f"{name} must have shape [{size}, covariates], not {values.shape}")
        table = pd.DataFrame(values).add_prefix(name.removesuffix("covariates"))
    frame = pd.DataFrame(table).infer_objects()
    own = labels_of(frame.index) if indexed else None
    frame = frame.iloc[positions(own, labels, len(frame), size, name)]
    columns: list[tuple[str, Any]] = []
    first_levels = {}
    for label, column in frame.items():
        numeric = column.dtype.kind in "biuf" or _holds_numbers(column)
        bad = column.isna() | (column.isin([np.inf, -np.inf]) if numeric else False)
        if bad.any():
            raise ValueError(
                f"{name}: {label!r} is missing or infinite for {frame.index[bad].tolist()[0]!r}"
            )
        if numeric:
            columns.append((str(label), column.to_numpy(float)))
            continue
        levels = column.astype("category").cat.remove_unused_categories().cat.categories
        if len(levels) == size > 2:
            raise ValueError(
                f"{name}: {label!r} differs in every entry; if it holds labels, make it the index"
            )
        first_levels[str(label)] = str(levels[0])
        for level in levels[1:]:
            columns.append((f"{label}[{level}]", (column == level).to_numpy(float)))
    matrix = np.array([values for _, values in columns], float).reshape(-1, size)
    return NodeCovariates(torch.from_numpy(matrix), [label for label, _ in columns], first_levels)


def _as_pandas(table: Any) -> Any:
    if isinstance(table, Mapping):
        return {name: _as_pandas(each) for name, each in table.items()}
    if isinstance(table, Tensor):
        return as_tensor(table, "a covariate").cpu().numpy()
    return table.to_pandas() if is_of(table, "xarray", "DataArray") else table


def _holds_numbers(values: Any) -> bool:
    """Whether objects are numbers. Digits in text, and pandas' categories, are categories."""
    kinds = "integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"
    return pd.api.types.infer_dtype(values, skipna=True) in kinds


def cell_covariates(given: Any, observations: Observations) -> tuple[Tensor, list[str]]:
    """[D or 1, covariates, m, n] and their names, from an array or from named matrices.

    A covariate may be missing only where the data are; it takes its mean there.
    """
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
    what, data = f"covariate {name!r}", observations.outline
    if lists_ties(matrix, Meaning()) and observations.lacks_loops:
        values = per_cell(matrix, data, what).clone()
        values.diagonal(dim1=1, dim2=2).fill_(torch.nan)
        return [(name, values)]
    if isinstance(matrix, np.ndarray) and matrix.dtype.kind in "USO" and matrix.ndim == 2:
        matrix = pd.DataFrame(matrix, data.rows, data.columns)
    wide = isinstance(matrix, pd.DataFrame) and named_pairs(matrix.columns) is None
    if not wide or all(x.dtype.kind in "biuf" or _holds_numbers(x) for _, x in matrix.items()):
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
