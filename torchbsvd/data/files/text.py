"""From the bytes of a file to its text, in pieces."""

import io
import json
import re
from typing import IO

from torchbsvd.data.files.dialect import Reading, flag
from torchbsvd.data.memory import check_file_size

_NO_TEXT = "it is neither text nor a format that torchbsvd reads"
_MOST_LINES_A_CELL = 100
_PIECE = 2**20  # characters
_BYTES_A_CHARACTER = 20  # of lines that are cut into cells


class Text:
    """A file's text, in runs of whole lines that end in a line feed."""

    def __init__(self, file: IO[bytes], reading: Reading) -> None:
        # Unicode shows its form in its first bytes. A code page can only be guessed, and is not.
        self.encoding, self.lines = reading.encoding or json.detect_encoding(file.read(4)), 0
        file.seek(0)
        try:
            self.stream = io.TextIOWrapper(file, self.encoding, newline=None)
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
            for _ in range(_MOST_LINES_A_CELL if '"' in text and text.count('"') % 2 else 0):
                text += (line := self._lines(1))
                if line.count('"') % 2:
                    break
        except UnicodeDecodeError as error:
            raise ValueError(_about_encoding(error, self.encoding)) from None
        if "\0" in text.rstrip("\0"):
            raise ValueError(_about_nul(text, self.lines))
        self.lines += text.count("\n")
        return text.lstrip("\ufeff").rstrip("\0\x1a")


def _about_nul(text: str, lines_before: int) -> str:
    if re.search(r"[\x01-\x08\x0e-\x19]|\0\0", text) or "\n" not in text:
        return _NO_TEXT
    line = lines_before + text.count("\n", 0, text.index("\0")) + 1
    return f"line {line} holds a NUL character, which no text does; take it out"


def _about_encoding(error: UnicodeDecodeError, encoding: str) -> str:
    if encoding == "utf-8" and b"\0" in error.object:
        return _NO_TEXT
    around = error.object[max(0, error.start - 20) : error.end + 10].decode(encoding, "replace")
    return (
        f"it is not valid {encoding.removesuffix('-sig').upper()}, at {around!r}. Save it as "
        f"UTF-8, or name its encoding; that of a Western Excel is {flag('encoding', 'cp1252')}"
    )
