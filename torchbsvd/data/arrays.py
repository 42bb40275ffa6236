"""Dense arrays and tables of any library, as tensors. Libraries are never imported for that."""

import sys
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
import torch
from torch import Tensor
from torch.masked import MaskedTensor

from torchbsvd.data.labelled import Labelled, labels_of
from torchbsvd.data.memory import check_dense_size


def is_of(data: Any, library: str, kind: str) -> bool:
    return isinstance(data, getattr(sys.modules.get(library), kind, ()))


def is_sparse(data: Any) -> bool:
    return data.layout != torch.strided if isinstance(data, Tensor) else scipy.sparse.issparse(data)


def as_labelled(data: Any, name: str) -> Labelled:
    """Convert a tensor, an array, a DataFrame or a DataArray."""
    if isinstance(data, pd.DataFrame):
        values = as_tensor(_frame_values(data, name), name)
        return with_axes(values, data.index, data.columns, list(data.attrs.get("notes", ())))
    if is_of(data, "xarray", "DataArray") and data.ndim >= 2:
        rows, columns = map(data.get_index, data.dims[-2:])
        return with_axes(as_tensor(data.values, name), rows, columns, [])
    return Labelled(as_tensor(data, name))


def with_axes(values: Tensor, rows: pd.Index, columns: pd.Index, notes: list[str]) -> Labelled:
    names = [list(rows.names), list(columns.names)]
    return Labelled(values, labels_of(rows), labels_of(columns), names, notes)


def as_tensor(data: Any, name: str) -> Tensor:
    """Real values in float32 if that holds them exactly by type, else in float64."""
    if isinstance(data, MaskedTensor):
        values, known = (as_tensor(x, name) for x in (data.get_data(), data.get_mask()))
        return values.masked_fill(known == 0, torch.nan)
    if is_sparse(data):
        check_dense_size(tuple(data.shape), name)
        data = widened(data).to_dense() if isinstance(data, Tensor) else widened(data).toarray()
    if not isinstance(data, Tensor):
        data = torch.from_numpy(_as_array(data, name))
    if data.is_complex():
        raise TypeError(f"{name} must be real, not complex")
    narrow = data.element_size() <= (4 if data.is_floating_point() else 2)
    tensor: Tensor = data.detach().to(torch.float32 if narrow else torch.float64)
    return tensor


def widened(matrix: Any) -> Any:
    """A sparse matrix whose repeated entries can add up without overflow. Truth stays truth."""
    if isinstance(matrix, Tensor):
        whole = not (
            matrix.is_floating_point() or matrix.is_complex() or matrix.dtype == torch.bool
        )
        return (
            matrix.to(torch.float32 if matrix.element_size() <= 2 else torch.float64)
            if whole
            else matrix
        )
    if matrix.dtype.kind not in "iu":
        return matrix
    listed = matrix.tocoo()
    values = listed.data.astype(np.float32 if matrix.dtype.itemsize <= 2 else np.float64)
    return scipy.sparse.coo_array((values, (listed.row, listed.col)), shape=matrix.shape)


def _unmasked(data: Any) -> Any:
    if np.ma.isMaskedArray(data):
        return np.ma.filled(data.astype(float), np.nan)
    if isinstance(data, list | tuple) and data and np.ndim(data[0]):
        return list(map(_unmasked, data))
    return data


def _as_array(data: Any, name: str) -> Any:
    try:
        array = np.asarray(_unmasked(data))
        if array.dtype == object and array.ndim:
            array = np.where(pd.isna(array), np.nan, array).astype(float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a rectangular array of numbers: {error}") from None
    if array.dtype.kind not in "biufc":
        held = f"values of type {array.dtype}" if array.ndim else f"a {type(data).__name__}"
        raise TypeError(f"{name} must be a tensor, an array or a DataFrame of numbers, not {held}")
    if array.dtype.kind == "c":
        raise TypeError(f"{name} must be real, not complex")
    narrow = array.dtype.itemsize <= (4 if array.dtype.kind == "f" else 2)
    return np.require(array, np.float32 if narrow else np.float64, ["C", "W"])


def numbers_in(column: pd.Series) -> pd.Series:
    """As floats, with NaN for whatever is no number."""
    if column.dtype.kind in "mM":
        return pd.Series(np.nan, column.index)
    if column.dtype.kind not in "biuf":
        column = pd.to_numeric(column.astype(object).where(column.notna(), np.nan), errors="coerce")
    return pd.Series(column.to_numpy(dtype=float, na_value=np.nan), column.index)


def _frame_values(frame: pd.DataFrame, name: str) -> Any:
    if all(isinstance(kind, np.dtype) and kind.kind in "biuf" for kind in set(frame.dtypes)):
        return frame.to_numpy()
    values = np.empty(frame.shape)
    for j, (label, column) in enumerate(frame.items()):
        values[:, j] = numbers_in(column)
        if (bad := np.isnan(values[:, j]) & column.notna().to_numpy()).any():
            raise TypeError(
                f"{name} must be numeric, but row {column.index[bad].tolist()[0]!r}, column "
                f"{label!r} is {column[bad].iloc[0]!r}. If that marks a gap, replace it by NaN; "
                "if the column holds row labels, make it the index"
            )
    return values
