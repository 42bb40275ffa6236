"""The one way from what users pass as Y to `Observations`."""

import math
from dataclasses import replace
from typing import Any

import pandas as pd
import torch

from torchbsvd.checks import check_device
from torchbsvd.data.labelled import Labelled, as_labelled, is_graph, is_sparse, own_labels
from torchbsvd.data.networks import end_columns, network_matrix
from torchbsvd.data.observations import Observations


def chosen_family(given: str | None, edges: bool) -> str:
    """`edges` is true for graphs and edge lists."""
    return given or ("bernoulli" if edges else "gaussian")


def read_matrix(data: Any, family: str | None) -> tuple[Labelled, str]:
    """The labelled values, and the family to fit them with."""
    edges = is_graph(data) or (isinstance(data, pd.DataFrame) and bool(end_columns(data.columns)))
    matrix = as_labelled(network_matrix(data, family) if edges else data, "Y")
    family = chosen_family(family, edges)
    square = matrix.values.ndim > 1 and matrix.values.shape[-2] == matrix.values.shape[-1]
    if is_sparse(data) and square and family != "gaussian":
        matrix.values.diagonal(dim1=-2, dim2=-1).fill_(math.nan)
    return _in_one_order(matrix), family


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
    matrix: Labelled, stacked: bool, device: torch.device | str | None
) -> Observations:
    """`stacked` says that an axis of replicates stands before the rows. They are pooled."""
    shape, axes = tuple(matrix.values.shape), "replicates, m, n" if stacked else "m, n"
    if len(shape) - stacked not in (2, 3):
        raise ValueError(f"Y must have shape [{axes}] or [datasets, {axes}], not {shape}")
    if 0 in shape:
        raise ValueError(f"Y is empty: its shape is {shape}")
    batched = len(shape) - stacked == 3
    values = matrix.values.to(check_device(device or matrix.values.device))
    values, size, within = values if batched else values[None], None, None
    if stacked:
        replace(matrix, values=values.flatten(0, 1)).check_values([])
        stack = values.double()
        values, size = stack.nanmean(1), (~stack.isnan()).sum(1).double()
        within = (stack - values[:, None]).square().nansum(1)
    none_held = values.new_zeros(0, 3, dtype=torch.long), values.new_zeros(0)
    return Observations(values, size, within, *none_held, batched, matrix.rows, matrix.columns)
