"""From a path to a table: find the container and the layout, and hand over to their readers."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from torchbsvd.checks import check_choice, check_count
from torchbsvd.data.conversion import chosen_family, read_matrix
from torchbsvd.data.files.containers import cell_text, open_file
from torchbsvd.data.files.dialect import Reading
from torchbsvd.data.files.grid import table_rows, tidy_labels
from torchbsvd.data.files.matrix import covariate_frame, matrix_frame
from torchbsvd.data.files.numbers import is_number, parse
from torchbsvd.data.files.text import Row
from torchbsvd.data.files.triples import edge_frame, guess_layout, long_frames
from torchbsvd.data.listed import Listed

_READERS = {"matrix": matrix_frame, "edges": edge_frame, "long": long_frames}


@contextmanager
def _naming(path: str | os.PathLike[str]) -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path}: {error}") from None
    except MemoryError as error:
        reason = str(error) or "it is too large for the free memory"
        raise MemoryError(f"{path}: {reason}") from None


def read_with(path: str | os.PathLike[str], reading: Reading, dense: bool = True) -> Any:
    """`reading` is filled in with what was found. Unless `dense`, sparse data are `Listed`."""
    _check(reading)
    with _naming(path):
        contents = open_file(Path(path), reading)
        if isinstance(contents, list):
            rows = table_rows(contents, reading)
            reading.layout = reading.layout or guess_layout(rows, reading)
            data = _READERS[reading.layout](rows, reading)
        else:
            data = _from_array(contents, reading)
        if reading.layout != "edges" and (reading.two_mode or not reading.directed):
            raise ValueError("--two-mode and --undirected apply to edge lists")
        if dense and isinstance(data, Listed):
            data = data.frame()
    if isinstance(data, pd.DataFrame):
        labels = data.index.tolist()
        same_nodes = len(labels) == data.shape[1] and set(labels) == set(data.columns)
        if data.index.is_unique and same_nodes and labels != data.columns.tolist():
            data = data[labels]
            reading.notes.append("columns put in the order of the rows")
        data.attrs["notes"] = reading.notes
    return data


def _check(reading: Reading) -> None:
    check_choice("layout", reading.layout, (*_READERS, None))
    check_choice("decimal", reading.decimal, (".", ",", None))
    check_count("skip", reading.skip, 0)
    marks = [reading.missing] if isinstance(reading.missing, str) else reading.missing
    reading.missing = list(map(str, marks))
    if reading.delimiter is not None and len(reading.delimiter) != 1:
        raise ValueError(f"delimiter must be one character, not {reading.delimiter!r}")


def _from_array(array: Any, reading: Reading) -> Any:
    sparse = scipy.sparse.issparse(array)
    if reading.layout in ("edges", "long") and not sparse:
        if array.ndim != 2 or array.shape[1] not in (2, 3):
            raise ValueError(f"a list of pairs needs two or three columns, not shape {array.shape}")
        rows = [Row(k, list(map(cell_text, row))) for k, row in enumerate(array.tolist(), 1)]
        return _READERS[reading.layout](rows, reading)
    if array.ndim not in (2, 3):
        raise ValueError(f"it holds an array of shape {array.shape}, not a matrix")
    family = chosen_family(reading.family, reading.layout == "edges")
    matrix, marks = (
        read_matrix(array, family)[0],
        [parse(x, ".") for x in reading.missing if is_number(x)],
    )
    if isinstance(matrix, Listed) and 0 not in marks:
        matrix.matrix.data[np.isin(matrix.matrix.data, np.array(marks, matrix.matrix.dtype))] = (
            np.nan
        )
        return matrix
    values = (
        matrix.frame().to_numpy(copy=True) if isinstance(matrix, Listed) else matrix.values.numpy()
    )
    for mark in marks:
        values[values == mark] = np.nan
    return pd.DataFrame(values, copy=False) if values.ndim == 2 else values


def read_for_family(path: str | os.PathLike[str], family: str | None) -> tuple[Any, str]:
    """The data, and the family to fit them with."""
    reading = Reading(family=family)
    data = read_with(path, reading, dense=False)
    return data, chosen_family(family, reading.layout == "edges")


def read_covariates(
    path: str | os.PathLike[str], labels: list[Any] | None, reading: Reading
) -> pd.DataFrame:
    """A table of row or column covariates. Its first column is labels if the data have them."""
    with _naming(path):
        contents = open_file(Path(path), reading)
        if not isinstance(contents, list):
            return pd.DataFrame(contents).add_prefix("x")
        rows = table_rows(contents, reading)
        first = [row.cells[0] for row in rows[1:]]
        named = len(set(first)) == len(first) and not all(map(is_number, first))
        shared = not set(map(str, labels or ())).isdisjoint(map(str, tidy_labels(first)))
        return covariate_frame(rows, reading, named or shared or not rows[0].cells[0])
