"""`read`: a matrix, an edge list or a long table, from a file as people save it."""

import os
from collections.abc import Sequence
from typing import Any

from torchbsvd.checks import check_choice
from torchbsvd.data.files.dialect import Reading
from torchbsvd.data.files.loading import read_with
from torchbsvd.families import FAMILIES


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
    check_choice("family", family, (*FAMILIES, None))
    return read_with(options.pop("path"), Reading(**options))
