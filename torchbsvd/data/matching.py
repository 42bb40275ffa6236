"""Further matrices, in the order of the data: covariates, sizes, masks and new data."""

import math
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchbsvd.data.arrays import is_of
from torchbsvd.data.conversion import convert, is_batch
from torchbsvd.data.labelled import (
    Labelled,
    Labels,
    aligned,
    index_of,
    labels_of,
    own_labels,
    places_in,
    positions,
)
from torchbsvd.data.listed import Listed
from torchbsvd.data.networks import Meaning

VALUES = Meaning()


def per_cell(other: Any, data: Labelled, name: str, meaning: Meaning = VALUES) -> Tensor:
    """One value for each cell of the data [D, m, n], from a matrix or anything that broadcasts."""
    matrix = matched(other, data, name, meaning)
    values = torch.from_numpy(matrix.array()) if isinstance(matrix, Listed) else matrix
    try:
        return values.to(data.values.device).expand_as(data.values)
    except RuntimeError:
        shape = tuple(data.values.squeeze(0).shape)
        raise ValueError(
            f"{name} has shape {tuple(values.shape)}, which does not fit the data's {shape}"
        ) from None


def matched(other: Any, data: Labelled, name: str, meaning: Meaning) -> Tensor | Listed:
    """In the data's order. What is sparse stays so, and its shape is not yet checked."""
    m, n = data.values.shape[-2:]
    if is_of(other, "xarray", "DataArray") and other.ndim == 1:
        other = other.to_series()
    if isinstance(other, pd.Series):
        return _along_its_axis(other, data, name)
    if is_batch(other):
        one = replace(data, values=data.values[:1])
        return torch.cat([per_cell(each, one, name, meaning) for each in other])
    matrix = convert(other, name, meaning)
    if isinstance(matrix, Listed):
        return _listed_on(matrix, data, name, meaning.is_scored)
    if matrix.rows is None:
        return _as_a_matrix(matrix.values, m, n, name) if matrix.values.ndim == 1 else matrix.values
    if matrix.values.shape[-1] == 1 < n:
        return matrix.values[..., _order(matrix.rows, data.rows, m, name), :]
    if matrix.values.shape[-2] == 1 < m:
        return matrix.values[..., _order(matrix.columns or [], data.columns, n, name)]
    return aligned(_turned_like(matrix, data), data, name)


def _order(have: list[Any], want: Labels, size: int, name: str) -> list[int] | slice:
    return positions(have, want, len(have), size, name)


def _covers(have: Labels, want: Labels) -> bool:
    have, want = own_labels(have), own_labels(want)
    return have is not None and want is not None and {*map(str, want)} <= {*map(str, have)}


def _turned_like(matrix: Labelled, data: Labelled) -> Labelled:
    """Its transpose, if only that has the data's labels."""
    straight = _covers(matrix.rows, data.rows) and _covers(matrix.columns, data.columns)
    if straight or not (_covers(matrix.columns, data.rows) and _covers(matrix.rows, data.columns)):
        return matrix
    return Labelled(matrix.values.mT, matrix.columns, matrix.rows)


def _along_its_axis(vector: pd.Series, data: Labelled, name: str) -> Tensor:
    """A value for each row, unless only the columns have its labels or its length."""
    (m, n), labels = data.values.shape[-2:], labels_of(vector.index)
    column = convert(vector.to_frame(0), name, VALUES)
    assert isinstance(column, Labelled)
    if not _covers(labels, data.rows) and (_covers(labels, data.columns) or m != len(labels) == n):
        return column.values[_order(labels, data.columns, n, name)].T
    return column.values[_order(labels, data.rows, m, name)]


def _as_a_matrix(vector: Tensor, m: int, n: int, name: str) -> Tensor:
    if len(vector) == m == n and (vector != vector[0]).any():
        raise ValueError(
            f"{name} is a vector and the data are square; give it the shape [{m}, 1] for rows, or "
            f"[1, {n}] for columns"
        )
    return vector[:, None] if len(vector) == m != n else vector


