"""From lines of delimited text to rows of cells, which need not be equally long."""

import io
import itertools
import re
from collections import Counter
from typing import NamedTuple

import pandas as pd

from torchbsvd.data.files.dialect import Reading
from torchbsvd.data.files.numbers import is_number, is_text

_DELIMITERS = ("\t", ";", "|", ",", "::", " ")
# pandas takes one character, so this one stands in for a longer separator.
STAND_IN = "\x1f"
_END_OF_ROW, _UNUSED = "\x1e", "\x1d"
_SAMPLE_LINES = 100
_TWO_HALVES = re.compile(r"\d[\d.]* +\S+")  # of "0,5 1,5", cut at its commas
_SHEET_ERROR = re.compile(r"#(N/A|(DIV/0|VALUE|REF|NUM|NULL)!|NAME\?)")


class Row(NamedTuple):
    line: int
    cells: list[str]
    marked: bool = False  # it starts with # or %, and may be a comment


def may_be_a_comment(text: str) -> bool:
    """A spreadsheet's mark of an error is none."""
    return text.lstrip().startswith(("#", "%")) and not _SHEET_ERROR.match(text.lstrip())


def _split(records: list[str], delimiter: str) -> list[list[str]]:
    """pandas pads short rows without a word, so it is asked for all the cells as one column."""
    if delimiter == " ":
        records = [record.replace("\t", " ").strip() for record in records]
    text = "".join(f"{record}{STAND_IN}{_END_OF_ROW}{STAND_IN}" for record in records)
    cells = pd.read_csv(
        io.StringIO(text.replace(delimiter, STAND_IN)),
        sep=_UNUSED,
        lineterminator=STAND_IN,
        names=["cell"],
        dtype=object,
        na_filter=False,
        skipinitialspace=True,
        skip_blank_lines=delimiter == " ",
    )["cell"].tolist()
    cells = [x if x == _END_OF_ROW else x.replace(STAND_IN, delimiter).strip() for x in cells]
    ends = [k for k, cell in enumerate(cells) if cell == _END_OF_ROW]
    return [cells[a + 1 : b] for a, b in itertools.pairwise([-1, *ends])]


def _whole_record(delimiter: str) -> re.Pattern[str]:
    """Of one in which each quotation mark that opens a cell is closed where that cell ends."""
    between = r"[ \t]" if delimiter == " " else re.escape(delimiter)
    cell = rf'(?> *"(?:[^"]|"")*+" *?(?={between}|\Z)|(?! *")(?:(?!{between})[^\n])*)'
    return re.compile(rf"{cell}(?:{between}{cell})*+")


def rows_of(lines: list[str], before: int, delimiter: str) -> list[Row]:
    """`before` counts the lines of the file above these."""
    whole, records, starts = _whole_record(delimiter), [], []
    remaining = enumerate(lines, before + 1)
    for number, line in remaining:
        record, marked = line.removesuffix("\n"), may_be_a_comment(line)
        if '"' in record and not whole.fullmatch(record):
            # A stray quote in a comment must not swallow the lines below.
            record = record.replace('"', "") if marked else _closed(record, remaining)
            if not whole.fullmatch(record):
                raise ValueError(
                    f"line {number} has a quotation mark that is not closed where its cell ends"
                )
        records.append(record)
        starts.append((number, marked))
    found = zip(starts, _split(records, delimiter), strict=True)
    return [Row(number, cells, marked) for (number, marked), cells in found]


def _closed(record: str, remaining: "enumerate[str]") -> str:
    """A quoted cell may hold line breaks."""
    lines, quotes = [record], record.count('"')
    while quotes % 2 and (following := next(remaining, None)):
        lines.append(following[1].removesuffix("\n"))
        quotes += lines[-1].count('"')
    return "\n".join(lines)


def _guess_delimiter(lines: list[str], reading: Reading) -> str:
    """The first that cuts lines alike and leaves only numbers, or else some numbers."""
    plain = [line for line in lines if not line.lstrip().startswith(("#", "%"))] or lines
    # Titles and the header stand at the top.
    sample = [x.removesuffix("\n") for x in plain[min(len(plain) // 2, 20) :]]
    even = dict[str, bool]()
    for delimiter in _DELIMITERS:
        if not any(delimiter in line for line in sample):
            continue
        whole = _whole_record(delimiter)
        records = [x if '"' not in x or whole.fullmatch(x) else x.replace('"', "") for x in sample]
        rows = [row for row in _split(records, delimiter) if any(row)]
        if not rows or 2 * sum(len(row) > 1 for row in rows) <= len(rows):
            continue
        width, count = Counter(map(len, rows)).most_common(1)[0]
        # A long table has a second column of text, but runs of spaces also stand inside labels.
        is_cut_number = width == 3 and any(_TWO_HALVES.fullmatch("".join(x[1:2])) for x in rows)
        first = 1 if delimiter == " " or width != 3 or is_cut_number else 2
        numeric = not any(is_text(cell, reading) for row in rows for cell in row[first:50])
        # A label such as "plot 3" at the end of a line would cut all the rest off in one cell.
        swallowed = [x for x in even if even[x] and all(x in row[0] for row in rows)]
        numeric &= not (swallowed and any(is_text(row[0], reading) for row in rows))
        if width > 1 and count == len(rows) and numeric:
            return delimiter
        numbers = sum(is_number(cell) for row in rows for cell in row[:50])
        # Spaces also stand within text, and commas within numbers.
        even[delimiter] = count == len(rows) and numbers > 0 and (delimiter != " " or not even)
    # Most lines of an adjacency list may hold one node alone.
    is_ragged = len({len(line.split()) for line in plain}) > 2 and "," not in "".join(plain)
    return max(even, key=even.__getitem__, default=" " if is_ragged else ",")


def top_rows(text: str, reading: Reading) -> list[Row]:
    """Those at the top of a file, which settle its separator."""
    lines, first = io.StringIO(text).readlines(), reading.skip
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE)):
        reading.delimiter, first = reading.delimiter or declared[1], max(first, 1)
    if reading.delimiter is None:
        filled = (x for x in lines[first:] if x.strip() and not x.startswith(("# ", "% ")))
        sample = list(itertools.islice(filled, _SAMPLE_LINES))
        reading.delimiter = _guess_delimiter(sample, reading)
    return rows_of(lines[first:], first, reading.delimiter)
