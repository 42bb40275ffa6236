"""The matrices of a stack on the same rows and columns, as one set of observations."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
import torch

from torchbsvd.data.batches import all_ids, as_batch
from torchbsvd.data.conversion import as_observations
from torchbsvd.data.labelled import Labelled, labels_of, own_labels
from torchbsvd.data.layers.stacking import (
    Stack,
)
from torchbsvd.data.listed import Listed
from torchbsvd.data.memory import available_bytes, gigabytes
from torchbsvd.data.observations import Observations
from torchbsvd.data.sparse import SparseObservations

_BYTES_A_GAP = 150


def stacked_observations(
    stack: Stack, device: torch.device | str | None
) -> tuple[Observations, Labelled]:
    """What is sparse stays so. Also their labels and notes, as a matrix without values."""
    listed = [x for x in stack.parts if isinstance(x, Listed)]
    notes = list(dict.fromkeys(note for part in stack.parts for note in part.notes))
    if len(listed) < len(stack.parts) or len({(x.absent == 0) for x in listed}) > 1:
        whole = as_batch(_on_all_labels(stack.parts), "Y")
        if whole.values.ndim != 3:
            raise ValueError(
                f"each layer or step must be a matrix, not of shape {tuple(whole.values.shape[1:])}"
            )
        data = as_observations(whole, False, device)
    else:
        data = _joined([as_observations(x, False, device) for x in _on_all_ids(listed)])
    return data, replace(data.outline, axis_names=stack.parts[0].axis_names, notes=notes)


def _on_all_labels(parts: list[Labelled | Listed]) -> list[Labelled | Listed]:
    """A row or a column that a labelled table lacks is missing there."""
    tables = [x.dense() if isinstance(x, Listed) else x for x in parts]
    if not all(own_labels(x.rows) and own_labels(x.columns) and x.values.ndim == 2 for x in tables):
        return list(tables)
    rows, columns = (
        list(dict.fromkeys(k for x in tables for k in getattr(x, axis)))
        for axis in ("rows", "columns")
    )
    if all(x.values.shape == (len(rows), len(columns)) for x in tables):
        return list(tables)
    frames = (
        pd.DataFrame(x.values.cpu().numpy(), x.rows, x.columns).reindex(index=rows, columns=columns)
        for x in tables
    )
    return [
        replace(x, values=torch.tensor(y.to_numpy(), device="cpu"), rows=rows, columns=columns)
        for x, y in zip(tables, frames, strict=True)
    ]


def _on_all_ids(parts: list[Listed]) -> list[Listed]:
    """A node that a graph lacks is missing there. One that an edge list lacks has no ties."""
    loops = any(x.loops for x in parts)
    parts = [replace(x, loops=loops) for x in parts]
    if all(x.rows.equals(parts[0].rows) and x.columns.equals(parts[0].columns) for x in parts):
        return parts
    if not loops or all(own_labels(labels_of(x.rows)) for x in parts):
        rows, columns = (all_ids(parts, axis) for axis in ("rows", "columns"))
    else:
        raise ValueError(f"the matrices of Y differ in shape: {sorted({x.shape for x in parts})}")
    placed = [x.placed(rows, columns, "an id") for x in parts]
    gaps = sum(len(rows) * len(columns) - math.prod(x.shape) for x in parts if x.whole)
    if gaps * _BYTES_A_GAP > (free := available_bytes(torch.device("cpu"))):
        raise MemoryError(
            f"the nodes that some of these graphs lack make {gaps:,} missing cells, too many for "
            f"{gigabytes(free)}. Keep the nodes that all have; or, if a node that a graph lacks "
            "has no ties there, add it"
        )
    return [
        _with_gaps(new, old) if old.whole and old.absent == 0 else new
        for new, old in zip(placed, parts, strict=True)
    ]


def _with_gaps(matrix: Listed, own: Listed) -> Listed:
    has_row = matrix.rows.isin(own.rows)
    has_column = matrix.columns.isin(own.columns)
    ways = (~has_row, np.ones_like(has_column)), (has_row, ~has_column)
    gaps = sum(
        scipy.sparse.csr_array(x[:, None] * 1.0) @ scipy.sparse.csr_array(y[None] * 1.0)
        for x, y in ways
    )
    return replace(matrix, matrix=(matrix.summed + gaps * np.nan).tocoo())


def _joined(parts: list[Any]) -> SparseObservations:
    first: SparseObservations = parts[0]
    keys = torch.cat([x.keys + k * first.cell_count for k, x in enumerate(parts)])
    values = torch.cat([x.values for x in parts])
    extent = len(parts), *first.extent[1:]
    return replace(
        first, keys=keys, values=values, held_values=values[:0], extent=extent, batched=True
    )
