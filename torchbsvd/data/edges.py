"""A list of edges as a labelled matrix, without a Python object for each edge."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
from torch import Tensor

from torchbsvd.data.arrays import numbers_in
from torchbsvd.data.listed import Listed
from torchbsvd.data.roles import named_pairs

_LEAST_FOR_TWO_MODES = 20  # edges


def from_edges(
    edges: Any,
    *,
    weight: Hashable | None = None,
    counts: bool = False,
    nodes: Iterable[Any] | None = None,
    directed: bool = True,
    two_mode: bool = False,
) -> pd.DataFrame:
    """The matrix of an edge list, with senders in rows and ids in sorted order.

    An absent pair is 0. The diagonal of a one-mode network is missing, so loops are dropped.

    Args:
        edges: a DataFrame, a sequence of pairs, or an array or tensor that is [edges, 2] or, as
            PyG's `edge_index`, [2, edges]. The ends are the columns named source and target (or
            from and to, and the like), and otherwise the first two.
        weight: the column whose values fill the cells; repeated edges add up.
        counts: without `weight`, count repeated edges, where the default records a 1.
        nodes: all ids in the order wanted, isolated ones included. With `two_mode`, a pair of
            such lists, for the rows and the columns; either may be None.
        directed: false enters each edge in both directions.
        two_mode: senders and receivers are different kinds of thing, such as users and items.
            That is also taken to hold where 20 edges or more have no id at both ends.
    """
    table = _as_table(edges, weight)
    if table.empty and nodes is not None:
        table, weight = pd.DataFrame({"source": [], "target": []}), None
    named = named_pairs(table.columns)
    ends = named.ends if named is not None and named.kind == "network" else [0, 1]
    values = None if weight is None else weights_in(table, weight)
    matrix = listed_edges(table, ends, values, nodes, directed, two_mode)
    matrix = in_its_modes(matrix)
    frame = (matrix.as_ties() if weight is None and not counts else matrix).frame()
    return frame.astype(float) if counts else frame


def edge_ends(edges: Any) -> tuple[list[Any], list[Any]]:
    """The sources and the targets of edges in any form that `from_edges` takes."""
    table = _as_table(edges, None)
    if table.empty:
        return [], []
    named = named_pairs(table.columns)
    source, target = [0, 1] if named is None else named.ends
    return table.iloc[:, source].tolist(), table.iloc[:, target].tolist()


def _as_table(edges: Any, weight: Hashable | None) -> pd.DataFrame:
    if isinstance(edges, pd.DataFrame):
        return edges
    if isinstance(edges, Tensor):
        edges = edges.detach().cpu().numpy()
    if isinstance(edges, np.ndarray) and edges.ndim == 2:
        by_column = len(edges) == 2 != edges.shape[1] and weight is None
        return pd.DataFrame(edges.T if by_column else edges)
    lines = [x.tolist() if isinstance(x, Tensor) else x for x in edges]
    if (
        lines
        and isinstance(lines[0], tuple | list)
        and any(isinstance(x, Tensor) for x in lines[0])
    ):
        lines = [[x.item() if isinstance(x, Tensor) else x for x in line] for line in lines]
    # A pair of long vectors is the sources and the targets.
    by_column = len(lines) == 2 and weight is None and min(map(len, lines)) > 3
    return pd.DataFrame(lines).T if by_column else pd.DataFrame(lines)


def weights_in(table: pd.DataFrame, weight: Hashable) -> Any:
    if weight not in table.columns:
        raise ValueError(f"the edge list has no column {weight!r}; it has {table.columns.tolist()}")
    column = table[weight]
    values = numbers_in(column).to_numpy()
    if (bad := np.isnan(values) & column.notna().to_numpy()).any():
        found = column[bad].iloc[0]
        raise ValueError(f"the weights in column {weight!r} must be numbers, not {found!r}")
    return values


def listed_edges(
    table: pd.DataFrame,
    ends: Sequence[int],
    values: Any = None,
    nodes: Any = None,
    directed: Any = True,
    two_mode: bool = False,
) -> Listed:
    """Each line is an entry, which without `values` is 1. `directed` may be said of each."""
    if table.shape[1] < 2 or (table.empty and nodes is None):
        raise ValueError(
            f"an edge list needs two columns and at least one edge, not shape {table.shape}"
        )
    if two_mode and not np.all(directed):
        raise ValueError("directed=False applies to one-mode networks, not with two_mode=True")
    sources, targets = (table.iloc[:, j] for j in ends)
    if (lacking := sources.isna() | targets.isna()).any():
        raise ValueError(f"edge {int(lacking.argmax()) + 1} lacks its source or its target")
    if two_mode:
        by_side = _both_modes(nodes)
        (rows, (i,)), (columns, (j,)) = map(_numbered, ([sources], [targets]), by_side)
    else:
        rows, (i, j) = _numbered([sources, targets], nodes)
        columns = rows
    values = np.ones(len(table), np.float32) if values is None else values
    lines = None
    if not np.all(directed):
        back = (i != j) & np.logical_not(directed)
        own = np.arange(len(i), dtype=np.int32)
        pairs = (i, j), (j, i), (values, values), (own, own)
        i, j, values, lines = (np.concatenate([x, y[back]]) for x, y in pairs)
    matrix = scipy.sparse.coo_array((values, (i, j)), shape=(len(rows), len(columns)))
    return Listed(matrix, rows, columns, two_mode, whole=nodes is not None, lines=lines)


def in_its_modes(matrix: Listed) -> Listed:
    """A list of edges in which no id is both a source and a target has two modes."""
    entries = matrix.matrix
    if matrix.loops or matrix.whole or entries.nnz < _LEAST_FOR_TWO_MODES:
        return matrix
    sends = np.bincount(entries.row, minlength=matrix.shape[0]) > 0
    if sends[entries.col].any():
        return matrix
    note = "no id is both a source and a target, so they are two modes"
    notes = [*matrix.notes, f"{note}; symmetric=False keeps one set of nodes"]
    return replace(matrix.part(matrix.rows[sends], matrix.rows[~sends]), notes=notes)


def with_axis_names(matrix: Listed, names: Sequence[Hashable]) -> Listed:
    return replace(
        matrix, rows=matrix.rows.rename(names[0]), columns=matrix.columns.rename(names[1])
    )


def _both_modes(nodes: Any) -> list[Any]:
    sides = [None, None] if nodes is None else list(nodes)
    if len(sides) != 2 or not all(x is None or isinstance(x, Iterable) for x in sides):
        raise ValueError("with two_mode=True, nodes must be a pair: the rows' ids and the columns'")
    return sides


def sorted_ids(ids: Iterable[Hashable]) -> pd.Index:
    """Distinct ids: in their own order if they have one, else in the order of their text."""
    distinct: list[Any] = list(dict.fromkeys(ids))
    try:
        distinct.sort()
    except TypeError:
        distinct.sort(key=str)
    return pd.Index(distinct, tupleize_cols=False)


def _numbered(columns: list[pd.Series], nodes: Any) -> tuple[pd.Index, list[Any]]:
    """The ids, and the place among them of each entry of the columns."""
    if nodes is None and all(x.dtype.kind in "iu" for x in columns):
        arrays = [x.to_numpy() for x in columns]
        low, high = min(int(x.min()) for x in arrays), max(int(x.max()) for x in arrays)
        if low >= 0 and high < 4 * len(arrays[0]):
            # A table is several times as fast as a hash.
            used = np.zeros(high + 1, bool)
            for ids in arrays:
                used[ids] = True
            place = used.cumsum(dtype=np.int32) - 1
            return pd.Index(used.nonzero()[0]), [place[ids] for ids in arrays]
    coded = [(codes, ids.tolist()) for codes, ids in map(pd.factorize, columns)]
    if nodes is None:
        labels = sorted_ids(each for _, ids in coded for each in ids)
    else:
        given = nodes.tolist() if hasattr(nodes, "tolist") else nodes
        labels = pd.Index(list(dict.fromkeys(given)), tupleize_cols=False)
    index = {label: k for k, label in enumerate(labels.tolist())}
    try:
        return labels, [np.array([index[x] for x in ids], np.int32)[codes] for codes, ids in coded]
    except KeyError as error:
        raise ValueError(f"the id {error.args[0]!r} is in an edge but not in nodes") from None
