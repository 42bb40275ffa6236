"""Statistics of a network, for checks of its fit."""

import math
from typing import Any

import numpy as np
import scipy
import scipy.sparse

_ROWS_AT_ONCE = 128
_MOST_SOURCES = 64  # of the distances, evenly spread over the nodes


def of_ties(y: Any, seen: float) -> dict[str, float]:
    """`y` is sparse, and `seen` counts the cells that are not missing."""
    ties = (scipy.sparse.triu(y, 1) + scipy.sparse.tril(y, -1)).sign().tocsr()
    sources = np.unique(np.linspace(0, y.shape[0] - 1, _MOST_SOURCES).astype(int))
    indices, starts = ties.indices.astype(np.int32), ties.indptr.astype(np.int32)
    graph = scipy.sparse.csr_array((ties.data, indices, starts), ties.shape)
    distances = scipy.sparse.csgraph.shortest_path(graph, "D", unweighted=True, indices=sources)
    distances = distances[np.isfinite(distances) & (distances > 0)]
    if ties.nnz > math.prod(y.shape) / 10:
        ties = ties.toarray()
    sent, received, returned = ties.sum(1), ties.sum(0), (ties * ties.T).sum()
    closed = embedded = 0
    # By blocks, since hubs make the paths of length two nearly dense.
    for start in range(0, y.shape[0], _ROWS_AT_ONCE):
        rows = ties[start : start + _ROWS_AT_ONCE]
        partners = (rows @ ties) * rows
        closed += partners.sum()
        embedded += (partners > 0).sum()
    count = max(1, sent.sum())
    return {
        "density": y.nnz / seen,
        "sd of out-degrees": float(sent.std()),
        "sd of in-degrees": float(received.std()),
        "reciprocity": returned / count,
        "transitivity": closed / max(1, sent @ received - returned),
        "largest degree": float(max(sent.max(), received.max())),
        "share of nodes of degree 0": float(np.mean(sent + received == 0)),
        "shared partners of a tie": closed / count,
        "share of ties with shared partners": embedded / count,
        "mean distance": float(distances.sum() / max(1, len(distances))),
        "share of pairs connected": len(distances) / max(1, len(sources) * (y.shape[0] - 1)),
    }


def of_values(y: Any) -> dict[str, float]:
    """Mean products of standardised values, as Hoff (2021) has them. `y` has NaN for a gap."""
    seen = ~np.isnan(y) & ~np.eye(len(y), dtype=bool)
    errors = np.where(seen, y - y[seen].mean(), 0) / (y[seen].std() or 1)
    counted = seen.astype(float)
    paths, counted_paths = errors @ errors, counted @ counted
    products = {
        "correlation within pairs": (errors, errors.T, counted, counted.T),
        "cyclic triads": (paths, errors.T, counted_paths, counted.T),
        "transitive triads": (paths, errors, counted_paths, counted),
    }
    return {k: float((a * b).sum() / max(1, (c * d).sum())) for k, (a, b, c, d) in products.items()}
