"""Tables whose cells have types: workbooks, Parquet, Arrow, Stata and SPSS files, and arrays."""

import math
from dataclasses import dataclass
from typing import IO, Any

import pandas as pd

from torchbsvd.data.files.cells import Row, may_be_a_comment
from torchbsvd.data.files.dialect import Reading, choose_one
from torchbsvd.data.files.table import Block, Part, Table, Wanted, typed_part
from torchbsvd.data.memory import check_dense_size, check_file_size
from torchbsvd.data.scales import with_numbered_answers
from torchbsvd.optional import require

_CELLS_AT_THE_TOP, _CELLS_A_BLOCK = 2**15, 2**22
_BYTES_A_PARQUET_CELL = 40


def cell_text(value: Any) -> str:
    """A typed cell as text that reads back as the same number, whatever the decimal mark."""
    if value is None or value is pd.NA or value is pd.NaT:
        return ""
    if isinstance(value, float):
        return "" if math.isnan(value) else repr(value).removesuffix(".0")
    return str(value).strip().removesuffix(" 00:00:00")


def workbook(file: IO[bytes], reading: Reading) -> Table:
    openpyxl = require("openpyxl", "excel")

    def cells(sheet: Any) -> Any:
        # Some writers record a wrong size for the sheet.
        sheet.reset_dimensions()
        return sheet.iter_rows(values_only=True)

    book = openpyxl.load_workbook(file, read_only=True, data_only=True)
    sheets = {sheet.title: (x for row in cells(sheet) for x in row) for sheet in book.worksheets}
    filled = [title for title, values in sheets.items() if any(x is not None for x in values)]
    name = choose_one(filled, "sheets", reading)
    formulas = openpyxl.load_workbook(file, read_only=True)[name]
    rows = []
    for line, (values, typed) in enumerate(zip(cells(book[name]), cells(formulas), strict=True), 1):
        texts = list(map(cell_text, values))
        for text, formula in zip(texts, typed, strict=False):
            if not text and str(formula).startswith("=") and '""' not in formula:
                raise ValueError(
                    f"row {line} has the formula {formula!r} without its value; open and save "
                    "the workbook"
                )
        if line > reading.skip and any(texts):
            rows.append(Row(line, texts, may_be_a_comment(texts[0])))
    width = max((len(row.cells) for row in rows), default=0)
    check_dense_size((len(rows), width), "the sheet")
    return Table([row._replace(cells=row.cells + [""] * (width - len(row.cells))) for row in rows])


def parquet(file: IO[bytes], reading: Reading) -> Table:
    facts = require("pyarrow.parquet", "parquet").read_metadata(file)
    check_file_size(facts.num_rows * facts.num_columns * _BYTES_A_PARQUET_CELL, 1)
    return frame_table(pd.read_parquet(file), reading)


def feather(file: IO[bytes], reading: Reading) -> Table:
    require("pyarrow", "parquet")
    return frame_table(pd.read_feather(file), reading)


def stata(file: IO[bytes], reading: Reading) -> Table:
    """Labelled values keep their numbers, and extended missing values are gaps."""
    frame = pd.read_stata(file, convert_categoricals=False)
    # pandas writes its own numbering as a column.
    is_numbering = "index" in frame and frame["index"].tolist() == list(range(len(frame)))
    return frame_table(frame.drop(columns=["index"] * is_numbering), reading)


def spss(file: IO[bytes], reading: Reading) -> Table:
    """Likewise, and the values that it declares missing are gaps."""
    pyreadstat = require("pyreadstat", "spss")
    try:
        return frame_table(pyreadstat.read_sav(file)[0], reading)
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError) as error:
        raise ValueError(f"it is a truncated or damaged SPSS file: {error}") from None


def frame_table(frame: pd.DataFrame, reading: Reading) -> Table:
    frame = with_numbered_answers(frame, reading.notes)
    reading.header = True
    names = list(map(cell_text, frame.columns))
    if not frame.index.equals(pd.RangeIndex(len(frame))):
        names, labels = ["", *names], pd.Series(frame.index.to_flat_index())
        frame = pd.concat([labels, frame.reset_index(drop=True)], axis=1, ignore_index=True)
    return typed_table(frame, reading, names)


def typed_table(frame: pd.DataFrame, reading: Reading, names: list[str] | None = None) -> Table:
    reading.decimal, labelled = reading.decimal or ".", names is not None and names[:1] == [""]
    top, step = (max(200, x // max(1, frame.shape[1])) for x in (_CELLS_AT_THE_TOP, _CELLS_A_BLOCK))
    starts = range(top, len(frame), step)
    blocks = (TypedBlock(frame.iloc[k : k + step], k, labelled) for k in starts)
    rows = TypedBlock(frame.iloc[:top], 0, labelled).rows(reading)
    return Table(rows if names is None else [Row(0, names), *rows], blocks, len(frame))


@dataclass(frozen=True)
class TypedBlock(Block):
    frame: pd.DataFrame
    before: int
    labelled: bool  # whether the first column is an index

    def parsed(self, wanted: Wanted, reading: Reading) -> Part | None:
        frame = self.frame.set_axis(range(self.frame.shape[1]), axis=1)
        for j in wanted.labels:
            if (
                frame[j].dtype.kind in "fu"
                and (frame[j] % 1 == 0).all()
                and frame[j].abs().max() < 2**53
            ):
                frame[j] = frame[j].astype("int64")
        return None if reading.missing else typed_part(frame, wanted)

    def rows(self, reading: Reading) -> list[Row]:
        # Here a row of gaps is no empty line.
        return [
            Row(line, [cell_text(x) or "NA" * (j >= self.labelled) for j, x in enumerate(row)])
            for line, row in enumerate(
                self.frame.astype(object).to_numpy().tolist(), self.before + 1
            )
        ]
