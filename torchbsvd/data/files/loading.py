"""From a path to a table: find the container and the layout, and hand over to their readers."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from torchbsvd.checks import check_choice, check_count
from torchbsvd.data.conversion import chosen_family, read_matrix
from torchbsvd.data.files.cells import Row
from torchbsvd.data.files.containers import open_file
from torchbsvd.data.files.declarations import believe
from torchbsvd.data.files.dialect import Reading
from torchbsvd.data.files.graphs import GraphFile
from torchbsvd.data.files.grid import table_rows
from torchbsvd.data.files.layout import guess_layout
from torchbsvd.data.files.matrix import matrix_frame
from torchbsvd.data.files.numbers import is_number, parse
from torchbsvd.data.files.pairs import (
    adjacency_list,
    edge_list,
    graph_matrix,
    long_table,
    sparse_network,
)
from torchbsvd.data.files.shapes import (
    is_adjacency_list,
    one_wave,
    with_answers_as_numbers,
    without_further_headers,
)
from torchbsvd.data.files.spreadsheets import typed_table
from torchbsvd.data.files.table import Table
from torchbsvd.data.files.totals import is_total
from torchbsvd.data.labelled import own_labels
from torchbsvd.data.listed import Listed, listed_matrix
from torchbsvd.data.roles import named_pairs

_MOST_CHARACTERS = 1200
_LEAST_ANSWERS = 40  # rows, among which any scale repeats its words
_READERS = {"matrix": matrix_frame, "edges": edge_list, "long": long_table}


def _within_a_screen(message: str) -> str:
    """The cause stands at the start, and the remedy at the end."""
    half = _MOST_CHARACTERS // 2
    return message if len(message) <= 2 * half else f"{message[:half]} ... {message[-half:]}"


@contextmanager
def naming(path: str | os.PathLike[str]) -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError, OverflowError) as error:
        raise ValueError(f"{path}: {_within_a_screen(str(error))}") from None
    except RecursionError:
        raise ValueError(f"{path}: its parts are nested too deeply") from None
    except MemoryError as error:
        reason = str(error) or "it is too large for the free memory"
        raise MemoryError(f"{path}: {reason}") from None


def read_with(path: str | os.PathLike[str], reading: Reading) -> Any:
    """`reading` is filled in with what was found. Pairs and sparse data come as `Listed`."""
    _check(reading)
    reading.command, pairs_only = reading.as_command(path), reading.two_mode or not reading.directed
    with naming(path), open_file(Path(path), reading) as contents:
        if isinstance(contents, Table):
            data = _from_table(contents, reading)
        elif isinstance(contents, GraphFile):
            data = graph_matrix(contents, reading)
        else:
            data = _from_array(contents, reading)
        if (
            pairs_only
            and reading.layout != "edges"
            and not (reading.layout == "long" and reading.directed)
        ):
            raise ValueError("--two-mode and --undirected apply to edge lists")
    if isinstance(data, Listed):
        data = (
            data.with_absent_as(reading.absent, bool(reading.keys))
            if reading.layout == "edges"
            else data
        )
        reading.notes += [note for note in data.notes if note not in reading.notes]
        data.notes[:] = reading.notes
    elif isinstance(data, pd.DataFrame):
        with naming(path):
            data = _labelled(one_wave(data, reading) if reading.guessed else data, reading)
    return data


def read_dense(path: str | os.PathLike[str], reading: Reading) -> Any:
    data = read_with(path, reading)
    if not isinstance(data, Listed):
        return data
    with naming(path):
        if reading.replicates and reading.layout == "long":
            return [pd.DataFrame(x, data.rows, data.columns) for x in data.stack().values.numpy()]
        return _labelled(data.with_absent_as(reading.absent).frame(), reading)


def _labelled(frame: pd.DataFrame, reading: Reading) -> pd.DataFrame:
    labels = frame.index.tolist()
    same_nodes = len(labels) == frame.shape[1] and set(labels) == set(frame.columns)
    if frame.index.is_unique and same_nodes and labels != frame.columns.tolist():
        frame = frame[labels]
        reading.note("columns put in the order of the rows")
    frame.attrs["notes"] = reading.notes
    return frame


def _from_table(table: Table, reading: Reading) -> Any:
    believe(table, reading)
    if is_adjacency_list(table.top, reading):
        rows = [row for row in table.every_row(reading) if any(row.cells) and not row.marked]
        return adjacency_list(rows, reading)
    _check_the_header(table.top, reading)
    as_written, table.top = table.top, with_answers_as_numbers(table.top, reading)
    rows = without_further_headers(table.tidy(reading), reading)
    is_table = reading.scale or reading.variables
    if is_table and reading.layout is None and named_pairs(rows[0].cells) is None:
        reading.layout = "matrix"
    if reading.scale and reading.layout == "matrix" and reading.variables is not None:
        # A table of variables gives its answers back in words.
        written = {row.line: row for row in table_rows(as_written, replace(reading, notes=[]))}
        if len(rows) > _LEAST_ANSWERS:
            table.top, rows = as_written, [rows[0], *(written[row.line] for row in rows[1:])]
    # Below a list of pairs, a total stands without one of the two labels.
    totalled = len(rows) > 2 and is_total(rows[-1].cells[0]) and "" in rows[-1].cells[1:2]
    pairs = rows[:-1] if totalled else rows
    if reading.layout is None:
        reading.layout, reading.guessed = guess_layout(pairs, reading), True
    if totalled and reading.layout != "matrix":
        reading.note(f"totals set aside: line {rows[-1].line}")
        rows = pairs
    return _READERS[reading.layout](table, rows, reading)


def _check_the_header(rows: list[Row], reading: Reading) -> None:
    """One that is too short for its lines would pass for a title."""
    if len(rows) < 3 or rows[0].marked or (named := named_pairs(rows[0].cells)) is None:
        return
    names, cells = (len(list(filter(None, row.cells))) for row in (rows[0], rows[1]))
    if names + 1 < cells and not named_pairs(rows[1].cells):
        ends = [str(j + 1) for j in named.ends]
        remedy = reading.advice(skip=rows[0].line, layout="edges", columns=ends)
        raise ValueError(f"its header has {names} names for {cells} columns; {remedy} skips it")


def _check(reading: Reading) -> None:
    check_choice("layout", reading.layout, (*_READERS, None))
    check_choice("decimal", reading.decimal, (".", ",", None))
    check_count("skip", reading.skip, 0)
    marks = [reading.missing] if isinstance(reading.missing, str) else reading.missing
    reading.missing = list(map(str, marks))
    for name in ("columns", "keep", "drop"):
        if given := getattr(reading, name):
            setattr(reading, name, [given] if isinstance(given, str) else list(map(str, given)))
    if reading.delimiter is not None and not (
        len(reading.delimiter) == 1 or reading.delimiter == "::"
    ):
        raise ValueError(f"delimiter must be one character or '::', not {reading.delimiter!r}")


def _from_array(array: Any, reading: Reading) -> Any:
    if reading.layout in ("edges", "long") and isinstance(array, np.ndarray):
        array = array.T if array.ndim == 2 and len(array) == 2 and array.shape[1] > 3 else array
        if array.ndim != 2 or array.shape[1] not in (2, 3, 4):
            raise ValueError(f"a list of pairs needs two to four columns, not shape {array.shape}")
        reading.header = False
        return _from_table(typed_table(pd.DataFrame(array), reading), reading)
    if len(array.shape) not in (2, 3):
        raise ValueError(f"it holds an array of shape {array.shape}, not a matrix")
    if reading.layout == "edges" and (isinstance(array, Listed) or scipy.sparse.issparse(array)):
        return sparse_network(array if isinstance(array, Listed) else listed_matrix(array), reading)
    if reading.layout == "long" and reading.absent is None:
        reading.absent = "missing"
    matrix = read_matrix(array, family_in(reading), absent=reading.absent)[0]
    marks = [parse(x, ".") for x in reading.missing if is_number(x)]
    if isinstance(matrix, Listed) and 0 not in marks:
        entries = matrix.matrix.copy() if marks else matrix.matrix
        entries.data[np.isin(entries.data, np.array(marks, entries.dtype))] = np.nan
        return replace(matrix, matrix=entries)
    matrix = matrix.dense() if isinstance(matrix, Listed) else matrix
    values = matrix.values.numpy()
    for mark in marks:
        values[values == mark] = np.nan
    if values.ndim > 2:
        return values
    return pd.DataFrame(values, own_labels(matrix.rows), own_labels(matrix.columns), copy=False)


def family_in(reading: Reading) -> str:
    ties = reading.layout == "edges" and reading.absent != "missing"
    return chosen_family(reading.family, ties or reading.says_yes_or_no)
