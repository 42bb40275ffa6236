"""A few numbers that describe the part of a graph around a pair of nodes.

Walks are counted in S = D^-1/2 A D^-1/2, whatever the direction of the ties. Those from the two
ends meet in the middle, so no power of S is ever formed.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy
import scipy.sparse

from torchbsvd.ranking.graph import Graph

_MOST_ENTRIES = 2**21  # of the walks that are held at once
# Walks pass through no node with more neighbours. It would add little to each of very many.
_HUB = 300
_MOST_REACHED = 600  # by three steps from a typical end; beyond that, each end takes two
_PROBES = 200
_TINY = 1e-12
_SMOOTHINGS = 2


def steps_from_each_end(graph: Graph) -> int:
    surroundings = Surroundings(replace(graph, features=None), 3)
    ends = graph.nodes_of(graph.ties[:: 1 + len(graph.ties) // _PROBES]).ravel()
    return 3 if surroundings.walks_from(ends)[-1].nnz <= _MOST_REACHED * len(ends) else 2


def _row_products(one: Any, other: Any) -> Any:
    """A dense vector stands for the same row in every pair."""
    if isinstance(one, np.ndarray):
        one, other = other, one
    return one @ other if isinstance(other, np.ndarray) else one.multiply(other).sum(1)


class Surroundings:
    def __init__(self, graph: Graph, steps: int) -> None:
        self.graph = graph
        self.steps = steps
        self.adjacency = (graph.arcs + graph.arcs.T).sign().tocsr()
        self.degree = self.adjacency.sum(1)
        root = scipy.sparse.diags_array(np.maximum(self.degree, 1) ** -0.5)
        self.first_step = (root @ self.adjacency @ root).tocsr()
        passable = scipy.sparse.diags_array((self.degree <= _HUB).astype(np.float32))
        self.later_step = (passable @ self.first_step).tocsr()
        self.component = scipy.sparse.csgraph.connected_components(self.adjacency, directed=False)[
            1
        ]
        self.of_nodes = self._describe_nodes()
        self.directions = list(self._smoothed_features())

    def _smoothed_features(self) -> Iterator[Any]:
        """Of length 1: a node's own, and those after each step of mixing with its neighbours'."""
        features = self.graph.features
        for step in range(0 if features is None else 1 + _SMOOTHINGS):
            if step:
                features = self.first_step @ features + features / (1 + self.degree[:, None])
            lengths = np.linalg.norm(features, axis=1, keepdims=True)
            yield (features / np.maximum(lengths, _TINY)).astype(np.float32)

    def _describe_nodes(self) -> Any:
        """[nodes, features]."""
        degree = self.degree
        of_neighbours = self.adjacency @ degree / np.maximum(degree, 1)
        counts = [degree, of_neighbours, np.bincount(self.component)[self.component]]
        if self.graph.one_mode and not self.graph.undirected:
            counts += [self.graph.arcs.sum(0), self.graph.arcs.sum(1)]
        return np.stack([*map(np.log1p, counts), self._clustering()], 1)

    def _clustering(self) -> Any:
        if not self.graph.one_mode:
            return np.zeros_like(self.degree)
        through = self.later_step.sign()
        nodes = np.arange(len(self.degree))
        closed = [
            _row_products(self.adjacency[part] @ through, self.adjacency[part])
            for part in self._in_parts(nodes, self.adjacency @ np.diff(through.indptr))
        ]
        return np.concatenate(closed) / np.maximum(self.degree * (self.degree - 1), 1)

    def _in_parts(self, items: Any, entries: Any) -> Iterator[Any]:
        """Runs of items whose walks fit in memory together."""
        part = np.minimum(entries, len(self.degree)).cumsum() // _MOST_ENTRIES
        yield from np.split(items, np.flatnonzero(np.diff(part)) + 1)

    def walks_from(self, nodes: Any) -> list[Any]:
        """The rows of S, of its square, and so on."""
        walks = [self.first_step[nodes]]
        while len(walks) < self.steps:
            walks.append(walks[-1] @ self.later_step)
        return walks

    def describe(self, pairs: Any) -> Any:
        """[pairs, features], in float32. A pair's own tie, if any, counts among its walks."""
        ends = self.graph.nodes_of(pairs)
        if self.graph.undirected:
            ends = self._lower_degree_first(ends)
        groups = self._by_hub(ends)
        found = [x for pairs, side in groups for x in self._around(ends[pairs], side)]
        between = np.concatenate(found)[np.concatenate([pairs for pairs, _ in groups]).argsort()]
        both = self.of_nodes[ends].reshape(len(ends), 2 * self.of_nodes.shape[1])
        return np.concatenate([between, both], 1, dtype=np.float32)

    def _by_hub(self, ends: Any) -> list[tuple[Any, int | None]]:
        """The places of the pairs that share a hub, and its side; and first those of all others."""
        side = self.degree[ends].argmax(1)
        hub = np.take_along_axis(ends, side[:, None], 1)[:, 0]
        keys = 2 * hub + side
        _, kind, counts = np.unique(keys, return_inverse=True, return_counts=True)
        # A hub's walks are spread over all nodes once, which must cost less than it saves.
        pays = (self.degree[hub] > _HUB) & (counts[kind] * self._reached[hub] > len(self.degree))
        order = np.flatnonzero(pays)[keys[pays].argsort(kind="stable")]
        runs = np.split(order, np.flatnonzero(np.diff(keys[order])) + 1)
        return [(np.flatnonzero(~pays), None), *((x, side[x[0]]) for x in runs if len(x))]

    def _around(self, ends: Any, side: int | None) -> Iterator[Any]:
        """In parts. `side` is that of a hub that all these pairs share."""
        entries = self._reached[ends if side is None else ends[:, [1 - side]]].sum(1)
        entries += sum(x.shape[1] for x in self.directions[:1])
        of_hub = [] if side is None else [x.toarray()[0] for x in self._rows(ends[:1, side])]
        for part in self._in_parts(ends, entries):
            near, far = (of_hub if k == side else self._rows(part[:, k]) for k in (0, 1))
            yield self._between(part, near, far)

    def _rows(self, nodes: Any) -> list[Any]:
        """Their neighbours, and then their walks of each length."""
        return [self.adjacency[nodes], *self.walks_from(nodes)]

    @cached_property
    def _reached(self) -> Any:
        """A bound on the entries of each node's walks."""
        reached = np.ones(len(self.degree))
        for _ in range(self.steps - 1):
            reached = self.later_step.sign() @ reached + 1
        return self.adjacency @ reached

    def _lower_degree_first(self, ends: Any) -> Any:
        """Equal degrees go by number, so that a pair gets one description either way round."""
        keys = self.degree[ends].astype(np.int64) * len(self.degree) + ends
        return np.take_along_axis(ends, keys.argsort(1), 1)

    def _between(self, ends: Any, near: list[Any], far: list[Any]) -> Any:
        one, other = ends.T
        lengths = range(2, 2 * self.steps + 1)
        walks = np.stack([_row_products(near[(k + 1) // 2], far[k // 2]) for k in lengths], 1)
        common = _row_products(near[0], far[0])
        # A tie in the other direction, which only a directed graph can have by itself.
        returned = self.graph.has_arcs(other, one)
        connected = self.component[one] == self.component[other]
        cosines = [np.einsum("ij,ij->i", x[one], x[other]) for x in self.directions]
        others = np.stack([np.log1p(common), returned, connected, *cosines], 1)
        return np.concatenate([np.log(walks + _TINY) * (walks > 0), walks == 0, others], 1)

    def nearest(self, row: int, count: int) -> Any:
        """The columns that the most walks lead to from a row."""
        walks = self.walks_from(np.array([row]))
        reach = (walks[-1] @ self.later_step + walks[-1] + walks[1] + walks[0]).toarray()[0]
        reach = reach[-self.graph.shape[1] :]
        found = np.flatnonzero(reach)
        return found[np.argsort(-reach[found])[:count]]
