"""A list of matrices as one tensor, matched by their labels."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import torch

from torchbsvd.data.edges import sorted_ids
from torchbsvd.data.labelled import Labelled, aligned, labels_of, own_labels
from torchbsvd.data.listed import Listed
from torchbsvd.data.memory import check_dense_size
from torchbsvd.data.words import in_one_coding


def as_batch(parts: Sequence[Labelled | Listed], name: str) -> Labelled:
    """Tables go by the first one's labels. Graphs and lists of pairs get the ids of all."""
    listed = [part for part in parts if isinstance(part, Listed)]
    if len(listed) == len(parts) and all(own_labels(labels_of(x.rows)) for x in listed):
        rows, columns = (all_ids(listed, axis) for axis in ("rows", "columns"))
        check_dense_size((len(parts), len(rows), len(columns)), name)
        matrices = [_on_all_ids(part, rows, columns) for part in listed]
    else:
        matrices = [part.dense() if isinstance(part, Listed) else part for part in parts]
    first = matrices[0]
    values = [aligned(matrix, first, name) for matrix in matrices]
    if len(shapes := {tuple(x.shape) for x in values}) > 1:
        raise ValueError(f"the matrices of {name} differ in shape: {sorted(shapes)}")
    notes = dict.fromkeys(note for matrix in matrices for note in matrix.notes)
    whole, codings = torch.stack(values), [x.codings for x in matrices]
    if any(x.words for each in codings for x in each.values()):
        codings[0] = in_one_coding(whole.numpy(), first.columns or (), codings)
    return replace(first, values=whole, notes=list(notes), codings=codings[0])


def all_ids(parts: list[Listed], axis: str) -> pd.Index:
    ids = [label for part in parts for label in getattr(part, axis).tolist()]
    in_order = pd.Index(list(dict.fromkeys(ids)), tupleize_cols=False)
    return (in_order if parts[0].whole else sorted_ids(ids)).rename(getattr(parts[0], axis).name)


def _on_all_ids(part: Listed, rows: pd.Index, columns: pd.Index) -> Labelled:
    """A node that a graph lacks is missing there. One that an edge list lacks has no ties."""
    matrix = part.placed(rows, columns, "an id").dense()
    if part.whole:
        lacking = ~rows.isin(part.rows)[:, None] | ~np.asarray(columns.isin(part.columns))
        matrix.values[torch.from_numpy(lacking)] = torch.nan
    return matrix
