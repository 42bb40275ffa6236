"""The one way from what users pass as Y to `Observations`."""

import math
from dataclasses import replace
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchbsvd.checks import check_device
from torchbsvd.data.dense import DenseObservations
from torchbsvd.data.labelled import (
    Labelled,
    as_labelled,
    is_graph,
    is_sparse,
    labels_of,
    own_labels,
)
from torchbsvd.data.listed import Listed, listed_matrix
from torchbsvd.data.networks import end_columns, network_matrix, two_modes
from torchbsvd.data.observations import Observations
from torchbsvd.data.sparse import SparseObservations


def chosen_family(given: str | None, edges: bool) -> str:
    """`edges` is true for graphs and edge lists."""
    return given or ("bernoulli" if edges else "gaussian")


def read_matrix(
    data: Any, family: str | None, one_mode: bool = False
) -> tuple[Labelled | Listed, str]:
    """The labelled values, and the family to fit them with. What is sparse stays so.

    `one_mode` ignores the marks of a bipartite graph.
    """
    edges = is_graph(data) or (isinstance(data, pd.DataFrame) and bool(end_columns(data.columns)))
    chosen = chosen_family(family, edges)
    if edges:
        network = network_matrix(data, family)
        modes = two_modes(data) if is_graph(data) and not one_mode else None
        return network if modes is None else network.part(*modes), chosen
    if isinstance(data, Listed):
        return data, chosen
    loops = chosen == "gaussian" or not is_sparse(data)
    if is_sparse(data) and data.ndim == 2 and not (isinstance(data, Tensor) and data.dense_dim()):
        return listed_matrix(data, loops), chosen
    matrix = as_labelled(data, "Y")
    if not loops and matrix.values.shape[-2:] == matrix.values.shape[-1:] * 2:
        matrix.values.diagonal(dim1=-2, dim2=-1).fill_(math.nan)
    return _in_one_order(matrix), chosen


def _in_one_order(matrix: Labelled) -> Labelled:
    """If rows and columns are the same nodes, order them alike: the diagonal is then the loops."""
    if not (matrix.rows and matrix.columns) or not (
        own_labels(matrix.rows) or own_labels(matrix.columns)
    ):
        return matrix
    rows, columns = list(map(str, matrix.rows)), list(map(str, matrix.columns))
    place = {label: index for index, label in enumerate(columns)}
    if not len(rows) == len(columns) == len(place) or set(rows) != set(place):
        return matrix
    order = slice(None) if rows == columns else [place[label] for label in rows]
    return Labelled(matrix.values[..., order], list(matrix.rows), list(matrix.rows))


def as_observations(
    matrix: Labelled | Listed, stacked: bool, device: torch.device | str | None
) -> Observations:
    """`stacked` says that an axis of replicates stands before the rows. They are pooled."""
    shape = matrix.shape if isinstance(matrix, Listed) else tuple(matrix.values.shape)
    axes = "replicates, m, n" if stacked else "m, n"
    if len(shape) - stacked not in (2, 3):
        raise ValueError(f"Y must have shape [{axes}] or [datasets, {axes}], not {shape}")
    if 0 in shape:
        raise ValueError(f"Y is empty: its shape is {shape}")
    if isinstance(matrix, Listed):
        return _as_sparse_observations(matrix, check_device(device or "cpu"))
    batched = len(shape) - stacked == 3
    values = matrix.values.to(check_device(device or matrix.values.device))
    values, size, within = values if batched else values[None], None, None
    if stacked:
        replace(matrix, values=values.flatten(0, 1)).check_values([])
        stack = values.double()
        values, size = stack.nanmean(1), (~stack.isnan()).sum(1).double()
        within = (stack - values[:, None]).square().nansum(1)
    none_held = values.new_zeros(0, 3, dtype=torch.long), values.new_zeros(0)
    return DenseObservations(values, size, within, *none_held, batched, matrix.rows, matrix.columns)


def _as_sparse_observations(matrix: Listed, device: torch.device) -> Observations:
    keys, values = (torch.from_numpy(x).to(device) for x in matrix.entries())
    labels = labels_of(matrix.rows), labels_of(matrix.columns)
    none_held = keys.new_zeros(0, 3), values.new_zeros(0)
    return SparseObservations(
        values, None, None, *none_held, False, *labels, keys, (1, *matrix.shape)
    )
