"""Tables that are no plain grid: lines of many lengths, several headers, and answers in words."""

from collections import Counter
from itertools import pairwise

import numpy as np
import pandas as pd

from torchbsvd.data.files.cells import Row
from torchbsvd.data.files.dialect import Reading, choose_one
from torchbsvd.data.files.numbers import is_gap, is_number, is_text
from torchbsvd.data.roles import named_pairs
from torchbsvd.data.scales import about_scale, is_of_a_scale, known_scale

_SAMPLE = 200  # rows
_MOST_HEADERS = 4
_BEYOND_CHANCE = 1e-5


def is_adjacency_list(rows: list[Row], reading: Reading) -> bool:
    """Lines of ids, of no one length. A triangle of numbers is none, nor is a damaged table."""
    lines = [list(filter(None, row.cells)) for row in rows[:_SAMPLE] if not row.marked]
    lines = [line for line in lines if line]
    lengths = Counter(len(row.cells) for row in rows[:_SAMPLE] if not row.marked)
    if reading.layout == "matrix" or len(lengths) < 3 or max(lengths.values()) > 0.7 * len(lines):
        return False
    cells = [cell for line in lines for cell in line]
    is_triangle = len({len(b) - len(a) for a, b in pairwise(lines)}) == 1
    are_ids = all(map(str.isdigit, cells)) or not any(map(is_number, cells))
    distinct = all(len({*x[1:]}) == len(x) - 1 for x in lines) and len(
        {x[0] for x in lines}
    ) == len(lines)
    return are_ids and distinct and not is_triangle


def one_wave(frame: pd.DataFrame, reading: Reading) -> pd.DataFrame:
    """Square matrices may stand one below another, as their labels or their diagonals show."""
    m, n = frame.shape
    if n < 3 or m % n or m == n or any(kind.kind != "f" for kind in frame.dtypes):
        return frame
    values, labels = np.nan_to_num(frame.to_numpy()), list(map(str, frame.index))
    is_named = labels == list(map(str, frame.columns)) * (m // n)
    are_empty = not values[range(m), np.arange(m) % n].any()
    if not (is_named or (are_empty and (values == 0).mean() ** m < _BEYOND_CHANCE)):
        return frame
    number = int(choose_one([str(k + 1) for k in range(m // n)], "relations", reading)) - 1
    wave = frame.iloc[number * n : (number + 1) * n].mask(np.eye(n, dtype=bool) & are_empty)
    return wave.reset_index(drop=True) if isinstance(frame.index, pd.RangeIndex) else wave


def without_further_headers(rows: list[Row], reading: Reading) -> list[Row]:
    """Lines of words above numbers. The first names the columns, unless it repeats a name."""
    body = rows[_MOST_HEADERS:_SAMPLE] or rows[-1:]
    width = len(rows[0].cells)
    if reading.header is False or len(rows) < 3 or width != len(body[0].cells):
        return rows
    if "" in rows[0].cells and named_pairs(rows[1].cells) and not named_pairs(rows[0].cells):
        reading.note(f"line {rows[0].line} is a heading above the names of the columns")
        return without_further_headers(rows[1:], reading)
    numeric = [
        j
        for j in range(1, min(width, _SAMPLE))
        if any(is_number(x.cells[j]) for x in body)
        and not any(is_text(x.cells[j], reading) for x in body)
    ]

    def is_header(row: Row) -> bool:
        cells = [row.cells[j] for j in numeric]
        texts = sum(is_text(x, reading) for x in cells)
        # The same word all along a labelled row marks its gaps.
        is_data = len({*cells}) == 1 and row is not rows[0] and bool(row.cells[0])
        return not any(map(is_number, cells)) and texts > len(cells) / 2 and not is_data

    count = 0
    while count < min(_MOST_HEADERS, len(rows) - 1) and is_header(rows[count]):
        count += 1
    if count < 2:
        return rows
    # pandas gives the name of the row labels a line of its own.
    count += not any(rows[count].cells[1:])
    corner, *names = rows[0].cells
    if len(set(names)) == len(names):
        reading.note(f"a header of {count} lines, of which the first names the columns")
        return [rows[0], *rows[count:]]
    reading.note(f"a header of {count} lines, which together name the columns")
    parts = zip(*(row.cells[1:] for row in rows[:count]), strict=True)
    names = [" ".join(filter(None, each)) for each in parts]
    return [rows[0]._replace(cells=[corner, *names]), *rows[count:]]


def with_answers_as_numbers(rows: list[Row], reading: Reading) -> list[Row]:
    """If several columns hold the words of one usual scale."""
    body = [
        row.cells
        for row in rows[_MOST_HEADERS:] or rows[1:]
        if len(row.cells) == len(rows[-1].cells)
    ]
    if not any(is_of_a_scale([cell]) for cells in body[:20] for cell in cells[:_SAMPLE]):
        return rows
    columns = {
        j: {x for x in each if not is_gap(x, reading)}
        for j, each in enumerate(zip(*body, strict=True))
    }
    columns = {j: words for j, words in columns.items() if words and is_of_a_scale(words)}
    words = {row.cells[j] for row in rows[1:] for j in columns if j < len(row.cells)}
    scale = known_scale(word for word in words if is_of_a_scale([word]))
    if len(columns) < 2 or scale is None:
        return rows
    reading.scale = scale
    reading.note(about_scale(scale))
    return [
        row._replace(
            cells=[
                str(scale.get(x.lower(), x)) if j in columns else x for j, x in enumerate(row.cells)
            ]
        )
        for row in rows
    ]
