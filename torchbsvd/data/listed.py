"""A labelled matrix that is still a list of its entries."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
import torch
from torch import Tensor

from torchbsvd.data.arrays import as_tensor, widened, with_axes
from torchbsvd.data.labelled import Labelled, places_in
from torchbsvd.data.memory import check_dense_size


@dataclass(frozen=True)
class Listed:
    """Repeated entries add up. They stand in the order in which they were given."""

    matrix: Any  # SciPy's COO form
    rows: Any  # a pandas Index
    columns: Any
    loops: bool = True  # if false, the diagonal is missing
    absent: float = 0.0  # or NaN
    whole: bool = True  # if false, it knows only the ids that stand in some entry
    notes: list[str] = field(default_factory=list)
    lists_ties: bool = False  # whether it came as a graph or as edges, and not as a table of values
    is_directed: bool = False  # whether its form or its names settle the direction of its ties
    kinds: Hashable | None = None  # the column that names kinds of tie, if they are pooled here
    lines: Any = None  # of each entry, where they are not simply one a line

    @cached_property
    def summed(self) -> Any:
        """SciPy's CSR form."""
        return self.matrix.tocsr()

    @property
    def axis_names(self) -> list[list[Any]]:
        return [list(self.rows.names), list(self.columns.names)]

    @property
    def stored_loops(self) -> int:
        return int(
            np.count_nonzero(np.nan_to_num(self.matrix.data[self.matrix.row == self.matrix.col]))
        )

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.columns)

    def entries(self) -> tuple[Any, Any]:
        """Rising places in the flattened matrix, and the values there, which are not `absent`."""
        matrix = self.summed.tocoo(copy=False)
        keys, values = matrix.row.astype(np.int64) * self.shape[1] + matrix.col, matrix.data
        kept = values != 0 if self.absent == 0 else ~np.isnan(values)
        kept &= self.loops | (matrix.row != matrix.col)
        if self.loops or self.absent != 0:
            return keys[kept], values[kept]
        gaps = np.arange(self.shape[0]) * (self.shape[1] + 1)
        keys, values = keys[kept], values[kept]
        places = keys.searchsorted(gaps)
        return np.insert(keys, places, gaps), np.insert(values, places, np.nan)

    def as_ties(self) -> "Listed":
        matrix = self.summed.tocoo(copy=False)
        matrix.data = np.minimum(matrix.data, 1)
        return replace(self, matrix=matrix, lines=None)

    def repeats(self) -> Any:
        """For each entry: how many earlier ones are of the same cell."""
        if self.summed.nnz == self.matrix.nnz:
            return np.zeros(self.matrix.nnz, np.int8)
        keys = pd.Series(self.matrix.row.astype(np.int64) * self.shape[1] + self.matrix.col)
        return keys.groupby(keys, sort=False).cumcount().to_numpy()

    def name_entry(self, entry: int) -> str:
        i, j = self.matrix.row[entry : entry + 1], self.matrix.col[entry : entry + 1]
        return f"row {self.rows[i].tolist()[0]!r}, column {self.columns[j].tolist()[0]!r}"

    def with_absent_as(self, meaning: str | None, by_line: bool = False) -> "Listed":
        """Where absent cells are missing, each of the others may have only one value."""
        absent = {None: self.absent, "zero": 0.0, "missing": np.nan}[meaning]
        if absent != 0 and not by_line and (repeats := self.repeats()).any():
            raise ValueError(
                f"{self.name_entry(int((repeats > 0).argmax()))} has a second value; keep one for "
                "each cell, such as the last or the mean"
            )
        return self if (absent == 0) == (self.absent == 0) else replace(self, absent=absent)

    def part(self, rows: list[Hashable], columns: list[Hashable]) -> "Listed":
        """The two-mode matrix between these nodes."""
        wanted = [pd.Index(labels, tupleize_cols=False) for labels in (rows, columns)]
        places = wanted[0].get_indexer(self.rows), wanted[1].get_indexer(self.columns)
        return replace(self._moved(wanted[0], wanted[1], *places), loops=True)

    def placed(self, rows: pd.Index, columns: pd.Index, name: str) -> "Listed":
        """The entries under other labels. Those of an id that is not among them are left out."""
        places = places_in(rows, self.rows, name), places_in(columns, self.columns, name)
        return self._moved(rows, columns, *places)

    def _moved(self, rows: pd.Index, columns: pd.Index, of_rows: Any, of_columns: Any) -> "Listed":
        i, j = of_rows[self.matrix.row], of_columns[self.matrix.col]
        kept, shape = (i >= 0) & (j >= 0), (len(rows), len(columns))
        matrix = scipy.sparse.coo_array((self.matrix.data[kept], (i[kept], j[kept])), shape=shape)
        lines = None if self.lines is None else self.lines[kept]
        return replace(self, matrix=matrix, rows=rows, columns=columns, lines=lines)

    def array(self) -> Any:
        check_dense_size(self.shape, "the network" if self.absent == 0 else "the table")
        keys, values = self.entries()
        matrix = np.full(self.shape, self.absent, values.dtype)
        matrix.flat[keys] = values
        return matrix

    def frame(self) -> pd.DataFrame:
        return pd.DataFrame(self.array(), index=self.rows, columns=self.columns, copy=False)

    def dense(self) -> Labelled:
        return with_axes(torch.from_numpy(self.array()), self.rows, self.columns, self.notes)

    def stack(self) -> Labelled:
        """One matrix for each repeat of a cell, in which an absent cell is missing."""
        repeats = self.repeats()
        shape = int(repeats.max()) + 1, *self.shape
        check_dense_size(shape, "the table")
        values = np.full(shape, np.nan)
        values[repeats, self.matrix.row, self.matrix.col] = self.matrix.data
        return with_axes(torch.from_numpy(values), self.rows, self.columns, self.notes)


def listed_matrix(matrix: Any, name: str = "Y") -> Listed:
    """From a sparse matrix of SciPy or of torch."""
    if isinstance(matrix, Tensor):
        listed = widened(matrix.detach()).to_sparse_coo().coalesce().cpu()
        values, (i, j) = listed.values(), listed.indices().numpy()
    else:
        listed = widened(matrix).tocoo()
        listed = listed if (summed := listed.tocsr()).nnz == listed.nnz else summed.tocoo()
        values, i, j = listed.data, listed.row, listed.col
    (m, n), values = matrix.shape, as_tensor(values, name).numpy()
    coo = scipy.sparse.coo_array((values, (i, j)), shape=(m, n))
    return Listed(coo, pd.RangeIndex(m), pd.RangeIndex(n))
