"""Tensors with row and column labels, from whatever users hold them in."""

import sys
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any, Never

import numpy as np
import pandas as pd
import scipy.sparse
import torch
from torch import Tensor

from torchbsvd.data.memory import check_dense_size

Labels = list[Hashable] | None
FINITE = "Y must be finite, with NaN for a missing cell"


@dataclass(frozen=True)
class Labelled:
    """Floating values [..., m, n], with NaN for a missing cell."""

    values: Tensor
    rows: Labels = None
    columns: Labels = None

    def check_values(self, rules: list[tuple[Tensor, str]]) -> None:
        """Name the first cell that is infinite, or that breaks a rule."""
        for bad, rule in [(self.values.isinf(), FINITE), *rules]:
            self.refuse(bad, rule)

    def refuse(self, bad: Tensor, rule: str) -> None:
        """If `bad` holds anywhere, name the first such cell and its value."""
        if not bad.any():
            return
        position = np.unravel_index(int(bad.flatten().max(0).indices), tuple(bad.shape))
        *leading, i, j = (int(index) for index in position)
        dataset = leading[0] if leading and bad.shape[0] > 1 else None
        self.name_fault(rule, dataset, i, j, self.values.expand_as(bad)[(*leading, i, j)].item())

    def name_fault(self, rule: str, dataset: int | None, i: int, j: int, value: float) -> Never:
        row = i if self.rows is None else self.rows[i]
        column = j if self.columns is None else self.columns[j]
        where = "" if dataset is None else f" of matrix {dataset}"
        raise ValueError(f"{rule}, but row {row!r}, column {column!r}{where} is {value:.12g}")


def is_sparse(data: Any) -> bool:
    return data.layout != torch.strided if isinstance(data, Tensor) else scipy.sparse.issparse(data)


def is_graph(data: Any) -> bool:
    networkx = sys.modules.get("networkx")
    return networkx is not None and isinstance(data, networkx.Graph)


class Numbering(list[Hashable]):
    """pandas' default index. It counts as labels only where the other side's labels are in it."""


def labels_of(index: pd.Index) -> list[Hashable]:
    default = isinstance(index, pd.RangeIndex) and index.equals(pd.RangeIndex(len(index)))
    return Numbering(index) if default else index.tolist()


def own_labels(labels: Labels) -> Labels:
    return None if isinstance(labels, Numbering) else labels


def as_labelled(data: Any, name: str) -> Labelled:
    """Convert a tensor, array, DataFrame, sparse matrix or list of equally labelled DataFrames."""
    if isinstance(data, pd.DataFrame):
        values = as_tensor(_frame_values(data, name), name)
        return Labelled(values, labels_of(data.index), labels_of(data.columns))
    if isinstance(data, list | tuple) and data and all(isinstance(x, pd.DataFrame) for x in data):
        first = as_labelled(data[0], name)
        parts = [aligned(as_labelled(frame, name), first, name) for frame in data]
        return Labelled(torch.stack(parts), first.rows, first.columns)
    if is_sparse(data):
        check_dense_size(tuple(data.shape), name)
        data = data.to_dense() if isinstance(data, Tensor) else data.toarray()
    return Labelled(as_tensor(data, name))


def as_tensor(data: Any, name: str) -> Tensor:
    """Real values in float32 if that holds them exactly by type, else in float64."""
    if not isinstance(data, Tensor):
        try:
            masked = np.ma.isMaskedArray(data)
            array = np.ma.filled(data.astype(float), np.nan) if masked else np.asarray(data)
            if array.dtype == object and array.ndim:
                array = array.astype(float)
        except (TypeError, ValueError) as error:
            raise TypeError(f"{name} must be a rectangular array of numbers: {error}") from None
        if array.dtype.kind not in "biufc":
            held = f"values of type {array.dtype}" if array.ndim else f"a {type(data).__name__}"
            raise TypeError(
                f"{name} must be a tensor, an array or a DataFrame of numbers, not {held}"
            )
        if array.dtype.kind == "c":
            raise TypeError(f"{name} must be real, not complex")
        narrow = array.dtype.itemsize <= (4 if array.dtype.kind == "f" else 2)
        data = torch.from_numpy(np.require(array, np.float32 if narrow else np.float64, ["C", "W"]))
    if data.is_complex():
        raise TypeError(f"{name} must be real, not complex")
    narrow = data.element_size() <= (4 if data.is_floating_point() else 2)
    tensor: Tensor = data.detach().to(torch.float32 if narrow else torch.float64)
    return tensor


