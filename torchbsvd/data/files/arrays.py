"""Files that hold one array or several: NumPy, SciPy, MATLAB, Matrix Market and 10x."""

import io
import re
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd
import scipy
import scipy.sparse

from torchbsvd.data.files.dialect import Reading, choose_one
from torchbsvd.data.listed import Listed, listed_matrix
from torchbsvd.data.memory import check_dense_size, check_node_count


def npy(file: IO[bytes], reading: Reading) -> Any:
    is_first = np.lib.format.read_magic(file) == (1, 0)
    read_header = (
        np.lib.format.read_array_header_1_0 if is_first else np.lib.format.read_array_header_2_0
    )
    check_dense_size(read_header(file)[0], "the array")
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False)


def npz(file: IO[bytes], names: list[str], reading: Reading) -> Any:
    if {"format.npy", "shape.npy", "data.npy"} <= set(names):
        matrix = scipy.sparse.load_npz(file)
        check_node_count(max(matrix.shape))
        return matrix
    with np.load(file, allow_pickle=False) as arrays:
        return arrays[choose_one(arrays.files, "arrays", reading)]


def matlab(file: IO[bytes], reading: Reading) -> Any:
    """Its one matrix, which may lie in a struct, as in the SuiteSparse collection."""
    try:
        variables = scipy.io.loadmat(file, simplify_cells=True)
    except NotImplementedError:
        raise ValueError("it is a MATLAB file of version 7.3; save it again with -v7") from None
    except (scipy.io.matlab.MatReadError, IndexError) as error:
        raise ValueError(f"it is truncated or damaged: {error}") from None
    for name, value in list(variables.items()):
        if isinstance(value, dict):
            variables |= {f"{name}.{field}": each for field, each in value.items()}
    found = {
        k: x for k, x in variables.items() if getattr(x, "ndim", 0) > 1 and x.dtype.kind in "biufc"
    }
    if not found:
        raise ValueError("it holds no matrix of numbers")
    matrix = found[name := choose_one(list(found), "matrices", reading)]
    reading.note(f"the variable {name!r}")
    # MATLAB stacks matrices along the last axis.
    return np.moveaxis(matrix, 2, 0) if matrix.ndim == 3 else matrix


def matrix_market(text: str, reading: Reading) -> Any:
    """Also with one % in the banner, the size in a comment, or Fortran's D for an exponent."""
    banner, _, text = text.lstrip().partition("\n")
    words = banner.lower().lstrip("% ").split()[1:]
    words += ["general"] * (len(words) == 3)
    comments = re.match(r"(\s*%.*\n)*\s*", text)
    assert comments is not None
    body = text[comments.end() :].encode().translate(bytes.maketrans(b"Dd", b"ee"))
    sizes = re.findall(r"^%\s*(\d+)\s+(\d+)\s+(\d+)\s*$", comments[0], re.MULTILINE)
    if sizes and "coordinate" in words and body.rstrip().count(b"\n") + 1 in map(int, sizes[-1]):
        body = _size_line(sizes[-1], body.rstrip().count(b"\n") + 1) + body
    # Read as integers, 1e+05 would be 1.
    words = ["real" if word == "integer" else word for word in words]
    body = re.sub(rb"(?<=\s)\+", b"", body) if b"+" in body else body
    data = f"%%MatrixMarket {' '.join(words)}\n".encode() + body
    rows, columns, entries, layout, field, symmetry = scipy.io.mminfo(io.BytesIO(data))
    if layout == "array":
        check_dense_size((rows, columns), "the matrix")
    check_node_count(max(rows, columns))
    if entries > 2 * len(data):
        raise ValueError(f"it is truncated: its header promises {entries:,} entries")
    if field == "pattern" and reading.layout is None:
        reading.layout = "edges"
        reading.note("a Matrix Market pattern, so its entries are ties")
    matrix = scipy.io.mmread(io.BytesIO(data))
    if symmetry != "general" and layout == "coordinate":
        # Writers call a matrix symmetric by its values, so a stored 0 says nothing of its mirror.
        kept = (matrix.data != 0) | (matrix.row >= matrix.col)
        places = matrix.row[kept], matrix.col[kept]
        matrix = scipy.sparse.coo_array((matrix.data[kept], places), shape=matrix.shape)
    # A symmetric pattern may list a tie in both triangles.
    matrix = matrix.astype(bool).tocsr() if field == "pattern" else matrix
    if banner.startswith("%%") or not scipy.sparse.issparse(matrix):
        return matrix
    # Collections of networks write the one %, and their ids are the numbers in the file.
    ids = [pd.RangeIndex(1, size + 1) for size in matrix.shape]
    return replace(listed_matrix(matrix), rows=ids[0], columns=ids[1])


def _size_line(numbers: tuple[str, ...], entries: int) -> bytes:
    """KONECT puts the entries before the rows and the columns."""
    ordered = numbers if int(numbers[2]) == entries else (*numbers[1:], numbers[0])
    return f"{' '.join(ordered)}\n".encode()


def matrix_in_folder(folder: Path) -> Path:
    found = sorted(folder.glob("*matrix.mtx*"))
    if len(found) != 1:
        raise ValueError(
            f"it is a folder, with {len(found)} files like 10x's matrix.mtx; name a file"
        )
    return found[0]


def with_10x_labels(matrix: Any, path: Path, reading: Reading) -> Any:
    """Those in features.tsv or genes.tsv and in barcodes.tsv, if they lie beside matrix.mtx."""
    prefix, is_10x, _ = path.name.rpartition("matrix.mtx")

    def beside(*names: str) -> Path | None:
        paths = (path.with_name(f"{prefix}{x}.tsv{end}") for x in names for end in ("", ".gz"))
        return next(filter(Path.exists, paths), None)

    files = beside("features", "genes"), beside("barcodes")
    if not is_10x or not any(files) or isinstance(matrix, np.ndarray):
        return matrix
    listed, axes = matrix if isinstance(matrix, Listed) else listed_matrix(matrix), []
    for file, size in zip(files, listed.shape, strict=True):
        options = {"header": None, "usecols": [0], "dtype": str, "na_filter": False}
        labels = range(size) if file is None else pd.read_csv(file, sep="\t", **options)[0].tolist()
        if len(labels) != size:
            raise ValueError(f"{file} has {len(labels):,} labels, where the matrix needs {size:,}")
        axes.append(pd.Index(labels))
    reading.note("a 10x matrix: rows are features and columns are barcodes")
    return replace(listed, rows=axes[0], columns=axes[1])