def _listed_on(matrix: Listed, data: Labelled, name: str, is_scored: bool) -> Listed:
    (m, n), matrix = data.values.shape[-2:], replace(matrix, loops=True)
    rows, columns = index_of(data.rows, m), index_of(data.columns, n)
    if not matrix.whole:
        return _placed(matrix, rows, columns, name, is_scored)
    if own_labels(labels_of(matrix.rows)) is None:
        return matrix
    # Nodes that are numbered stand for positions, in whatever order a graph has them.
    i, j = (
        _order(
            have.tolist(), want.tolist() if labels or want.isin(have).all() else None, size, name
        )
        for have, want, labels, size in (
            (matrix.rows, rows, own_labels(data.rows), m),
            (matrix.columns, columns, own_labels(data.columns), n),
        )
    )
    return replace(matrix, matrix=matrix.summed[i][:, j].tocoo(), rows=rows, columns=columns)


def _placed(
    matrix: Listed, rows: pd.Index, columns: pd.Index, name: str, is_scored: bool = False
) -> Listed:
    placed = matrix.placed(rows, columns, name)
    if lost := matrix.matrix.nnz - placed.matrix.nnz:
        if not placed.matrix.nnz:
            raise ValueError(
                f"no pair of {name} is in the data; its first is {matrix.name_entry(0)}"
            )
        if is_scored:
            raise ValueError(
                f"{lost:,} pairs of {name} have an id that the data lack, and cannot be scored; "
                "leave them out"
            )
        message = f"{lost:,} pairs of {name} are left out, since the data lack one of their ids"
        warnings.warn(message, stacklevel=2)
    return placed


def as_new_rows(
    given: Any,
    data: Labelled,
    meaning: Meaning,
    absent: float,
    undirected: bool,
    in_part: bool = False,
) -> Labelled:
    """[count, n]. A column that they do not name is `absent`.

    With `in_part`, one that a table lacks is unknown, unless the table is just a list of ties.
    """
    columns = index_of(data.columns, data.values.shape[-1])
    given = given.to_frame().T if isinstance(given, pd.Series) else given
    matrix = convert(given, "Y", meaning)
    if isinstance(matrix, Listed) and own_labels(labels_of(matrix.columns)) is not None:
        return _listed_rows(replace(matrix, absent=absent), data, columns, undirected).dense()
    matrix = replace(matrix, absent=absent).dense() if isinstance(matrix, Listed) else matrix
    values, named = torch.atleast_2d(matrix.values), own_labels(matrix.columns)
    by_label = named is not None and (own_labels(data.columns) or {*named} <= {*columns})
    if values.ndim > 2 or not (by_label or values.shape[1] == len(columns)):
        raise ValueError(f"Y must have shape [rows, {len(columns)}], not {tuple(values.shape)}")
    if named is None or not by_label:
        return Labelled(values, matrix.rows, data.columns)
    places = places_in(columns, pd.Index(named, tupleize_cols=False), "Y")
    if (places < 0).any():
        raise ValueError(f"Y has the column {named[places.argmin()]!r}, which was not fitted")
    lists_ties = not meaning.valued and bool((values == 1).all())
    fill = math.nan if in_part and not lists_ties else absent
    whole = values.new_full((len(values), len(columns)), fill)
    whole[:, places] = values
    return Labelled(whole, matrix.rows, data.columns)


def _listed_rows(matrix: Listed, data: Labelled, columns: pd.Index, undirected: bool) -> Listed:
    """In a network the new rows are the unknown nodes, and otherwise all that have an entry."""
    new = matrix.rows[np.unique(matrix.matrix.row)]
    if not matrix.loops and data.rows == data.columns and data.values.shape[-2] == len(columns):
        unknown = matrix.rows[places_in(columns, matrix.rows, "Y") < 0]
        new = unknown if len(unknown) else new
        if undirected and not matrix.whole:
            matrix = replace(matrix, matrix=matrix.summed.maximum(matrix.summed.T).tocoo())
    own = replace(matrix, loops=True).placed(new, matrix.columns, "Y")
    if own.matrix.nnz and not own.placed(new, columns, "Y").matrix.nnz:
        raise ValueError(
            f"the columns of Y were not fitted, as in {own.name_entry(0)}. Only new rows can be "
            "placed; for new columns, fit the transpose"
        )
    return _placed(own, new, columns, "Y")
