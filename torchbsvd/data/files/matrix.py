"""A table as a matrix: decide whether it has a header and row names, even numeric ones."""

import re
from itertools import pairwise

import pandas as pd

from torchbsvd.data.files.dialect import Reading, flag
from torchbsvd.data.files.grid import column_values, tidy_labels
from torchbsvd.data.files.numbers import is_gap, is_number, is_text, parse, to_values
from torchbsvd.data.files.text import Row

_ID_NAME = re.compile(
    r"(.*[\W_])?(id|ids|name|label|index|key|code|no|nr|number)|.*[a-z](?-i:Id|ID)|unnamed.*|row(name)?s?|"
    r"year|node|site|sample|subject|item|user|genotype|obs|#",
    re.IGNORECASE,
)
_SAMPLE = 200


def _numbers(cells: list[str]) -> list[float] | None:
    values = [parse(cell, ",") if "," in cell else parse(cell, ".") for cell in cells]
    return None if None in values else [value for value in values if value is not None]


def _monotone(values: list[float] | None) -> bool:
    steps = [b - a for a, b in pairwise(values or ())]
    return values is not None and (all(x > 0 for x in steps) or all(x < 0 for x in steps))


def _are_labels(cells: list[str], others: list[list[str]]) -> bool | None:
    """Whether a line of numbers is labels, beside the `others` that are data. None if unclear."""
    values = _numbers(cells)
    if values is None or len(values) < 2 or len(set(values)) < len(values) or not others:
        return False
    sample = [cell for line in others[:_SAMPLE] for cell in line[:_SAMPLE]]
    rest = [value for cell in sample for value in _numbers([cell]) or ()]
    whole = all(value.is_integer() for value in values)
    fractions = sum(not value.is_integer() for value in rest) > 0.6 * len(rest)
    apart = bool(rest) and min(values) > 3 * max(map(abs, rest))
    unlike = whole and (fractions or apart or set(rest) <= {0.0, 1.0})
    years = whole and 1800 <= min(values) <= max(values) <= 2100
    if years and apart and _monotone(values):
        return True
    if len(values) == 2 or not _monotone(values) or _monotone(_numbers(others[0])):
        return None if unlike and len(values) >= 5 else False
    counting = whole and all(b - a == 1 for a, b in pairwise(values))
    if (counting or years) and (unlike or len(values) >= 6):
        return True
    return None if counting or years or unlike or len(values) >= 7 else False


def _settled(
    verdict: bool | None, what: str, option: str, cells: list[str], reading: Reading
) -> bool:
    shown = ", ".join(cells[:4]) + ", ..." * (len(cells) > 4)
    if verdict is None:
        hint = f"say which with {flag(option)} or {flag(option, False)}"
        raise ValueError(f"the first {what} ({shown}) could be labels or data; {hint}")
    if verdict:
        reading.notes.append(f"the first {what} ({shown}) taken as labels")
    return verdict


def _mostly_text(cells: list[str], reading: Reading) -> bool:
    return sum(is_text(cell, reading) for cell in cells) > sum(map(is_number, cells))


def _has_header(table: list[list[str]], reading: Reading) -> bool:
    (corner, *top), body = table[0], table[1:]
    if not body:
        return _mostly_text(top, reading)
    side = [row[0] for row in body]
    if len(top) + 1 < len(body[0]) or _mostly_text(top, reading):
        return True
    text_side = _mostly_text(side, reading)
    distinct = len(set(top)) == len(top) and len(set(side)) == len(side) and all(top)
    if is_text(corner, reading) and not text_side and distinct:
        return True
    if distinct and not is_number(corner) and len(top) > 1 and set(top) == set(side):
        return True
    if text_side and distinct and (not corner or _ID_NAME.fullmatch(corner)):
        return True
    if not corner and distinct and top:
        # An empty corner is a header's, unless the first cell of a bare matrix is a gap.
        edges = _numbers(top), _numbers(side)
        if all(map(_monotone, edges)) and max(len(top), len(side)) > 2:
            return True
        if all(x is not None and all(value.is_integer() for value in x) for x in edges):
            return _settled(None, "row", "header", top, reading)
    line = top if not is_number(corner) else table[0]
    verdict = _are_labels(line, [row[-len(line) :] for row in body[:_SAMPLE]])
    beside_corner = [row[1:] for row in body[:_SAMPLE]]
    if verdict is False and line is not top and _are_labels(top, beside_corner):
        verdict = None
    return _settled(verdict, "row", "header", line, reading)


