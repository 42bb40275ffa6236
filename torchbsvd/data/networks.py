"""Edge lists and graphs as labelled matrices."""

import warnings
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from torchbsvd.data.memory import check_dense_size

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
            warnings.warn(f"no id is both a source and a target; {hint}", stacklevel=2)
    else:
        rows = columns = pd.Index(list(dict.fromkeys(nodes)), tupleize_cols=False)
    check_dense_size((len(rows), len(columns)), "the network")
    i, j = _locate(sources, rows), _locate(targets, columns)

    values = np.ones(len(table)) if weight is None else _weights(table, weight)
    if not directed:
        i, j, values = np.concatenate([i, j]), np.concatenate([j, i]), np.tile(values, 2)
    binary = weight is None and not counts
    matrix = np.zeros((len(rows), len(columns)), np.float32 if binary else np.float64)
    if binary:
        matrix[i, j] = 1
    else:
        np.add.at(matrix, (i, j), values)
    if not two_mode:
        np.fill_diagonal(matrix, np.nan)
    return pd.DataFrame(matrix, index=rows, columns=columns, copy=False)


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


def network_matrix(data: Any, family: str | None, **options: Any) -> pd.DataFrame:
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
        return from_edges(data, counts=valued, **options)
    if not valued:
        weights = _weights(data, others[0])
        if family is None and (np.abs(weights - 0.5) > 0.5).any():
            message = "the edges have weights, which are fitted as ties of 1"
            warnings.warn(f"{message}; family 'poisson' fits counts", stacklevel=2)
        data = data.copy()
        data[others[0]] = np.abs(np.sign(weights))
    matrix = from_edges(data, weight=others[0], **options)
    return matrix if valued else matrix.clip(upper=1)
