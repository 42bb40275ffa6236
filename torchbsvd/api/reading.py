"""`read`: a matrix, an edge list or a long table, from a file as people save it."""

import os
from collections.abc import Sequence
from typing import Any

from torchbsvd.checks import check_choice
from torchbsvd.data.files.dialect import Reading
from torchbsvd.data.files.loading import read_dense
from torchbsvd.families import FAMILIES


def read(
    path: str | os.PathLike[str],
    *,
    layout: str | None = None,
    family: str | None = None,
    absent: str | None = None,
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
    keep: Sequence[str] = (),
    drop: Sequence[str] = (),
    replicates: bool = False,
    directed: bool = True,
    two_mode: bool = False,
) -> Any:
    """Read a table, a list of pairs or a graph as a dense matrix. docs/files.md lists formats.

    What is left as None is found from the file. Where the file is ambiguous, the error names
    the argument that settles it. For large sparse data, give the path to `fit` instead.

    Args:
        layout: "matrix"; "edges", where an absent pair is 0; or "long" (row, column, value),
            where it is missing.
        family: for "poisson" and "gaussian", an edge list gives weights or counts, not ties.
        absent: "zero" or "missing", for the cells that a sparse file does not list.
        header, row_names: whether the first row and the first column are labels.
        delimiter, decimal, encoding: of a text file. " " stands for any run of white space.
        missing: further marks of a gap, such as "-999".
        skip: lines to ignore at the top.
        comments: drop every line that starts with # or %, even one that fits the table.
        sheet: the sheet of a workbook, the array of an .npz or .mat file, or an .h5ad layer.
        columns: the two label columns and the value column of a list of pairs, by name or by
            number from 1.
        keep, drop: columns of a matrix to fit although they look like ids, times or totals, and
            columns to leave out.
        replicates: a long table may give a cell several values.
        directed, two_mode: as in `from_edges`.

    Returns:
        A DataFrame, whose `attrs["notes"]` lists what was decided; with `replicates`, a list of
        them for `fit(..., replicates=True)`; and an array, if the file holds one of three axes.
    """
    options = dict(locals())
    check_choice("family", family, (*FAMILIES, None))
    check_choice("absent", absent, ("zero", "missing", None))
    return read_dense(options.pop("path"), Reading(**options))
