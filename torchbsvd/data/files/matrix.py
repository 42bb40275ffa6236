"""A table as a matrix: decide whether it has a header and row names, even numeric ones."""

from collections import Counter
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torchbsvd.data.files.cells import Row
from torchbsvd.data.files.dialect import Reading, flag
from torchbsvd.data.files.grid import CORNER_NAME, column_values, place_of, tidy_labels
from torchbsvd.data.files.layout import Unclear
from torchbsvd.data.files.numbers import is_gap, is_number, is_text, parse
from torchbsvd.data.files.table import Table
from torchbsvd.data.files.totals import without_totals
from torchbsvd.data.roles import (
    about_set_aside,
    aside_in_a_matrix,
    names_a_time,
    names_an_id,
    names_the_rows,
)
from torchbsvd.data.words import repeats_its_words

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
        raise Unclear(f"the first {what} ({shown}) could be labels or data; {hint}")
    if verdict:
        reading.note(f"the first {what} ({shown}) taken as labels")
    return verdict


def _mostly_text(cells: list[str], reading: Reading) -> bool:
    return sum(is_text(cell, reading) for cell in cells) > sum(map(is_number, cells))


def _has_header(table: list[list[str]], reading: Reading) -> bool:
    (corner, *top), body = table[0], table[1:]
    if not body:
        return _mostly_text(top, reading)
    side = [row[0] for row in body]
    if len(top) + 1 < len(body[0]):
        return True
    if len(top) + 1 == len(body[0]):
        # A column of text says nothing of a header.
        sample = body[:_SAMPLE]
        kept = [
            j
            for j in range(1, len(top) + 1)
            if is_number(top[j - 1]) or not _mostly_text([x[j] for x in sample], reading)
        ]
        if 0 < len(kept) < len(top):
            return _has_header([[x[0], *(x[j] for j in kept)] for x in table], reading)
    if _mostly_text(top, reading):
        return True
    text_side = _mostly_text(side, reading)
    distinct = len(set(top)) == len(top) and len(set(side)) == len(side) and all(top)
    if is_text(corner, reading) and not text_side and distinct:
        return True
    if distinct and not is_number(corner) and len(top) > 1 and set(top) == set(side):
        return True
    if text_side and distinct and (not corner or CORNER_NAME.fullmatch(corner)):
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
    if header and (names_an_id(header[0]) or names_a_time(header[0]) or names_the_rows(header[0])):
        return _settled(True, "column", "row_names", side, reading)
    if header is not None and len(set(side)) == len(side) and all(side):
        corner, *names = header
        stems = {name.rstrip("0123456789") for name in names}
        numbered = stems == {""} and is_text(corner, reading)
        if CORNER_NAME.fullmatch(corner) or set(side) == set(names) or numbered:
            return _settled(True, "column", "row_names", side, reading)
        if stems == {corner.rstrip("0123456789")}:
            return False
        whole = all(value.is_integer() for value in _numbers(side) or [0.5])
        if len(stems) == 1 and len(names) > 2 and whole:
            return _settled(_monotone(_numbers(side)) or None, "column", "row_names", side, reading)
    columns = [[row[j] for row in body] for j in range(1, min(len(body[0]), 10))]
    return _settled(_are_labels(side, columns), "column", "row_names", side, reading)


class MatrixRoles(NamedTuple):
    header: list[str] | None
    names: list[str]  # without a header, the numbers from 1
    labelling: list[int]  # the column that labels the rows, if one does
    chosen: list[int]
    worded: list[int]  # those among them that hold words


def matrix_roles(rows: list[Row], reading: Reading) -> MatrixRoles:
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
    names = header or [str(j + 1) for j in range(len(body[0]))]
    # A column that is the same in every row labels none.
    is_out = header is not None and (
        names[0] in reading.drop or len({x[0] for x in body}) == 1 < len(body) - 2
    )
    worded = _word_columns(names, body, reading) if header else []
    is_out |= 0 in worded or names[0] in (reading.variables or ())
    named = not is_out and _has_row_names(header, body, reading) if said is None else said
    labelling = [0] if named else _label_column(names, body, reading) if said is None else []
    worded = [j for j in worded if j not in labelling]
    chosen = _number_columns(names, body, labelling, worded, reading)
    if not chosen:
        hint = "if its cells were not told apart, name the separator with --delimiter"
        hint = hint if len(names) == 1 else "answers in words need numbers, or ordered categories"
        raise ValueError(f"it has labels but no numbers; {hint}")
    return MatrixRoles(header, names, labelling, chosen, worded)


