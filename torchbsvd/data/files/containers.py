"""Which format a file has, told from its first bytes, and the reader that opens it."""

import gzip
import io
import re
import struct
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import IO, Any

from torchbsvd.data.files import arrays, documents, graphs, hdf5, spreadsheets
from torchbsvd.data.files.cells import top_rows
from torchbsvd.data.files.declarations import lines_above_the_data
from torchbsvd.data.files.dialect import Reading
from torchbsvd.data.files.table import Table, TextBlock
from torchbsvd.data.files.text import Text
from torchbsvd.data.memory import check_file_size

# Characters. The top is read cell by cell, and a block holds some thousands of lines at least.
TOP, BLOCK = 2**17, 2**22
_LEAST_TOP_LINES, _LEAST_BLOCK_LINES = 30, 500
_BYTES_A_BINARY_BYTE, _BYTES_A_GRAPH_BYTE = 4, 40
_DAMAGE = zipfile.BadZipFile, zlib.error, EOFError, KeyError, OSError, SyntaxError, struct.error
_BINARY = {
    rb"\x93NUMPY": arrays.npy,
    rb"PAR1": spreadsheets.parquet,
    rb"ARROW1": spreadsheets.feather,
    rb"<stata_dta>|[\x6e-\x73][\x01\x02]\x01\x00": spreadsheets.stata,
    rb"\$FL[23]": spreadsheets.spss,
    rb"MATLAB ": arrays.matlab,
    rb"\x89HDF": hdf5.read,
}
_EXPORT = "which torchbsvd does not read; export the table as CSV or Parquet"
_NOT_READ = {
    rb"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook; save it as .xlsx or CSV",
    rb"PK.{28}mimetypeapplication/vnd\.oasis": "an OpenDocument file; save it as .xlsx or CSV",
    rb"RD[XA][23]\n|X\n\0\0\0[\x02\x03]": f"an R data file, {_EXPORT}",
    rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}": f"a SAS file, {_EXPORT}",
    rb"SQLite format 3": f"an SQLite database, {_EXPORT}",
    rb"\x80[\x02-\x05]": f"a Python pickle, {_EXPORT}",
    rb"%PDF": f"a PDF, {_EXPORT}",
    rb"CDF[\x01\x02\x05]": f"a NetCDF file, {_EXPORT}",
    rb"BZh[1-9]1AY": "compressed with bzip2; unpack it first, or use gzip",
    rb"\xfd7zXZ": "compressed with xz; unpack it first, or use gzip",
    rb"\x28\xb5\x2f\xfd": "compressed with Zstandard; unpack it first, or use gzip",
    rb"7z\xbc\xaf|Rar!\x1a": "a 7z or RAR archive; unpack it first",
}
# These have no mark, and could pass for a list of edges or of neighbours.
_NOT_READ_BY_SUFFIX = {
    ".lgl": "an LGL graph; save it as GraphML",
    ".metis": "a METIS graph; save it as an edge list",
}
_TEXT_NOT_READ = {
    r"\s*<(!doctype html|html)": "a web page and no table; download the file itself",
    r"\s*<\?xml": "XML, but neither GraphML nor GEXF",
    r"\s*(strict\s+)?(di)?graph\b[^\n\[,]*\{": "a Graphviz graph; save it as GraphML",
    r"version https://git-lfs": "a pointer of Git LFS; fetch the file itself",
    r"(%.*\n|\s)*@relation\b": f"an ARFF file, {_EXPORT}",
    r"(--.*\n|\s)*#(type|version|layers|actors|edges)[ \t]*\n(?s:.*)#(edges|layers)[ \t]*\n": (
        "a multinet file (.mpx); save its edges as a table of source, target and layer"
    ),
    r"\*node data": "a NetDraw graph; save it as UCINET DL or Pajek",
    r"(#.*\n)*LEDA\.GRAPH": "a LEDA graph; save it as GraphML",
    r"(c( .*)?\r?\n)*p (edge|col|sp|max) \d+ \d+\s": "a DIMACS graph; save it as GraphML",
    r"([-+.\d]+( \d+:[-+.\de]+)+ ?\r?\n){2}": "in LIBSVM's format; save it as Matrix Market",
}


