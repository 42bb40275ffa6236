"""A labelled matrix that is still a list of its entries."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
from torch import Tensor

from torchbsvd.data.labelled import as_tensor
from torchbsvd.data.memory import check_dense_size


@dataclass(frozen=True)
class Listed:
    """Repeated entries add up, and an absent one is zero."""

    matrix: Any  # SciPy's COO form
    rows: Any  # a pandas Index
    columns: Any
    loops: bool = True  # if false, the diagonal is missing

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.columns)

    def entries(self) -> tuple[Any, Any]:
        """Rising places in the flattened matrix, and the values there, which are not zero."""
        matrix = self.matrix.tocsr().tocoo()
        keys, values = matrix.row.astype(np.int64) * self.shape[1] + matrix.col, matrix.data
        kept = (values != 0) & (self.loops | (matrix.row != matrix.col))
        gaps = np.arange(0 if self.loops else self.shape[0]) * (self.shape[1] + 1)
        keys = np.concatenate([keys[kept], gaps])
        values = np.concatenate([values[kept], np.full(len(gaps), np.nan, values.dtype)])
        order = keys.argsort(kind="stable")
        return keys[order], values[order]

    def as_ties(self) -> "Listed":
        return replace(self, matrix=self.matrix.tocsr().minimum(1).tocoo())

    def part(self, rows: list[Hashable], columns: list[Hashable]) -> "Listed":
        """The two-mode matrix between these nodes."""
        wanted = [pd.Index(labels, tupleize_cols=False) for labels in (rows, columns)]
        i, j = self.rows.get_indexer(wanted[0]), self.columns.get_indexer(wanted[1])
        return Listed(self.matrix.tocsr()[i][:, j].tocoo(), wanted[0], wanted[1])

    def frame(self) -> pd.DataFrame:
        check_dense_size(self.shape, "the network")
        keys, values = self.entries()
        matrix = np.zeros(self.shape, values.dtype)
        matrix.flat[keys] = values
        return pd.DataFrame(matrix, index=self.rows, columns=self.columns, copy=False)


def listed_matrix(matrix: Any, loops: bool) -> Listed:
    """From a sparse matrix of SciPy or of torch. Only a square one can lack its loops."""
    if isinstance(matrix, Tensor):
        listed = matrix.detach().to_sparse_coo().coalesce().cpu()
        values, (i, j) = listed.values(), listed.indices().numpy()
    else:
        listed = matrix.tocsr().tocoo()
        values, i, j = listed.data, listed.row, listed.col
    (m, n), values = matrix.shape, as_tensor(values, "Y").numpy()
    coo = scipy.sparse.coo_array((values, (i, j)), shape=(m, n))
    return Listed(coo, pd.RangeIndex(m), pd.RangeIndex(n), loops or m != n)
