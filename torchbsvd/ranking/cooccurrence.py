"""What a row's other columns say of a pair, in two-mode data such as clicks.

Most scores are the row's ties times a matrix between the columns: Steck's (2019) EASE at several
penalties, cosine neighbours, and a walk of three steps. The others are the share of the most
similar rows that have the column.
"""

from typing import Any

import numpy as np
import scipy.sparse
import torch

from torchbsvd.ranking.graph import Graph

MOST_COLUMNS = 3000  # the most popular. The others score 0
_PENALTIES = 0.15, 0.6, 3  # in ties of a mean column
_MOST_ROWS = 10_000  # that serve as neighbours
_POWERS = 3, 10  # of their cosines
_SCORES_AT_ONCE = 2**22


class Cooccurrence:
    def __init__(self, graph: Graph) -> None:
        ones = np.ones(len(graph.ties), np.float32)
        ties = scipy.sparse.csr_array((ones, graph.ties.T), shape=graph.shape)
        self.of_rows, self.of_columns = ties.sum(1), ties.sum(0)
        self.popular = np.argsort(-self.of_columns, kind="stable")[:MOST_COLUMNS]
        self.place = np.full(graph.shape[1], -1)
        self.place[self.popular] = range(len(self.popular))
        self.ties = ties[:, self.popular].tocsr()
        self.chosen = np.arange(0, graph.shape[0], 1 + graph.shape[0] // _MOST_ROWS)
        self.others = self.ties[self.chosen]
        self.matrices = np.concatenate(self._between_columns(), 1)

    def _between_columns(self) -> list[Any]:
        together = (self.ties.T @ self.ties).toarray()
        counts = np.maximum(together.diagonal(), 1)
        found = []
        for penalty in _PENALTIES:
            ridge = np.float32(penalty * counts.mean()) * np.eye(len(counts), dtype=np.float32)
            inverse = torch.linalg.inv(torch.from_numpy(together + ridge)).numpy()
            found.append(inverse / -inverse.diagonal())
        by_row = scipy.sparse.diags_array(1 / np.maximum(self.of_rows, 1))
        found.append(together / np.sqrt(np.outer(counts, counts)))
        found.append((self.ties.T @ by_row @ self.ties).toarray() / counts[:, None])
        for matrix in found:
            np.fill_diagonal(matrix, 0)
        return found

    def _scores(self, rows: Any) -> Any:
        """[rows, kinds, popular columns]."""
        own = self.ties[rows]
        linear = (own @ self.matrices).reshape(len(rows), -1, len(self.popular))
        cosines = (own @ self.others.T).tocsr()
        lengths = np.repeat(self.of_rows[rows], np.diff(cosines.indptr))
        cosines.data /= np.sqrt(lengths * self.of_rows[self.chosen[cosines.indices]])
        cosines.data *= self.chosen[cosines.indices] != np.repeat(rows, np.diff(cosines.indptr))
        shares = []
        for power in _POWERS:
            weights = cosines.power(power)
            shares.append((weights @ self.others).toarray() / (weights.sum(1)[:, None] + 1e-12))
        return np.concatenate([linear, np.stack(shares, 1)], 1)

    def describe(self, pairs: Any) -> Any:
        """[pairs, features], in float32."""
        rows, which = np.unique(pairs[:, 0], return_inverse=True)
        step = 1 + _SCORES_AT_ONCE // (self.matrices.shape[1] + len(self.chosen))
        order = which.argsort(kind="stable")
        runs = np.split(order, which[order].searchsorted(range(step, len(rows), step)))
        place = self.place[pairs[:, 1]]
        scores = np.zeros((len(pairs), len(_PENALTIES) + 2 + len(_POWERS)), np.float32)
        for k, run in enumerate(runs[: len(pairs)]):
            scores[run] = self._scores(rows[k * step : (k + 1) * step])[
                which[run] % step, :, place[run]
            ]
        scores *= (place >= 0)[:, None]
        ease, sums = np.split(scores, [len(_PENALTIES)], 1)
        degrees = np.stack([self.of_rows[pairs[:, 0]], self.of_columns[pairs[:, 1]]], 1)
        parts = np.arcsinh(ease / 0.01), np.log(sums + 1e-4), np.log1p(degrees)
        return np.concatenate(parts, 1, dtype=np.float32)

    def nearest(self, row: int, count: int) -> Any:
        """The columns that EASE ranks first."""
        scores = (self.ties[[row]] @ self.matrices).reshape(-1, len(self.popular))[1]
        return self.popular[np.argsort(-scores)[:count]]