def _has_row_names(header: list[str] | None, body: list[list[str]], reading: Reading) -> bool:
    side = [row[0] for row in body]
    if _mostly_text(side, reading) or (header is not None and not header[0]):
        return True
    if len(body[0]) == 1:
        return False
    if header is not None and len(set(side)) == len(side) and all(side):
        corner, *names = header
        stems = {name.rstrip("0123456789") for name in names}
        numbered = stems == {""} and is_text(corner, reading)
        if _ID_NAME.fullmatch(corner) or set(side) == set(names) or numbered:
            return _settled(True, "column", "row_names", side, reading)
        if stems == {corner.rstrip("0123456789")}:
            return False
        whole = all(value.is_integer() for value in _numbers(side) or [0.5])
        if len(stems) == 1 and len(names) > 2 and whole:
            return _settled(_monotone(_numbers(side)) or None, "column", "row_names", side, reading)
    columns = [[row[j] for row in body] for j in range(1, min(len(body[0]), 10))]
    return _settled(_are_labels(side, columns), "column", "row_names", side, reading)


def matrix_frame(rows: list[Row], reading: Reading) -> pd.DataFrame:
    table = [row.cells for row in rows]
    has_header = _has_header(table, reading) if reading.header is None else reading.header
    header, body = (table[0], table[1:]) if has_header else (None, table)
    if not body:
        raise ValueError("it has a header but no data")
    if len(table[0]) < len(table[-1]):
        heads = reading.header or _mostly_text(table[0], reading) or _monotone(_numbers(table[0]))
        if header is None or not heads:
            hint = f"if it is a header, say so with {flag('header')}"
            raise ValueError(f"line {rows[0].line} is one cell short; {hint}")
        header = ["", *header]
    said = reading.row_names
    named = _has_row_names(header, body, reading) if said is None else said
    if len(body[0]) <= named:
        hint = "if its cells were not told apart, name the separator with --delimiter"
        raise ValueError(f"it has labels but no numbers; {hint}")
    labels = tidy_labels(row[0] for row in body) if named else None
    columns = None if header is None else tidy_labels(header[named:])

    def name_cell(i: int, j: int) -> str:
        row = i + 1 if labels is None else labels[i]
        column = j + 1 if columns is None else columns[j]
        return f"line {rows[i + has_header].line}: row {row!r}, column {column!r}"

    hint = "; --header, --row-names, --skip, --edges and --long settle other layouts"
    values = to_values([row[1:] for row in body] if named else body, reading, name_cell, hint)
    for axis, names in (("row", labels), ("column", columns)):
        if names and len(set(names)) < len(names):
            reading.notes.append(f"some {axis} labels are repeated")
        if names and str(names[-1]).lower() in ("total", "totals", "sum", "mean", "average"):
            hint = "delete it if it is a summary"
            reading.notes.append(f"the {axis} {names[-1]!r} is fitted like any other: {hint}")
    # As an Index, so that the labels 0, 1, 2 cannot turn into pandas' default numbering.
    index, names = (None if each is None else pd.Index(each) for each in (labels, columns))
    return pd.DataFrame(values, index=index, columns=names, copy=False)


def covariate_frame(rows: list[Row], reading: Reading, labelled: bool) -> pd.DataFrame:
    """A table with a header, whose columns are numbers or categories."""
    header, body = rows[0].cells, rows[1:]
    if not body:
        raise ValueError("it has a header but no data")
    header = [""] * (len(body[0].cells) - len(header)) + header
    columns = {}
    for j, name in list(enumerate(header))[labelled:]:
        cells = [row.cells[j] for row in body]
        if _mostly_text(cells, reading):
            # "None" is a level; only a blank or NA is a gap.
            gaps = {cell for cell in cells if is_gap(cell, reading) and cell.lower() != "none"}
            columns[name] = [None if cell in gaps else cell for cell in cells]
        else:
            columns[name] = column_values(body, j, name, reading)
    return pd.DataFrame(columns, tidy_labels(row.cells[0] for row in body) if labelled else None)