@contextmanager
def open_file(path: Path, reading: Reading) -> Iterator[Any]:
    """A `Table`, which can be read within this; or a graph, an array or an AnnData."""
    path = arrays.matrix_in_folder(path) if path.is_dir() else path
    with ExitStack() as stack:
        raw = stack.enter_context(path.open("rb"))
        zipped = raw.peek(2).startswith(b"\x1f\x8b")
        source: Any = raw if raw.seekable() else io.BytesIO(raw.read())
        file: Any = gzip.GzipFile(fileobj=source) if zipped else source
        try:
            yield _contents(path, file, _size(source, zipped), reading, stack)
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


def _contents(path: Path, file: IO[bytes], size: int, reading: Reading, stack: ExitStack) -> Any:
    start = file.read(64)
    file.seek(0)
    for mark, name in _NOT_READ.items():
        if re.match(mark, start, re.DOTALL):
            raise ValueError(f"it is {name}")
    for suffix, name in _NOT_READ_BY_SUFFIX.items():
        if suffix in path.suffixes:
            raise ValueError(f"it is {name}")
    reader = next((x for mark, x in _BINARY.items() if re.match(mark, start, re.DOTALL)), None)
    if start.startswith(b"PK\x03\x04"):
        reader = _archive
    if reader is None and ".mat" in path.suffixes and start[:4].count(0) > 2:
        reader = arrays.matlab  # version 4 has no mark
    if reader is None:
        return _of_text(path, stack.enter_context(closing(Text(file, reading))), size, reading)
    check_file_size(
        _whole_size(file) if isinstance(file, gzip.GzipFile) else size, _BYTES_A_BINARY_BYTE
    )
    try:
        return reader(file, reading)
    except _DAMAGE as error:
        raise ValueError(f"it is truncated or damaged: {error}") from None


def _whole_size(file: IO[bytes]) -> int:
    """By unzipping all of it, since the start of a stream can understate the rest."""
    size = 0
    while piece := file.read(BLOCK):
        size += len(piece)
        check_file_size(size, _BYTES_A_BINARY_BYTE)
    file.seek(0)
    return size


def _archive(file: IO[bytes], reading: Reading) -> Any:
    with zipfile.ZipFile(file) as archive:
        names = archive.namelist()
        check_file_size(sum(x.file_size for x in archive.infolist()), _BYTES_A_BINARY_BYTE)
    file.seek(0)
    if "xl/workbook.xml" in names:
        return spreadsheets.workbook(file, reading)
    if any(name.endswith("/data.pkl") for name in names):
        raise ValueError(
            "it is a file of torch.save; save a matrix as .npy, or open a run with torchbsvd.load"
        )
    if not all(name.endswith(".npy") for name in names):
        raise ValueError("it is a zip archive, but neither .xlsx nor .npz; unpack it first")
    return arrays.npz(file, names, reading)


def _of_text(path: Path, text: Text, size: int, reading: Reading) -> Any:
    top = text.read(TOP, _LEAST_TOP_LINES)
    if (above := lines_above_the_data(top[:200])) > 3:
        top += text.read(0, above)

    def whole(bytes_a_character: int) -> str:
        check_file_size(size, bytes_a_character)
        return top + text.rest(bytes_a_character)

    if re.match(r"\s*%%? ?MatrixMarket", top, re.IGNORECASE):
        matrix = arrays.matrix_market(whole(2 * _BYTES_A_BINARY_BYTE), reading)
        return arrays.with_10x_labels(matrix, path, reading)
    if (parser := graphs.parser_for(top)) is not None:
        return graphs.parse(parser, whole(_BYTES_A_GRAPH_BYTE), reading)
    if documents.is_json(top):
        return documents.from_json(whole(_BYTES_A_GRAPH_BYTE), reading)
    for mark, name in _TEXT_NOT_READ.items():
        if re.match(mark, top, re.IGNORECASE):
            raise ValueError(f"it is {name}")
    a_line = len(top) / max(1, text.lines)

    def blocks() -> Iterator[TextBlock]:
        while True:
            before, block = text.lines, text.read(max(BLOCK, int(_LEAST_BLOCK_LINES * a_line)))
            if not block:
                return
            yield TextBlock(block, before)

    # Later lines are often longer, as ids grow.
    return Table(top_rows(top, reading), blocks(), int(size / (2 * a_line + 1)), top[:5000])
