"""Find the table among rows of cells: drop comments, titles and empty margins."""

import re
from collections import Counter
from collections.abc import Hashable, Iterable
from itertools import pairwise
from typing import Any

from torchbsvd.data.files.cells import Row
from torchbsvd.data.files.dialect import Reading
from torchbsvd.data.files.numbers import is_number, is_text, to_values
from torchbsvd.data.labelled import in_one_form

_WHOLE = re.compile(r"0|-?[1-9][0-9]{0,17}")
_YEAR = re.compile(r"(1[89]|20)\d\d")
CORNER_NAME = re.compile(
    r"(.*[\W_])?(id|ids|name|label|index|key|code|no|nr|number)|.*[a-z](?-i:Id|ID)|unnamed.*|"
    r"row(name)?s?|year|node|site|sample|subject|item|user|genotype|obs|#",
    re.IGNORECASE,
)


def tidy_labels(cells: Iterable[str]) -> list[Hashable]:
    """Whole numbers if all are written as such (007 is not), and otherwise text."""
    texts = list(cells)
    distinct = set(texts)
    if all(map(_WHOLE.fullmatch, distinct)):
        return [int(text) for text in texts]
    composed = {text: in_one_form(text) for text in distinct}
    return [composed[text] for text in texts]


def column_values(rows: list[Row], place: int, name: str, reading: Reading) -> Any:
    """One column as numbers."""
    cells = [[row.cells[place]] for row in rows]
    return to_values(cells, reading, lambda i, _: f"line {rows[i].line}: column {name!r}")[:, 0]


def _used_width(cells: list[str]) -> int:
    width = len(cells)
    while width and not cells[width - 1]:
        width -= 1
    return width


