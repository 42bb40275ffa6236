"""Which format a file has, told from its first bytes, and the reader that opens it."""

import gzip
import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from torchbsvd.data.files import arrays, graphs, spreadsheets
from torchbsvd.data.files.dialect import Reading
from torchbsvd.data.files.table import Table, TextBlock
from torchbsvd.data.files.text import Text, top_rows
from torchbsvd.data.memory import check_file_size

# Characters. The top is read cell by cell, and a block holds some thousands of lines at least.
TOP, BLOCK = 2**17, 2**22
_LEAST_TOP_LINES, _LEAST_BLOCK_LINES = 30, 500
_BYTES_A_BINARY_BYTE, _BYTES_A_GRAPH_BYTE = 4, 40
_DAMAGE = zipfile.BadZipFile, zlib.error, EOFError, KeyError, OSError, SyntaxError


@contextmanager
def open_file(path: Path, reading: Reading) -> Iterator[Any]:
    """A `Table`, which can be read within this; or a graph, an array or an AnnData."""
    path = arrays.matrix_in_folder(path) if path.is_dir() else path
    with path.open("rb") as raw:
        zipped = raw.peek(2).startswith(b"\x1f\x8b")
        source: Any = raw if raw.seekable() else io.BytesIO(raw.read())
        file: Any = gzip.GzipFile(fileobj=source) if zipped else source
        try:
            yield _contents(path, file, _size(source, zipped), reading)
        except (gzip.BadGzipFile, EOFError, zlib.error) as error:
            raise ValueError(f"its gzip stream is truncated or damaged: {error}") from None


def _size(file: IO[bytes], zipped: bool) -> int:
    """Unzipped, as estimated from the start of the stream."""
    size = file.seek(0, io.SEEK_END)
    file.seek(0)
    if zipped:
        stream, start = zlib.decompressobj(wbits=31), file.read(2**16)
        found = len(stream.decompress(start, 2**22))
        size = (
            size
            * found
            // max(1, len(start) - len(stream.unconsumed_tail) - len(stream.unused_data))
        )
        file.seek(0)
    return size


def _contents(path: Path, file: IO[bytes], size: int, reading: Reading) -> Any:
    start = file.read(16)
    file.seek(0)
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("it is an old or encrypted Excel workbook; save it as .xlsx or CSV")
    readers = {
        b"\x93NUMPY": arrays.npy,
        b"PAR1": spreadsheets.parquet,
        b"PK\x03\x04": _archive,
        b"MATLAB ": arrays.matlab,
        b"\x89HDF": arrays.h5ad,
    }
    reader = next((reader for mark, reader in readers.items() if start.startswith(mark)), None)
    if reader is None and ".mat" in path.suffixes and start[:4].count(0) > 2:
        reader = arrays.matlab  # version 4 has no mark
    if reader is None:
        return _of_text(path, Text(file, reading), size, reading)
    check_file_size(size, _BYTES_A_BINARY_BYTE)
    try:
        return reader(file, reading)
    except _DAMAGE as error:
        raise ValueError(f"it is truncated or damaged: {error}") from None


def _archive(file: IO[bytes], reading: Reading) -> Any:
    with zipfile.ZipFile(file) as archive:
        names = archive.namelist()
        check_file_size(sum(x.file_size for x in archive.infolist()), _BYTES_A_BINARY_BYTE)
    file.seek(0)
    if "xl/workbook.xml" in names:
        return spreadsheets.workbook(file, reading)
    if not all(name.endswith(".npy") for name in names):
        raise ValueError("it is a zip archive, but neither .xlsx nor .npz; unpack it first")
    return arrays.npz(file, names, reading)


def _of_text(path: Path, text: Text, size: int, reading: Reading) -> Any:
    top = text.read(TOP, _LEAST_TOP_LINES)
    if re.match(r"\s*%%? ?MatrixMarket", top, re.IGNORECASE):
        check_file_size(size, 2 * _BYTES_A_BINARY_BYTE)
        return arrays.with_10x_labels(
            arrays.matrix_market(top + text.read(), reading), path, reading
        )
    if (parser := graphs.parser_for(top)) is not None:
        check_file_size(size, _BYTES_A_GRAPH_BYTE)
        return graphs.parse(parser, top + text.read(), reading)
    a_line = len(top) / max(1, text.lines)

    def blocks() -> Iterator[TextBlock]:
        while True:
            before, block = text.lines, text.read(max(BLOCK, int(_LEAST_BLOCK_LINES * a_line)))
            if not block:
                return
            yield TextBlock(block, before)

    # Later lines are often longer, as ids grow.
    return Table(top_rows(top, reading), blocks(), int(size / (2 * a_line + 1)), top[:5000])
