"""The past of one layer, as covariates of its next step. It knows only the cells that were seen."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import scipy.sparse
from torch import Tensor

DECAY = 0.7  # a step
_DAMPING = 0.8  # of each further tie of a walk
_FAINTEST_WALKS = 1e-4
_FAINTEST_PAST = 1e-6  # after a very long gap


@dataclass(frozen=True)
class Past:
    """Of ties or counts. Its matrices are SciPy's."""

    last: Any
    decayed: Any  # the sum over all earlier steps, each of which counts less by `DECAY`
    one_mode: bool
    undirected: bool
    has_paths: bool
    centre: float
    memory: int | None = None  # as in `Layers`
    recent: tuple[Any, ...] = ()  # the steps within that

    def then(self, cells: Tensor, values: Tensor, gap: float = 1) -> Self:
        """So many usual steps after one with these values in these cells [count, 2]."""
        seen = ~values.isnan()
        strengths = self._strengths(values[seen].double().cpu().numpy())
        last = scipy.sparse.csr_array((strengths, cells[seen].cpu().numpy().T), self.last.shape)
        last.eliminate_zeros()
        decayed = (DECAY * self.decayed + last) * max(DECAY ** (gap - 1), _FAINTEST_PAST)
        if self.memory is None:
            return replace(self, last=last, decayed=decayed)
        recent = (abs(last), *self.recent)[: self.memory]
        decayed = decayed.multiply(sum(recent[1:], recent[0]) > 0).tocsr()
        return replace(self, last=last, decayed=decayed, recent=recent)

    def _strengths(self, values: Any) -> Any:
        """A tie is 1."""
        return np.log2(1 + values)

    def _own(self) -> dict[str, Any]:
        return {
            "last step": self.last,
            "any earlier": self.decayed.sign(),
            "decayed sum": self.decayed.log1p(),
        }

    def of_cells(self) -> dict[str, Any]:
        found = self._own()
        if self.one_mode and not self.undirected:
            found |= {f"{k}, returned": found[k].T.tocsr() for k in ("last step", "decayed sum")}
        if self.has_paths:
            found["paths"] = scipy.sparse.csr_array(self._paths())
        return {f"past: {name}": x for name, x in found.items()}

    def of_nodes(self) -> dict[str, Any]:
        """Each for the rows and then the columns, or just for the nodes if undirected."""
        found = {}
        for when, matrix in (("last step", self.last), ("decayed sum", self.decayed)):
            rows, columns = (np.log1p(matrix.sum(axis)) for axis in (1, 0))
            if self.undirected:
                found[f"past: activity, {when}"] = rows
            else:
                found[f"past: row's activity, {when}"] = np.concatenate([rows, 0 * columns])
                found[f"past: column's activity, {when}"] = np.concatenate([0 * rows, columns])
        return found

    def _paths(self) -> Any:
        """The log of Katz's sum over all walks, whatever their direction."""
        ties = self.decayed.toarray()
        m, n = ties.shape
        if self.one_mode:
            ties = (ties + ties.T) / 2
        else:
            ties = np.block([[np.zeros((m, m)), ties], [ties.T, np.zeros((n, n))]])
        degree = ties.sum(1)
        step = _DAMPING * ties / np.sqrt(np.outer(degree + 1, degree + 1))
        walks = np.linalg.solve(np.eye(len(step)) - step, step) * np.sqrt(np.outer(degree, degree))
        return np.log1p(walks[:m, -n:].clip(min=0) / _FAINTEST_WALKS)


@dataclass(frozen=True)
class ValuedPast(Past):
    """Of measurements or levels, around their centre."""

    def _strengths(self, values: Any) -> Any:
        return values - self.centre

    def _own(self) -> dict[str, Any]:
        return {"last step": self.last, "decayed sum": self.decayed}

    def of_nodes(self) -> dict[str, Any]:
        return {}