def table_rows(rows: list[Row], reading: Reading) -> list[Row]:
    """Equally long rows, of which the first may be a header that is one cell short."""
    rows = [row for row in rows if any(row.cells) and not (row.marked and reading.comments)]
    if not rows:
        raise ValueError("it is empty")
    plain = [row for row in rows if not row.marked] or rows
    body = plain[len(plain) // 4 :]
    length = max(Counter(len(row.cells) for row in body).items(), key=lambda item: item[::-1])[0]
    rows = _without_comments(rows, body, length, reading)
    rows = _without_titles(rows, length, reading)
    if not rows:
        raise ValueError("it holds no table")

    rows[0] = _without_a_last_separator(rows, reading)
    # Columns that are empty throughout come from a trailing separator or a sheet's margin.
    width = max(_used_width(row.cells) for row in rows)
    if len(rows) > 1 and len(rows[0].cells) == length - 1 and _used_width(rows[0].cells) < width:
        rows[0] = rows[0]._replace(cells=rows[0].cells[: width - 1])
    margin = 0
    while not any(row.cells[margin] for row in rows if len(row.cells) > margin):
        margin += 1
    for index, row in enumerate(rows):
        short_header = index == 0 and len(rows) > 1 and len(row.cells) == width - 1
        too_short = len(row.cells) < width and not short_header
        # Where some row is longer than most, that row is at fault, and not the others.
        if _used_width(row.cells) > length if width > length else too_short:
            raise ValueError(
                f"line {row.line} has {len(row.cells)} cell{'s' * (len(row.cells) > 1)} where "
                f"most have {length}: {', '.join(row.cells)[:60]!r}. Check that line; --skip and "
                "--delimiter settle a title or a separator"
            )
    if margin == 0 and all(len(row.cells) <= width for row in rows):
        return rows
    return [row._replace(cells=row.cells[margin:width]) for row in rows]


def _without_a_last_separator(rows: list[Row], reading: Reading) -> Row:
    """A header with no corner and a trailing separator is as long as the rows, but one cell off."""
    top, body = rows[0].cells, [row.cells for row in rows[1:200]]
    if len(top) < 3 or top[-1] or not all(top[:-1]) or not body or CORNER_NAME.fullmatch(top[0]):
        return rows[0]
    full = all(len(cells) == len(top) for cells in body) and any(is_number(x[-1]) for x in body)
    side = [cells[0] for cells in body]
    labels = all(is_text(x, reading) for x in side) or side == [
        str(k + 1) for k in range(len(side))
    ]
    names = not any(map(is_number, top[:-1])) or all(map(_WHOLE.fullmatch, top[:-1]))
    return rows[0]._replace(cells=top[:-1]) if full and labels and names else rows[0]


def _without_comments(rows: list[Row], body: list[Row], length: int, reading: Reading) -> list[Row]:
    """A marked line stays if it fits the table as a row with a label, or as its header."""
    if not any(row.marked for row in rows):
        return rows
    sample = body[1:200] or body
    text_labels = any(is_text(row.cells[0], reading) for row in sample)
    numeric = not any(is_text(cell, reading) for row in sample for cell in row.cells[1:])
    has_numbers = any(is_number(cell) for row in sample for cell in row.cells[1:])
    first = next((index for index, row in enumerate(rows) if not row.marked), 0)
    kept = []
    for index, row in enumerate(rows):
        if row.marked:
            lone_mark = row.cells[0] in ("#", "%") and len(row.cells) == length + 1
            cells = row.cells[1:] if lone_mark else row.cells
            if len(cells) != length or (length > 1 and not any(cells[1:])):
                continue
            values = not any(is_text(cell, reading) for cell in cells[1:])
            like_data = values if numeric else bool(re.match(r"[#%]\w", cells[0]))
            like_data &= values or not has_numbers or any(map(is_number, cells[1:]))
            if text_labels and not lone_mark and like_data:
                note = f"line {row.line} taken as data with the label {cells[0]!r}"
                reading.note(f"{note} (--comments drops it)")
            elif index == first - 1 and _may_head(cells, rows[first].cells, reading):
                row = row._replace(cells=[cells[0].lstrip("#% "), *cells[1:]])
            else:
                continue
        kept.append(row)
    return kept


def _may_head(cells: list[str], below: list[str], reading: Reading) -> bool:
    """Whether a comment can be the header, as NumPy and SNAP write it."""
    prose = reading.delimiter == " " and len(cells) < 4
    texts = sum(is_text(cell, reading) for cell in below[1:])
    below_is_data = bool(below[0]) and (not texts or texts < sum(map(is_number, below[1:])))
    names = len(cells) > 1 and all(cells[1:]) and not any(map(is_number, cells[1:]))
    return names and not prose and below_is_data


def _without_titles(rows: list[Row], length: int, reading: Reading) -> list[Row]:
    start = 0
    for row, below in pairwise(rows):
        if not _is_title(row.cells, below.cells, length, reading):
            break
        start += 1
    if start:
        reading.note(f"a title skipped, down to line {rows[start - 1].line}")
    return rows[start:]


def _is_title(cells: list[str], below: list[str], length: int, reading: Reading) -> bool:
    texts, filled = [cell for cell in cells if is_text(cell, reading)], sum(map(bool, cells))
    header_below = sum(is_text(cell, reading) for cell in below[1:]) > len(below[1:]) / 2
    years = sum(bool(_YEAR.fullmatch(cell)) for cell in cells)
    if years and years + len(texts) == filled and length > 2:
        narrow = _used_width(cells) < length - 1 and (years < 3 or header_below)
        if narrow or (header_below and years < 3 and not any(map(is_number, below))):
            return True
    if not texts:
        return False
    if len(cells) >= length - 1 and (filled > 1 or length <= 2):
        # Wide enough for a header, so it is a title only if it is ragged and a header follows.
        least = _used_width(below) - (length > 2 and bool(below[0]))
        ragged = not least <= _used_width(cells) <= length
        return ragged and (header_below or not below[0]) and (bool(cells[0]) or length > 2)
    return filled == 1 or len(texts) > filled / 2 or len(texts) > 1


def place_of(name: str, names: list[str]) -> int:
    """A column by its name, or else by its number from 1."""
    if name in names:
        return names.index(name)
    if name.isdigit() and 1 <= int(name) <= len(names):
        return int(name) - 1
    shown = str(names[:20]) + " and more" * (len(names) > 20)
    raise ValueError(f"it has no column {name!r}; its columns are {shown}")
