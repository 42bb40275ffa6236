"""Cells of text as numbers: decimal marks, thousands separators, gaps and truth values."""

import math
import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from torchbsvd.data.files.dialect import Reading, flag

GAPS = frozenset(["", "na", "n/a", "nan", ".", "null", "none", "#n/a", "<na>"])
_WORDS = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0, "inf": math.inf, "-inf": -math.inf}
_GROUPING = " '\u2019\u00a0\u202f\u2009"
# As programs write an id that has passed through a float.
WHOLE_WITH_POINT = re.compile(r"\d+\.0+|\d\.\d*0{4}e\+0\d")
_PLAIN_ROW = re.compile(r"[0-9eE.+\-]*")


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{thousands}{_GROUPING}]\d{{3}})+|\d+)"
    return re.compile(
        rf"[+\-\u2212]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?", re.ASCII
    )


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_TO_PYTHON = {
    decimal: str.maketrans({decimal: ".", "\u2212": "-"} | dict.fromkeys(thousands + _GROUPING))
    for decimal, thousands in (".,", ",.")
}


def is_gap(cell: str, reading: Reading) -> bool:
    return cell.lower() in GAPS or cell in reading.missing


def is_number(cell: str) -> bool:
    """Under either decimal mark."""
    return cell.lower() in _WORDS or any(pattern.fullmatch(cell) for pattern in _NUMBER.values())


def is_text(cell: str, reading: Reading) -> bool:
    return not is_gap(cell, reading) and not is_number(cell)


def parse(cell: str, decimal: str) -> float | None:
    if _NUMBER[decimal].fullmatch(cell):
        return float(cell.translate(_TO_PYTHON[decimal]))
    return _WORDS.get(cell.lower())


def decimal_mark(rows: Sequence[Sequence[str]], reading: Reading) -> str:
    """The mark that most cells need; an error if only cells such as 1,234 could tell."""
    if reading.decimal is not None:
        return reading.decimal
    votes: Counter[str] = Counter()
    doubtful = None
    for cell in (cell for row in rows for cell in row if "," in cell or "." in cell):
        marks = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell)]
        if len(marks) == 1:
            votes[marks[0]] += 1
            if votes.total() > 1000:
                break
        elif marks and ("," in cell or reading.delimiter == ";"):
            doubtful = cell
    if votes:
        mark = votes.most_common(1)[0][0]
    elif doubtful is None or reading.delimiter == ",":
        mark = "."
    else:
        raise ValueError(
            f"in {doubtful!r} the mark could be a decimal mark or a thousands separator; "
            f"say which with {flag('decimal', ',')} or {flag('decimal', '.')}"
        )
    if mark == ",":
        reading.decimal = mark
        reading.note("decimal commas")
    elif doubtful is not None and "," in doubtful:
        reading.note("commas within numbers taken as thousands separators")
    return mark


def to_values(
    rows: Sequence[Sequence[str]],
    reading: Reading,
    name_cell: Callable[[int, int], str],
    hint: str = "",
) -> Any:
    """A float64 array of equally long rows, with NaN for gaps."""
    decimal = decimal_mark(rows, reading)
    values = np.empty((len(rows), len(rows[0])))
    for i, row in enumerate(rows):
        if decimal == "." and not reading.missing and _PLAIN_ROW.fullmatch("".join(row)):
            try:
                values[i] = [float(cell or "nan") for cell in row]
                continue
            except ValueError:
                pass
        for j, cell in enumerate(row):
            value = math.nan if is_gap(cell, reading) else parse(cell, decimal)
            if value is None and reading.scale:
                value = reading.scale.get(cell.lower())
            if value is None:
                mark = f" with the decimal mark {decimal!r}" if is_number(cell) else ""
                cause = f"not a number{mark}"
                raise ValueError(
                    f"{name_cell(i, j)} is {cell[:60]!r}, which is {cause}. If it marks a gap, "
                    f"say so with --missing (missing=){hint}"
                )
            values[i, j] = value
    return values