def _frame_values(frame: pd.DataFrame, name: str) -> Any:
    if all(isinstance(kind, np.dtype) and kind.kind in "biuf" for kind in set(frame.dtypes)):
        return frame.to_numpy()
    for label, column in frame.items():
        if column.dtype.kind not in "biuf":
            numbers = pd.to_numeric(column.astype(object), errors="coerce")
            bad = numbers.isna() & column.notna()
            if bad.any():
                raise TypeError(
                    f"{name} must be numeric, but row {column.index[bad][0]!r}, column "
                    f"{label!r} is {column[bad].iloc[0]!r}. If that column holds row labels, make "
                    "it the index; if this is an edge list, pass it through torchbsvd.from_edges"
                )
    return frame.to_numpy(dtype=float, na_value=np.nan)


def positions(
    have: Labels, want: Labels, size: int, wanted_size: int, name: str
) -> list[int] | slice:
    """Where each wanted label stands in `have`; by position unless both sides have labels."""
    if have is not None and want is not None and Numbering in (type(have), type(want)):
        covered = set(want) <= set(have) and (size == wanted_size or own_labels(want))
        have = have if covered else None
    if have is None or want is None or have == want:
        if size != wanted_size:
            raise ValueError(f"{name} has {size} entries where the data have {wanted_size}")
        return slice(None)
    # By text, since a file gives "7" where a table built in code gives 7.
    index = {str(label): place for place, label in enumerate(have)}
    if len(index) < len(have):
        repeated = pd.Index(have)[pd.Index(map(str, have)).duplicated()][0]
        raise ValueError(f"{name} repeats the label {repeated!r}, so it cannot be matched by label")
    absent = [label for label in want if str(label) not in index]
    if absent:
        raise ValueError(f"{name} lacks {len(absent)} of the data's labels, such as {absent[0]!r}")
    return [index[str(label)] for label in want]


def aligned(other: Labelled, data: Labelled, name: str) -> Tensor:
    """Put a matrix in the order of the data's rows and columns, on the data's device."""
    values, (m, n) = other.values, data.values.shape[-2:]
    rows = positions(other.rows, data.rows, values.shape[-2], m, f"the row axis of {name}")
    columns = positions(
        other.columns, data.columns, values.shape[-1], n, f"the column axis of {name}"
    )
    return values[..., rows, :][..., columns].to(data.values.device)


def per_cell(other: Any, data: Labelled, name: str) -> Tensor:
    """One value for each cell of the data [D, m, n], from a matrix or anything that broadcasts."""
    if isinstance(other, pd.Series):
        order = positions(labels_of(other.index), data.rows, len(other), data.values.shape[1], name)
        other = other.to_numpy()[order, None]
    matrix = as_labelled(other, name)
    labelled = matrix.rows is not None
    values = aligned(matrix, data, name) if labelled else matrix.values.to(data.values.device)
    try:
        return values.expand_as(data.values)
    except RuntimeError:
        shape = tuple(data.values.squeeze(0).shape)
        raise ValueError(
            f"{name} has shape {tuple(values.shape)}, which does not fit the data's {shape}"
        ) from None


def find_labels(wanted: Any, labels: Labels, size: int, name: str) -> Tensor:
    """The positions of some labels, or of one. Without labels, `wanted` holds the positions."""
    index = pd.RangeIndex(size) if labels is None else pd.Index(labels, tupleize_cols=False)
    if hasattr(wanted, "tolist"):
        wanted = wanted.tolist()
    single = isinstance(wanted, str) or not isinstance(wanted, Iterable)
    if single or (isinstance(wanted, tuple) and wanted in (labels or ())):
        wanted = [wanted]
    asked = pd.Index(list(wanted), tupleize_cols=False)
    if not index.is_unique:
        repeated = index[index.duplicated()][0]
        raise ValueError(
            f"the data repeat the label {repeated!r}, so {name} cannot be found by label"
        )
    places = index.get_indexer(asked)
    if labels is not None and (places < 0).any() and (texts := index.map(str)).is_unique:
        # By text, since a file gives "7" where a table built in code gives 7.
        places = np.where(places < 0, texts.get_indexer(asked.map(str)), places)
    if (places < 0).any():
        known = f"a position from 0 to {size - 1}" if labels is None else "a label of the data"
        raise ValueError(f"{name} holds {asked[places < 0].tolist()[0]!r}, which is not {known}")
    return torch.from_numpy(places.astype(np.int64))
