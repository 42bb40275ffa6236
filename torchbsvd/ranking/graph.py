"""The ties that a ranker may look at."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy
import scipy.sparse

from torchbsvd.engines.specify.problem import Problem


@dataclass(frozen=True)
class Graph:
    """A list of pairs is an array [count, 2] of rows and columns."""

    ties: Any  # each once; an undirected one has the lower node first
    shape: tuple[int, int]
    one_mode: bool
    undirected: bool
    features: Any = None  # [nodes, scores]

    @classmethod
    def of(cls, problem: Problem) -> "Graph":
        """Of the cells that were fitted, so it knows no held-out tie."""
        data = problem.data
        cells, y = data.coordinates()
        ties = cells[y > 0, 1:].cpu().numpy()
        undirected = problem.undirected or bool(data.symmetric.all())
        one_mode = undirected or data.is_one_mode
        if one_mode:
            ties = ties[ties[:, 0] < ties[:, 1] if undirected else ties[:, 0] != ties[:, 1]]
        return cls(
            ties, (data.shape[1], data.shape[2]), one_mode, undirected, _features(problem, one_mode)
        )

    def without(self, removed: Any) -> "Graph":
        """`removed` is a mask of the ties."""
        return replace(self, ties=self.ties[~removed])

    def nodes_of(self, pairs: Any) -> Any:
        """In a two-mode graph the columns are further nodes, behind the rows."""
        return pairs if self.one_mode else pairs + np.array([0, self.shape[0]])

    @cached_property
    def arcs(self) -> Any:
        """[nodes, nodes], sparse: 1 from each row to its columns, and back if undirected."""
        size = self.shape[0] if self.one_mode else sum(self.shape)
        ones = np.ones(len(self.ties), np.float32)
        arcs = scipy.sparse.csr_array((ones, self.nodes_of(self.ties).T), shape=(size, size))
        return (arcs + arcs.T).tocsr() if self.undirected else arcs

    def has(self, pairs: Any) -> Any:
        return self.has_arcs(*self.nodes_of(pairs).T)

    def has_arcs(self, sources: Any, targets: Any) -> Any:
        """Between nodes. SciPy's own look-up may go through all the neighbours of a hub."""
        keys = sources.astype(np.int64) * self.arcs.shape[0] + targets
        return self._keys[self._keys.searchsorted(keys)] == keys

    @cached_property
    def _keys(self) -> Any:
        sources, targets = self.arcs.nonzero()
        size = self.arcs.shape[0]
        return np.sort(np.append(sources.astype(np.int64) * size + targets, size**2))

    def random_non_ties(self, count: int, rng: Any) -> Any:
        """Uniform over the pairs without a tie. A nearly complete graph gives fewer."""
        pairs = rng.integers(self.shape, size=(3 * count + 100, 2))
        taken = self.has(pairs) | (self.one_mode & (pairs[:, 0] == pairs[:, 1]))
        return pairs[~taken][:count]

    def rivals_of(self, rows: Any, count: int, rng: Any) -> Any:
        """[rows, count, 2]: random pairs of each row, which are no loops but may be ties."""
        columns = rng.integers(self.shape[1] - self.one_mode, size=(len(rows), count))
        columns += self.one_mode & (columns >= rows[:, None])
        return np.stack(np.broadcast_arrays(rows[:, None], columns), 2)


def _features(problem: Problem, one_mode: bool) -> Any:
    """The two sides of a two-mode graph each have scores of their own."""
    sides = (problem.row_features, problem.column_features)[: 1 if one_mode else 2]
    if all(side is None for side in sides):
        return None
    scores = [
        np.zeros((size, 0), np.float32) if side is None else side.scores.cpu().numpy()
        for side, size in zip(sides, problem.data.shape[1:], strict=False)
    ]
    return scipy.linalg.block_diag(*scores)
