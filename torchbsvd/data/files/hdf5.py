"""HDF5 files: AnnData, BIOM 2 and the matrices of 10x."""

import warnings
from dataclasses import replace
from typing import IO, Any

import pandas as pd
import scipy.sparse

from torchbsvd.data.files.dialect import Reading, choose_one
from torchbsvd.data.listed import Listed, listed_matrix
from torchbsvd.data.memory import check_file_size
from torchbsvd.optional import require

_BYTES_A_BYTE = 3


def read(file: IO[bytes], reading: Reading) -> Any:
    with require("h5py", "h5ad").File(file) as store:
        if {"observation", "sample"} <= store.keys():
            reading.note("a BIOM table: rows are observations and columns are samples")
            labels = store["observation/ids"], store["sample/ids"]
            return _by_column(store["sample/matrix"], *labels)
        if "matrix/barcodes" in store:
            reading.note("a 10x matrix: rows are features and columns are barcodes")
            return _by_column(
                store["matrix"], store["matrix/features/id"], store["matrix/barcodes"]
            )
        if not {"obs", "var"} <= store.keys():
            raise ValueError("it is an HDF5 file, but no AnnData (.h5ad), BIOM table or 10x matrix")
        if hasattr(store["obs"], "keys"):
            return _annotated(store, reading)
        _check_size(store)
    # From before anndata 0.7.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        whole = require("anndata", "h5ad").read_h5ad(file)
    layers = {"X": whole} | ({} if whole.raw is None else {"raw": whole.raw.to_adata()})
    return layers[_chosen(list(layers), reading)]


def _check_size(*places: Any) -> None:
    """As they declare it, which compression can make far more than the file's."""

    def size(place: Any) -> int:
        return sum(map(size, place.values())) if hasattr(place, "keys") else int(place.nbytes)

    check_file_size(sum(map(size, places)), _BYTES_A_BYTE)


def _by_column(matrix: Any, rows: Any, columns: Any) -> Listed:
    _check_size(matrix, rows, columns)
    parts = tuple(matrix[name][:] for name in ("data", "indices", "indptr"))
    entries = scipy.sparse.csc_array(parts, shape=(len(rows), len(columns)))
    entries.check_format()
    labels = [pd.Index(x.asstr("utf-8")[:]) for x in (rows, columns)]
    return replace(listed_matrix(entries), rows=labels[0], columns=labels[1])


def _chosen(names: list[str], reading: Reading) -> str:
    name = "X" if reading.sheet is None and "X" in names else choose_one(names, "layers", reading)
    if len(names) > 1:
        reading.note(f"the matrix {name!r} of {names} (--sheet names another)")
    return name


def _annotated(store: Any, reading: Reading) -> Any:
    anndata = require("anndata", "h5ad")
    places = {"X": ("X", "var")} | {x: (f"layers/{x}", "var") for x in store.get("layers", ())}
    places.setdefault("raw", ("raw/X", "raw/var"))
    places = {name: paths for name, paths in places.items() if paths[0] in store}
    matrix, columns = (store[path] for path in places[_chosen(list(places), reading)])
    _check_size(matrix, store["obs"], columns)
    obs, var = (pd.DataFrame(index=anndata.io.read_elem(x).index) for x in (store["obs"], columns))
    return anndata.AnnData(anndata.io.read_elem(matrix), obs, var)
