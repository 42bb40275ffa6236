"""From the bytes of a delimited text file to rows of cells."""

import codecs
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from torchbsvd.data.files.dialect import Reading, flag
from torchbsvd.data.files.numbers import is_text

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DELIMITERS = "\t;|, "
_SAMPLE_LINES = 100


class Row(NamedTuple):
    line: int
    cells: list[str]
    marked: bool = False  # it starts with # or %, and may be a comment


def decode(data: bytes, reading: Reading) -> str:
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    encoding = reading.encoding or marked
    if encoding is None and data[:400].count(0) > len(data[:400]) / 4:
        encoding = "utf-16-le" if data[1:400:2].count(0) > data[:400:2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"there is no encoding {encoding!r}") from None
    except UnicodeError as error:
        if encoding is not None:
            raise ValueError(
                f"it is not valid {encoding} ({error}); name its encoding with --encoding"
            ) from None
        text = _decode_western(data, reading)
    if "\0" in text.rstrip("\0"):
        raise ValueError("it is neither text nor a format that torchbsvd reads")
    return text.lstrip("\ufeff").rstrip("\0\x1a")


def _decode_western(data: bytes, reading: Reading) -> str:
    repaired = data.decode(errors="replace")
    if re.search(r"[\xc0-\u017f]", repaired):
        line = repaired.count("\n", 0, repaired.index("\ufffd")) + 1
        raise ValueError(
            f"it is UTF-8 but for a stray byte in line {line}; mend that, or pass --encoding"
        )
    # Western text has accents here and there; whole words of high bytes are another script.
    if not re.search(rb"[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]", data):
        note = "not UTF-8, so read as Windows-1252 (--encoding names another code page)"
        reading.notes.append(note)
        return data.decode("cp1252")
    example = flag("encoding", "cp1251")
    raise ValueError(f"it is not UTF-8, and its code page is unclear; name it, as in {example}")


def _split(lines: Iterable[str], delimiter: str, strict: bool) -> Iterator[list[str]]:
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    elif strict:
        # The csv module's strict mode would refuse padding after a closing quote.
        padding = re.compile(rf'" +(?={re.escape(delimiter)}|$)')
        lines = (padding.sub('"', line) if '" ' in line else line for line in lines)
    for cells in csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict):
        yield [cell.strip() for cell in cells]


def _guess_delimiter(lines: list[str], reading: Reading) -> str:
    """The first that cuts most lines alike, preferring one that leaves nothing but numbers."""
    plain = [line for line in lines if not line.lstrip().startswith(("#", "%"))] or lines
    # Titles and the header stand at the top.
    sample, even = plain[min(len(plain) // 2, 20) :], []
    for delimiter in _DELIMITERS:
        rows = [row for row in _split(sample, delimiter, False) if any(row)]
        if not rows or 2 * sum(len(row) > 1 for row in rows) <= len(rows):
            continue
        width, count = Counter(map(len, rows)).most_common(1)[0]
        # A long table has a second column of text, but runs of spaces also stand inside labels.
        first = 1 if delimiter == " " or width != 3 else 2
        numeric = not any(is_text(cell, reading) for row in rows for cell in row[first:50])
        if width > 1 and count == len(rows) and numeric:
            return delimiter
        even.append(delimiter)
    return even[0] if even else ","


def text_rows(data: bytes, reading: Reading) -> list[Row]:
    lines = io.StringIO(decode(data, reading), newline=None).readlines()
    first = reading.skip
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE)):
        reading.delimiter, first = reading.delimiter or declared[1], max(first, 1)
    try:
        if reading.delimiter is None:
            filled = (x for x in lines[first:] if x.strip() and not x.startswith(("# ", "% ")))
            sample = list(itertools.islice(filled, _SAMPLE_LINES))
            reading.delimiter = _guess_delimiter(sample, reading)
        return list(_rows(lines, first, reading.delimiter))
    except csv.Error as error:
        raise ValueError(f"it cannot be cut into cells: {error}") from None


def _rows(lines: list[str], start: int, delimiter: str) -> Iterator[Row]:
    position = start

    def remaining() -> Iterator[str]:
        nonlocal position
        while position < len(lines):
            position += 1
            yield lines[position - 1]

    records = _split(remaining(), delimiter, True)
    while position < len(lines):
        number, line = position + 1, lines[position]
        if line.lstrip().startswith(("#", "%")):
            # Alone, so that a stray quote in a comment cannot swallow the lines below.
            position += 1
            yield Row(number, next(_split([line], delimiter, False)), True)
            continue
        try:
            yield Row(number, next(records))
        except csv.Error:
            raise ValueError(
                f"line {number} has a quotation mark that is not closed where its cell ends"
            ) from None