def _word_columns(names: list[str], body: list[list[str]], reading: Reading) -> list[int]:
    """Those that a table of variables keeps."""
    if reading.variables is None:
        return []
    dropped = {place_of(x, names) for x in reading.drop}
    found = []
    for j, name in enumerate(names):
        if j in dropped or not any(
            row[j][:1].isalpha() or is_text(row[j], reading) for row in body[:_SAMPLE]
        ):
            continue
        cells = [row[j] for row in body if not _is_no_level(row[j], reading)]
        counts = Counter(cells)
        words = sum(k for x, k in counts.items() if x.isalpha() or not is_number(x))
        if 2 * words > len(cells) and (name in reading.variables or repeats_its_words(name, cells)):
            found.append(j)
    return found


def _is_no_level(cell: str, reading: Reading) -> bool:
    """ "None" is a level; only a blank or NA is a gap."""
    return is_gap(cell, reading) and cell.lower() != "none"


def matrix_frame(whole: Table, rows: list[Row], reading: Reading) -> pd.DataFrame:
    header, names, labelling, chosen, worded = matrix_roles(rows, reading)
    numbers = [j for j in chosen if j not in worded]
    has_header = header is not None
    named = labelling == [0]

    def name_cell(row: Row, j: int) -> str:
        own = [row.cells[k] for k in labelling] or [str(row.line - rows[has_header].line + 1)]
        label = tidy_labels(own)[0]
        column = tidy_labels([names[j]])[0] if header else j + 1 - named
        return f"line {row.line}: row {label!r}, column {column!r}"

    hint = "; --drop leaves a column out; --header, --row-names and --edges settle other layouts"
    labels, values = whole.take(
        rows[has_header:], labelling + worded, numbers, reading, name_cell, hint
    )
    if reading.promised_lines not in (None, len(values)):
        raise ValueError(
            f"it is truncated: it promises {reading.promised_lines:,} rows, and has {len(values):,}"
        )
    # As an Index, so that the labels 0, 1, 2 cannot turn into pandas' default numbering.
    index = pd.Index(labels[0].tolist()) if labelling else None
    columns = pd.Index(tidy_labels(names[j] for j in numbers)) if header else None
    frame = pd.DataFrame(values, index=index, columns=columns, copy=False)
    if worded:
        # Rows of words have no totals.
        for j, words in zip(worded, labels[len(labelling) :], strict=True):
            gaps = [x for x in set(words.tolist()) if _is_no_level(str(x), reading)]
            column = pd.Series(words.tolist(), frame.index, object)
            frame.insert(chosen.index(j), names[j], column.mask(column.isin(gaps)).to_numpy(), True)
    else:
        frame = without_totals(frame, reading)
    for axis, each in (("row", frame.index), ("column", frame.columns)):
        if not each.is_unique:
            reading.note(f"some {axis} labels are repeated")
    return frame


def _label_column(names: list[str], body: list[list[str]], reading: Reading) -> list[int]:
    """A column of text that differs in every row labels them, wherever it stands."""
    for j, cell in enumerate(body[0]):
        if is_text(cell, reading) and names[j] not in (*reading.drop, *(reading.variables or ())):
            cells = [row[j] for row in body]
            if len(set(cells)) == len(cells) > 2 and all(is_text(x, reading) for x in cells):
                reading.note(f"the column {names[j]!r} taken as labels")
                return [j]
    return []


def _number_columns(
    names: list[str],
    body: list[list[str]],
    labelling: list[int],
    worded: list[int],
    reading: Reading,
) -> list[int]:
    """Columns of text, of ids and of times are set aside, unless the user keeps them."""
    # Other names may be those of rows of totals.
    kept = {place_of(x, names) for x in reading.keep if x in names or x.isdigit()}
    kept |= {*worded, *(j for j, x in enumerate(names) if x in (reading.variables or ()))}
    dropped = {place_of(x, names) for x in reading.drop}

    def cells(j: int) -> list[str]:
        return [row[j] for row in body[: _SAMPLE * 10]]

    def holds_text(j: int) -> bool:
        ends = [row[j] for row in body[:3] + body[-3:]]
        return not all(map(is_number, ends)) and _mostly_text(cells(j), reading)

    def numbers(j: int) -> Any:
        return np.array(_numbers(list(filter(is_number, cells(j)))) or [])

    aside = dict.fromkeys(sorted(dropped - {*labelling}), "dropped")
    aside |= aside_in_a_matrix(names, {*labelling, *kept, *dropped}, holds_text, numbers)
    if aside:
        reading.note(
            f"{about_set_aside(names, dict(sorted(aside.items())))}; {reading.how_to_keep}"
        )
    return [j for j in range(len(names)) if j not in aside and j not in labelling]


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
            gaps = {cell for cell in cells if _is_no_level(cell, reading)}
            columns[name] = [None if cell in gaps else cell for cell in cells]
        else:
            columns[name] = column_values(body, j, name, reading)
    return pd.DataFrame(columns, tidy_labels(row.cells[0] for row in body) if labelled else None)
