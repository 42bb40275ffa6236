"""Edge lists and graphs as labelled matrices."""

import warnings
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from torchbsvd.data.listed import Listed

_END_NAMES = ("fromnodeid tonodeid", "source target", "from to", "sender receiver", "src dst")


def end_columns(columns: Iterable[Hashable]) -> list[int] | None:
    """The positions of the two columns whose names mark a table as an edge list."""
    names = [str(column).lower() for column in columns]
    for ends in map(str.split, _END_NAMES):
        if all(end in names for end in ends):
            return [names.index(end) for end in ends]
    return None


def sorted_ids(ids: Iterable[Hashable]) -> pd.Index:
    """Distinct ids: in their own order if they have one, else in the order of their text."""
    distinct: list[Any] = list(dict.fromkeys(ids))
    try:
        distinct.sort()
    except TypeError:
        distinct.sort(key=str)
    return pd.Index(distinct, tupleize_cols=False)


def from_edges(
    edges: Any,
    *,
    weight: Hashable | None = None,
    counts: bool = False,
    nodes: Iterable[Hashable] | None = None,
    directed: bool = True,
    two_mode: bool = False,
) -> pd.DataFrame:
    """The matrix of an edge list, with senders in rows and ids in sorted order.

    An absent pair is 0. The diagonal of a one-mode network is missing, so loops are dropped.

    Args:
        edges: a DataFrame, or a sequence of pairs. The ends are the columns named source and
            target (or from and to, and the like), and otherwise the first two.
        weight: the column whose values fill the cells; repeated edges add up.
        counts: without `weight`, count repeated edges, where the default records a 1.
        nodes: all ids of a one-mode network in the order wanted, isolated ones included.
        directed: false enters each edge in both directions.
        two_mode: senders and receivers are different kinds of thing, such as users and items.
    """
    return listed_edges(edges, weight, counts, nodes, directed, two_mode).frame()


def listed_edges(
    edges: Any,
    weight: Hashable | None = None,
    counts: bool = False,
    nodes: Iterable[Hashable] | None = None,
    directed: bool = True,
    two_mode: bool = False,
) -> Listed:
    """`from_edges`, without the dense matrix."""
    table = edges if isinstance(edges, pd.DataFrame) else pd.DataFrame(list(edges))
    if table.empty and nodes is not None:
        table, weight = pd.DataFrame({"source": [], "target": []}), None
    elif table.shape[1] < 2 or table.empty:
        raise ValueError(
            f"an edge list needs two columns and at least one edge, not shape {table.shape}"
        )
    if two_mode and (nodes is not None or not directed):
        raise ValueError(
            "nodes and directed=False apply to one-mode networks, not with two_mode=True"
        )
    ends = table.iloc[:, end_columns(table.columns) or [0, 1]]
    if ends.isna().any(axis=None):
        raise ValueError(
            f"edge {int(ends.isna().any(axis=1).argmax()) + 1} lacks its source or its target"
        )
    sources, targets = ends.iloc[:, 0].tolist(), ends.iloc[:, 1].tolist()

    if two_mode:
        rows, columns = sorted_ids(sources), sorted_ids(targets)
    elif nodes is None:
        rows = columns = sorted_ids(sources + targets)
        if directed and len(sources) >= 20 and set(sources).isdisjoint(targets):
            hint = "if the network is two-mode, say so with two_mode=True (--two-mode)"
            warnings.warn(f"no id is both a source and a target; {hint}", stacklevel=3)
    else:
        rows = columns = pd.Index(list(dict.fromkeys(nodes)), tupleize_cols=False)
    i, j = _locate(sources, rows), _locate(targets, columns)

    binary = weight is None and not counts
    values = np.ones(len(table), np.float32 if binary else np.float64)
    values = values if weight is None else _weights(table, weight)
    if not directed:
        i, j, values = np.concatenate([i, j]), np.concatenate([j, i]), np.tile(values, 2)
    matrix = scipy.sparse.coo_array((values, (i, j)), shape=(len(rows), len(columns)))
    network = Listed(matrix, rows, columns, loops=two_mode)
    return network.as_ties() if binary else network


def _locate(ids: list[Hashable], labels: pd.Index) -> Any:
    place = {label: index for index, label in enumerate(labels)}
    try:
        return np.array([place[each] for each in ids], dtype=np.int64)
    except KeyError as error:
        raise ValueError(f"the id {error.args[0]!r} is in an edge but not in nodes") from None


def _weights(table: pd.DataFrame, weight: Hashable) -> Any:
    if weight not in table.columns:
        raise ValueError(f"the edge list has no column {weight!r}; it has {table.columns.tolist()}")
    try:
        return table[weight].to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(f"the weights in column {weight!r} must be numbers: {error}") from None


def takes_weights(family: str | None) -> bool:
    return family not in (None, "bernoulli")


def network_matrix(data: Any, family: str | None, **options: Any) -> Listed:
    """A NetworkX graph, or a table with named ends, as the matrix that a family expects.

    Weights, from a table's third column, fill the cells, unless the data are binary: an edge of
    any weight but zero is then a tie. `options` go to `from_edges`.
    """
    if not isinstance(data, pd.DataFrame):
        edges = list(data.edges(data="weight", default=1))
        table = pd.DataFrame(edges, columns=["source", "target", "weight"])
        return network_matrix(table, family, nodes=data.nodes, directed=data.is_directed())
    valued, ends = takes_weights(family), end_columns(data.columns) or []
    others = [column for place, column in enumerate(data.columns) if place not in ends]
    if len(others) > 1:
        hint = "choose with torchbsvd.from_edges(edges, weight=...)"
        raise ValueError(f"the edge list has several further columns, {others}: {hint}")
    if not others:
        return listed_edges(data, counts=valued, **options)
    if not valued:
        weights = _weights(data, others[0])
        if family is None and (np.abs(weights - 0.5) > 0.5).any():
            message = "the edges have weights, which are fitted as ties of 1"
            warnings.warn(f"{message}; family 'poisson' fits counts", stacklevel=2)
        data = data.copy()
        data[others[0]] = np.abs(np.sign(weights))
    matrix = listed_edges(data, weight=others[0], **options)
    return matrix if valued else matrix.as_ties()


def two_modes(graph: Any) -> tuple[list[Hashable], list[Hashable]] | None:
    """The rows and columns of a NetworkX graph whose nodes are all marked as `bipartite`.

    Every edge must join the two kinds, and in a directed graph all must run the same way.
    """
    side = dict(graph.nodes(data="bipartite"))
    kinds = list(sorted_ids(side.values()))
    if len(kinds) != 2 or None in side.values():
        return None
    ways = {(side[a], side[b]) for a, b in graph.edges()}
    if any(a == b for a, b in ways) or (graph.is_directed() and len(ways) > 1):
        return None
    first, second = ways.pop() if graph.is_directed() and ways else kinds
    return [x for x in side if side[x] == first], [x for x in side if side[x] == second]
