"""From the bytes of a delimited text file to rows of cells."""

import codecs
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import IO, NamedTuple

from torchbsvd.data.files.dialect import Reading, flag
from torchbsvd.data.files.numbers import is_number, is_text
from torchbsvd.data.memory import check_file_size

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DELIMITERS = ("\t", ";", "|", ",", "::", " ")
# Parsers take one character, so this one stands in for a longer separator.
STAND_IN = "\x1f"
_SAMPLE_LINES = 100
_PIECE = 2**20  # characters
_BYTES_A_CHARACTER = 20  # of lines that are cut into cells
_SHEET_ERROR = re.compile(r"#(N/A|(DIV/0|VALUE|REF|NUM|NULL)!|NAME\?)")


class Row(NamedTuple):
    line: int
    cells: list[str]
    marked: bool = False  # it starts with # or %, and may be a comment


class Text:
    """A file's text, in runs of whole lines that end in a line feed."""

    def __init__(self, file: IO[bytes], reading: Reading) -> None:
        start = file.read(400)
        file.seek(0)
        marked = next((name for mark, name in _MARKS if start.startswith(mark)), None)
        self.encoding, self.reading, self.lines = reading.encoding or marked, reading, 0
        if self.encoding is None and start.count(0) > len(start) / 4:
            self.encoding = (
                "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
            )
        try:
            # Latin-1 keeps the bytes, until some of them show what they are.
            self.stream = io.TextIOWrapper(file, self.encoding or "latin-1", newline=None)
        except LookupError:
            raise ValueError(f"there is no encoding {self.encoding!r}") from None

    def close(self) -> None:
        self.stream.close()

    def rest(self, bytes_a_character: int) -> str:
        """What is left. It is refused once that would take too much, whatever its size on disk."""
        parts = []
        count = 0
        while part := self.read(_PIECE):
            parts.append(part)
            count += len(part)
            check_file_size(count, bytes_a_character)
        return "".join(parts)

    def _lines(self, count: int) -> str:
        """A line has no bound of its own, so it comes in pieces."""
        pieces = []
        length = checked = 0
        while count and (piece := self.stream.readline(_PIECE)):
            pieces.append(piece)
            count -= piece.endswith("\n")
            length += len(piece)
            if length >= checked + _PIECE:
                check_file_size(length, _BYTES_A_CHARACTER)
                checked = length
        return "".join(pieces)

    def read(self, size: int, least_lines: int = 0) -> str:
        try:
            text = self.stream.read(size) + self._lines(1 + least_lines)
            # A quoted cell may hold line breaks.
            for _ in range(_SAMPLE_LINES if '"' in text and text.count('"') % 2 else 0):
                text += (line := self._lines(1))
                if line.count('"') % 2:
                    break
        except UnicodeError as error:
            hint = "name its encoding with --encoding"
            raise ValueError(f"it is not valid {self.encoding} ({error}); {hint}") from None
        if self.encoding is None and not text.isascii():
            try:
                text = text.encode("latin-1").decode()
            except UnicodeError:
                text = _decode_western(text.encode("latin-1"), self.lines, self.reading)
        if "\0" in text.rstrip("\0"):
            raise ValueError(_about_nul(text, self.lines))
        self.lines += text.count("\n")
        return text.lstrip("\ufeff").rstrip("\0\x1a")


def _about_nul(text: str, lines_before: int) -> str:
    if re.search(r"[\x01-\x08\x0e-\x19]|\0\0", text) or "\n" not in text:
        return "it is neither text nor a format that torchbsvd reads"
    line = lines_before + text.count("\n", 0, text.index("\0")) + 1
    return f"line {line} holds a NUL character, which no text does; take it out"


def may_be_a_comment(text: str) -> bool:
    """A spreadsheet's mark of an error is none."""
    return text.lstrip().startswith(("#", "%")) and not _SHEET_ERROR.match(text.lstrip())


def _decode_western(data: bytes, lines_before: int, reading: Reading) -> str:
    if b"\0" in data.rstrip(b"\0"):
        raise ValueError("it is neither text nor a format that torchbsvd reads")
    repaired = data.decode(errors="replace")
    if re.search(r"[\xc0-\u017f]", repaired):
        line = repaired.count("\n", 0, repaired.index("\ufffd")) + lines_before + 1
        raise ValueError(
            f"it is UTF-8 but for a stray byte in line {line}; mend that, or pass --encoding"
        )
    # Western text has accents here and there; whole words of high bytes are another script.
    if not re.search(rb"[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]", data):
        note = "not UTF-8, so read as Windows-1252 (--encoding names another code page)"
        reading.note(note)
        return data.decode("cp1252")
    example = flag("encoding", "cp1251")
    raise ValueError(f"it is not UTF-8, and its code page is unclear; name it, as in {example}")


def _split(lines: Iterable[str], delimiter: str, strict: bool) -> Iterator[list[str]]:
    if len(delimiter) > 1:
        longer, delimiter = delimiter, STAND_IN
        lines = (line.replace(longer, STAND_IN) for line in lines)
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    elif strict:
        # The csv module's strict mode would refuse padding after a closing quote.
        padding = re.compile(rf'" +(?={re.escape(delimiter)}|$)')
        lines = (padding.sub('"', line) if '" ' in line else line for line in lines)
    for cells in csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict):
        yield [cell.strip() for cell in cells]


def _guess_delimiter(lines: list[str], reading: Reading) -> str:
    """The first that cuts lines alike and leaves only numbers, or else some numbers."""
    plain = [line for line in lines if not line.lstrip().startswith(("#", "%"))] or lines
    # Titles and the header stand at the top.
    sample, even = plain[min(len(plain) // 2, 20) :], dict[str, bool]()
    for delimiter in _DELIMITERS:
        try:
            rows = [row for row in _split(sample, delimiter, False) if any(row)]
        except csv.Error:
            continue  # a wide line that it does not cut is too long for one cell
        if not rows or 2 * sum(len(row) > 1 for row in rows) <= len(rows):
            continue
        width, count = Counter(map(len, rows)).most_common(1)[0]
        # A long table has a second column of text, but runs of spaces also stand inside labels.
        first = 1 if delimiter == " " or width != 3 else 2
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


def rows_of(lines: list[str], before: int, delimiter: str) -> list[Row]:
    """`before` counts the lines of the file above these."""
    try:
        return list(_rows(lines, before, delimiter))
    except csv.Error as error:
        raise ValueError(f"it cannot be cut into cells: {error}") from None


def _rows(lines: list[str], before: int, delimiter: str) -> Iterator[Row]:
    position = 0

    def remaining() -> Iterator[str]:
        nonlocal position
        while position < len(lines):
            position += 1
            yield lines[position - 1]

    records = _split(remaining(), delimiter, True)
    while position < len(lines):
        number, line = before + position + 1, lines[position]
        if may_be_a_comment(line):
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
