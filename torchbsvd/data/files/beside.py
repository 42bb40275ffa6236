"""Files that go with the data: tables of nodes, features, and lists of pairs."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from torchbsvd.data.covariates import by_its_ids
from torchbsvd.data.edges import edge_ends
from torchbsvd.data.files.cells import Row
from torchbsvd.data.files.containers import open_file
from torchbsvd.data.files.dialect import Reading
from torchbsvd.data.files.graphs import GraphFile
from torchbsvd.data.files.grid import tidy_labels
from torchbsvd.data.files.loading import (
    naming,
    read_with,
)
from torchbsvd.data.files.matrix import covariate_frame
from torchbsvd.data.files.numbers import is_text
from torchbsvd.data.files.pairs import (
    ends_as_written,
)
from torchbsvd.data.files.shapes import (
    without_further_headers,
)
from torchbsvd.data.files.table import Table
from torchbsvd.data.labelled import labels_of, own_labels
from torchbsvd.data.listed import Listed
from torchbsvd.data.roles import names_an_id


def read_covariates(
    path: str | os.PathLike[str], labels: list[Any] | None, reading: Reading
) -> pd.DataFrame:
    """A table of row or column covariates. Its rows have the data's labels, if it holds them."""
    with naming(path), open_file(Path(path), reading) as contents:
        if not isinstance(contents, Table):
            return pd.DataFrame(contents).add_prefix("x")
        return _table_of_nodes(contents, labels, reading)


def read_features_file(
    path: str | os.PathLike[str], labels: list[Any] | None, reading: Reading
) -> Any:
    """As `read_covariates`, but a sparse matrix stays one."""
    with naming(path), open_file(Path(path), reading) as contents:
        if isinstance(contents, Table):
            return _table_of_nodes(contents, labels, reading)
        if isinstance(contents, GraphFile):
            raise ValueError("it holds a graph, and not a table or a matrix of features")
        if not isinstance(contents, Listed):
            return contents
        if own_labels(labels_of(contents.rows)) is None:
            return contents.summed
        return pd.DataFrame.sparse.from_spmatrix(
            contents.summed, contents.rows, contents.columns
        ).astype(pd.SparseDtype(float, 0))


def _table_of_nodes(contents: Table, labels: list[Any] | None, reading: Reading) -> pd.DataFrame:
    rows = without_further_headers(Table(contents.every_row(reading)).tidy(reading), reading)
    if _lacks_a_header(rows, labels, reading):
        names = [f"x{j}" for j in range(len(rows[0].cells))]
        reading.note("it has no header")
        rows = [Row(0, names), *rows]
    first = [row.cells[0] for row in rows[1:]]
    named = len(set(first)) == len(first) > 2 * sum(not is_text(x, reading) for x in first)
    shared = not set(map(str, labels or ())).isdisjoint(map(str, tidy_labels(first)))
    is_id = labels is None and names_an_id(rows[0].cells[0]) and len(set(first)) == len(first)
    table = covariate_frame(rows, reading, named or shared or is_id or not rows[0].cells[0])
    return by_its_ids(table, labels, reading.notes)


def _lacks_a_header(rows: list[Row], labels: list[Any] | None, reading: Reading) -> bool:
    """Whether the first line is like the others: numbers above numbers, and perhaps a label."""
    if reading.header is not None or len(rows) < 2 or len(rows[0].cells) < len(rows[1].cells):
        return reading.header is False
    top, columns = rows[0].cells, list(zip(*(row.cells for row in rows[1:200]), strict=True))
    numeric = [j for j, x in enumerate(columns) if not any(is_text(k, reading) for k in x)]
    if not top[0] or any(is_text(top[j], reading) for j in numeric):
        return False
    # pandas numbers the columns from 0, with or without labels before them.
    if any(top[k:] == list(map(str, range(len(top) - k))) for k in (0, 1)) and len(top) > 3:
        return False
    is_a_label = top[0] in map(str, labels or ()) and top[0] not in columns[0]
    return is_a_label or 0 in numeric


def first_line(path: str | os.PathLike[str], reading: Reading) -> list[str]:
    """Of a table; for anything else, nothing."""
    with naming(path), open_file(Path(path), reading) as contents:
        return list(contents.tidy(reading)[0].cells) if isinstance(contents, Table) else []


def read_keyed_pairs(path: str | os.PathLike[str], reading: Reading) -> pd.DataFrame:
    """A list of pairs with their values, and with the columns `reading.keys`."""
    listed = read_with(path, reading)
    entries = listed.matrix
    ends = ("source", "target") if listed.absent == 0 and not listed.loops else ("row", "column")
    columns = dict(zip(ends, (listed.rows[entries.row], listed.columns[entries.col]), strict=True))
    return pd.DataFrame(
        columns | {"value": entries.data} | dict(zip(reading.keys, reading.lines, strict=True))
    )


def read_pairs(
    path: str | os.PathLike[str], reading: Reading, labels: Iterable[Any]
) -> tuple[list[Any], list[Any]]:
    """The two ends of each line of a table, in its order. `labels` are those of the data."""
    with naming(path), open_file(Path(path), reading) as contents:
        if not isinstance(contents, Table):
            return edge_ends(contents)
        return ends_as_written(contents, reading, labels)
