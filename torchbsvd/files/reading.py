"""`read`: a matrix, an edge list or a long table, from a file as people save it."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from ..inputs.observations import chosen_family, read_matrix
from ..inputs.options import FAMILIES, check_choice, check_count
from .containers import cell_text, open_file
from .grid import table_rows, tidy_labels
from .matrix import covariate_frame, matrix_frame
from .numbers import is_number, parse
from .options import Reading
from .text import Row
from .triples import edge_frame, guess_layout, long_frames


def read(
    path: str | os.PathLike[str],
    *,
    layout: str | None = None,
    family: str | None = None,
    header: bool | None = None,
    row_names: bool | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    missing: Sequence[str] = (),
    skip: int = 0,
    comments: bool = False,
    sheet: str | None = None,
    columns: Sequence[str] | None = None,
    replicates: bool = False,
    directed: bool = True,
    two_mode: bool = False,
) -> Any:
    """Read CSV, TSV, .xlsx, .npy, .npz, Matrix Market or Parquet, gzipped or not, for `fit`.

    What is left as None is found from the file. Where the file is ambiguous, the error names
    the argument that settles it.

    Args:
        layout: "matrix"; "edges", where an absent pair is 0; or "long" (row, column, value),
            where it is missing.
        family: for "poisson" and "gaussian", an edge list gives weights or counts, not ties.
        header, row_names: whether the first row and the first column are labels.
        delimiter, decimal, encoding: of a text file. " " stands for any run of white space.
        missing: further marks of a gap, such as "-999".
        skip: lines to ignore at the top.
        comments: drop every line that starts with # or %, even one that fits the table.
        sheet: the sheet of a workbook, or the array of an .npz file.
        columns: the names of the two label columns and the value column, in a list of pairs.
        replicates: a long table may give a cell several values.
        directed, two_mode: as in `from_edges`.

    Returns:
        A DataFrame, whose `attrs["notes"]` lists what was decided; with `replicates`, a list of
        them for `fit(..., replicates=True)`; and an array, if the file holds one of three axes.
    """
    options = dict(locals())
    return read_with(options.pop("path"), Reading(**options))


@contextmanager
def _naming(path: str | os.PathLike[str]) -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path}: {error}") from None
    except MemoryError as error:
        raise MemoryError(
            f"{path}: {str(error) or 'it is too large for the free memory'}"
        ) from None


def read_with(path: str | os.PathLike[str], reading: Reading) -> Any:
    """`reading` is filled in with what was found."""
    _check(reading)
    with _naming(path):
        contents = open_file(Path(path), reading)
        if isinstance(contents, list):
            rows = table_rows(contents, reading)
            reading.layout = reading.layout or guess_layout(rows, reading)
            data = {"matrix": matrix_frame, "edges": edge_frame, "long": long_frames}[
                reading.layout
            ](rows, reading)
        else:
            data = _from_array(contents, reading)
        if reading.layout != "edges" and (reading.two_mode or not reading.directed):
            raise ValueError("--two-mode and --undirected apply to edge lists")
    if isinstance(data, pd.DataFrame):
        labels = data.index.tolist()
        if (
            data.index.is_unique
            and labels != data.columns.tolist()
            and len(labels) == data.shape[1]
            and set(labels) == set(data.columns)
        ):
            data = data[labels]
            reading.notes.append("columns put in the order of the rows")
        data.attrs["notes"] = reading.notes
    return data


def _check(reading: Reading) -> None:
    check_choice("layout", reading.layout, ("matrix", "edges", "long", None))
    check_choice("family", reading.family, (*FAMILIES, None))
    check_choice("decimal", reading.decimal, (".", ",", None))
    check_count("skip", reading.skip, 0)
    reading.missing = (
        [reading.missing] if isinstance(reading.missing, str) else list(map(str, reading.missing))
    )
    if reading.delimiter is not None and len(reading.delimiter) != 1:
        raise ValueError(f"delimiter must be one character, not {reading.delimiter!r}")


def _from_array(array: Any, reading: Reading) -> Any:
    sparse = scipy.sparse.issparse(array)
    if reading.layout in ("edges", "long") and not sparse:
        if array.ndim != 2 or array.shape[1] not in (2, 3):
            raise ValueError(f"a list of pairs needs two or three columns, not shape {array.shape}")
        rows = [
            Row(line, [cell_text(x) for x in row]) for line, row in enumerate(array.tolist(), 1)
        ]
        return (edge_frame if reading.layout == "edges" else long_frames)(rows, reading)
    if array.ndim not in (2, 3):
        raise ValueError(f"it holds an array of shape {array.shape}, not a matrix")
    family = chosen_family(reading.family, reading.layout == "edges")
    values = read_matrix(array, family)[0].values.numpy()
    for mark in filter(is_number, reading.missing):
        values[values == parse(mark, ".")] = np.nan
    return pd.DataFrame(values, copy=False) if values.ndim == 2 else values


def read_for_family(path: str | os.PathLike[str], family: str | None) -> tuple[Any, str]:
    """The data, and the family to fit them with."""
    reading = Reading(family=family)
    data = read_with(path, reading)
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
        shared = labels is not None and not set(map(str, labels)).isdisjoint(
            map(str, tidy_labels(first))
        )
        return covariate_frame(rows, reading, named or shared or not rows[0].cells[0])
