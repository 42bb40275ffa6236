"""Formats other than delimited text, told apart by their first bytes."""

import gzip
import io
import math
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.io
import scipy.sparse
import torch

from torchbsvd.data.files.dialect import Reading, flag
from torchbsvd.data.files.text import Row, text_rows
from torchbsvd.data.memory import available_bytes, check_dense_size, gigabytes
from torchbsvd.optional import require

# Memory at the peak of reading, for each byte of a file. Short text cells are the worst case.
_BYTES_A_TEXT_BYTE = 40
_BYTES_A_BINARY_BYTE = 4


def _check_size(size: int, factor: int) -> None:
    free = available_bytes(torch.device("cpu"))
    if size * factor > free:
        hint = "; .npy needs far less" if factor > _BYTES_A_BINARY_BYTE else ""
        room = f"the {gigabytes(free)} of free memory allow {gigabytes(free / factor)}"
        raise MemoryError(f"it is too large: {room} in this format{hint}")


def _contents(path: Path) -> bytes:
    """The file's bytes, unzipped; read in steps, so that too large a file is refused early."""
    with path.open("rb") as raw:
        zipped = raw.peek(2).startswith(b"\x1f\x8b")
        file: Any = gzip.GzipFile(fileobj=raw) if zipped else raw
        try:
            parts = [file.read(2**24)]
            binary = parts[0].startswith((b"\x93NUMPY", b"PK\x03\x04", b"PAR1"))
            factor = _BYTES_A_BINARY_BYTE if binary else _BYTES_A_TEXT_BYTE
            while parts[-1]:
                _check_size(max(path.stat().st_size, sum(map(len, parts))), factor)
                parts.append(file.read(2**24))
        except (gzip.BadGzipFile, EOFError, zlib.error) as error:
            raise ValueError(f"its gzip stream is truncated or damaged: {error}") from None
    return b"".join(parts)


def open_file(path: Path, reading: Reading) -> Any:
    """Rows of cells, an array, or a sparse matrix."""
    data = _contents(path)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("it is an old or encrypted Excel workbook; save it as .xlsx or CSV")
    if data.lstrip(b"\xef\xbb\xbf")[:14].lower() == b"%%matrixmarket":
        return _matrix_market(data.lstrip(b"\xef\xbb\xbf"))
    try:
        if data.startswith(b"\x93NUMPY"):
            return np.load(io.BytesIO(data), allow_pickle=False)
        if data.startswith(b"PAR1"):
            return _parquet_rows(data, reading)
        if data.startswith(b"PK\x03\x04"):
            return _archive(data, reading)
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, OSError, SyntaxError) as error:
        raise ValueError(f"it is truncated or damaged: {error}") from None
    return text_rows(data, reading)


def _matrix_market(data: bytes) -> Any:
    data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    rows, columns, entries, layout, *_ = scipy.io.mminfo(io.BytesIO(data))
    if layout == "array":
        check_dense_size((rows, columns), "the matrix")
    if entries > len(data):
        raise ValueError(f"it is truncated: its header promises {entries:,} entries")
    return scipy.io.mmread(io.BytesIO(data))


def _choose(names: list[str], kind: str, reading: Reading) -> str:
    if reading.sheet in names or (reading.sheet is None and len(names) == 1):
        return reading.sheet or names[0]
    if not names:
        raise ValueError("it is empty")
    raise ValueError(f"its {kind} are {names}; choose one, as in {flag('sheet', names[0])}")


def _archive(data: bytes, reading: Reading) -> Any:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        names = archive.namelist()
        _check_size(sum(member.file_size for member in archive.infolist()), _BYTES_A_BINARY_BYTE)
    if "xl/workbook.xml" in names:
        return _sheet_rows(data, reading)
    if not all(name.endswith(".npy") for name in names):
        raise ValueError("it is a zip archive, but neither .xlsx nor .npz; unpack it first")
    if {"format.npy", "shape.npy", "data.npy"} <= set(names):
        return scipy.sparse.load_npz(io.BytesIO(data))
    with np.load(io.BytesIO(data), allow_pickle=False) as arrays:
        return arrays[_choose(arrays.files, "arrays", reading)]


def cell_text(value: Any) -> str:
    """A typed cell as text that reads back as the same number, whatever the decimal mark."""
    if value is None or value is pd.NA or value is pd.NaT:
        return ""
    if isinstance(value, float):
        return "" if math.isnan(value) else repr(value).removesuffix(".0")
    return str(value).strip().removesuffix(" 00:00:00")


def _sheet_rows(data: bytes, reading: Reading) -> list[Row]:
    openpyxl = require("openpyxl", "excel")

    def cells(sheet: Any) -> Any:
        # Some writers record a wrong size for the sheet.
        sheet.reset_dimensions()
        return sheet.iter_rows(values_only=True)

    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    sheets = {sheet.title: (x for row in cells(sheet) for x in row) for sheet in book.worksheets}
    filled = [title for title, values in sheets.items() if any(x is not None for x in values)]
    name = _choose(filled, "sheets", reading)
    formulas = openpyxl.load_workbook(io.BytesIO(data), read_only=True)[name]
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
            rows.append(Row(line, texts, texts[0].startswith(("#", "%"))))
    width = max((len(row.cells) for row in rows), default=0)
    check_dense_size((len(rows), width), "the sheet")
    return [row._replace(cells=row.cells + [""] * (width - len(row.cells))) for row in rows]


def _parquet_rows(data: bytes, reading: Reading) -> list[Row]:
    parquet = require("pyarrow.parquet", "parquet")
    facts = parquet.read_metadata(io.BytesIO(data))
    _check_size(facts.num_rows * facts.num_columns * 3, _BYTES_A_TEXT_BYTE)
    frame = pd.read_parquet(io.BytesIO(data))
    reading.header, reading.decimal = True, reading.decimal or "."
    names = list(map(cell_text, frame.columns))
    table = frame.astype(object).to_numpy().tolist()
    if not frame.index.equals(pd.RangeIndex(len(frame))):
        names = ["", *names]
        table = [[label, *row] for label, row in zip(frame.index, table, strict=True)]
    # Here a row of gaps is no empty line.
    return [Row(0, names)] + [
        Row(line, [cell_text(x) or "NA" * (j > 0 or names[0] != "") for j, x in enumerate(row)])
        for line, row in enumerate(table, 1)
    ]
