"""The one way from what users pass to a labelled matrix, and from Y to `Observations`."""

import math
from collections.abc import Collection, Hashable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.masked import MaskedTensor

from torchbsvd.checks import check_device
from torchbsvd.data.arrays import as_labelled, is_of, is_sparse, with_axes
from torchbsvd.data.batches import as_batch
from torchbsvd.data.dense import DenseObservations
from torchbsvd.data.edges import in_its_modes
from torchbsvd.data.frames import as_pandas, from_frame, is_table, layout_of
from torchbsvd.data.graphs import graph_matrix, is_any_graph
from torchbsvd.data.labelled import Labelled, caution, labels_of, own_labels
from torchbsvd.data.listed import Listed, listed_matrix
from torchbsvd.data.networks import (
    Meaning,
    is_graph,
    meaning_for,
    two_modes,
)
from torchbsvd.data.observations import Observations
from torchbsvd.data.sparse import SparseObservations, StoredObservations


def chosen_family(given: str | None, edges: bool) -> str:
    """`edges` is true for graphs and edge lists."""
    return given or ("bernoulli" if edges else "gaussian")


def convert(data: Any, name: str, meaning: Meaning) -> Labelled | Listed:
    """One matrix or a list of them, from any form. What is sparse stays so, unless in a list."""
    if is_batch(data):
        return as_batch([convert(each, name, meaning) for each in data], name)
    if isinstance(data, Labelled):
        return data
    matrix = _unchecked(data, name, meaning)
    return matrix.with_absent_as(meaning.absent) if isinstance(matrix, Listed) else matrix


def _unchecked(data: Any, name: str, meaning: Meaning) -> Labelled | Listed:
    if isinstance(data, Listed):
        return data
    if is_of(data, "anndata", "AnnData"):
        if data.X is None:
            raise ValueError(f"{name} is an AnnData without X; pass one of its layers as X")
        inner = _unchecked(data.to_memory().X if data.isbacked else data.X, name, meaning)
        if isinstance(inner, Listed):
            return replace(inner, rows=data.obs_names, columns=data.var_names)
        return with_axes(inner.values, data.obs_names, data.var_names, [])
    if is_any_graph(data):
        return graph_matrix(data, meaning)
    if is_table(data):
        return from_frame(as_pandas(data), name, meaning)
    return listed_matrix(data, name) if _is_sparse_matrix(data) else as_labelled(data, name)


def lists_ties(data: Any) -> bool:
    """Whether it is a graph, or an edge list by the names of its columns."""
    return is_any_graph(data) or (
        is_table(data) and layout_of(as_pandas(data), Meaning()) == "edges"
    )


def dense_matrix(data: Any, name: str, meaning: Meaning = Meaning()) -> Labelled:  # noqa: B008
    matrix = convert(data, name, meaning)
    return matrix.dense() if isinstance(matrix, Listed) else matrix


def _is_sparse_matrix(data: Any) -> bool:
    plain = not isinstance(data, Tensor) or (
        is_sparse(data) and not isinstance(data, MaskedTensor) and not data.dense_dim()
    )
    return plain and is_sparse(data) and data.ndim == 2


def is_batch(data: Any) -> bool:
    """Whether it is a list of matrices that NumPy would not stack as they are."""
    if not isinstance(data, list | tuple):
        return False

    def is_matrix(each: Any) -> bool:
        labelled = is_table(each) or isinstance(each, Listed) or is_of(each, "anndata", "AnnData")
        special = isinstance(each, Tensor) or is_sparse(each) or is_of(each, "xarray", "DataArray")
        return labelled or (special and each.ndim >= 2) or is_any_graph(each)

    nested = bool(data) and isinstance(data[0], list | tuple)
    return is_batch(data[0]) if nested else any(map(is_matrix, [*data[:1], *data[-1:]]))


def read_matrix(
    data: Any,
    family: str | None,
    one_mode: bool = False,
    absent: str | None = None,
    trials: bool = False,
    replicates: bool = False,
    keys: Sequence[Hashable] = (),
    variables: Collection[Hashable] | None = None,
) -> tuple[Labelled | Listed, str]:
    """Y, and the family to fit it with. `one_mode` keeps all nodes as both rows and columns."""
    meaning = meaning_for(family, absent, trials)._replace(keys=keys, variables=variables)
    if is_batch(data):
        parts = [
            read_matrix(
                each, family, one_mode or not is_graph(each), absent, trials, variables=variables
            )
            for each in data
        ]
        return _in_one_order(as_batch([matrix for matrix, _ in parts], "Y")), parts[0][1]
    matrix = data if isinstance(data, Labelled) else _unchecked(data, "Y", meaning)
    # What a file's reader has made comes with its family, and has had its notes.
    ties = isinstance(matrix, Listed) and matrix.lists_ties and matrix is not data
    is_label = ties and isinstance(matrix, Listed) and matrix.absent != 0
    chosen = chosen_family(family, is_label or (ties and absent != "missing"))
    if isinstance(matrix, Listed) and replicates and not ties and matrix.absent != 0:
        return matrix.stack(), chosen
    matrix = matrix.with_absent_as(absent, bool(keys)) if isinstance(matrix, Listed) else matrix
    if isinstance(matrix, Labelled):
        if is_sparse(data) and _is_a_network(matrix.values.shape, chosen, absent):
            diagonal = matrix.values.diagonal(dim1=-2, dim2=-1)
            if _drops_loops(int(diagonal.count_nonzero()), chosen, absent, matrix.notes):
                diagonal.fill_(math.nan)
        return _in_one_order(matrix), chosen
    if is_graph(data) and not one_mode and (modes := two_modes(data)):
        return matrix.part(*modes), chosen
    if ties and not one_mode:
        matrix = in_its_modes(matrix)
    if ties and not matrix.loops and (loops := matrix.stored_loops):
        caution(matrix.notes, f"a network has no loops: {loops:,} are left out")
    if is_sparse(data) and _is_a_network(matrix.shape, chosen, absent):
        dropped = _drops_loops(matrix.stored_loops, chosen, absent, matrix.notes)
        matrix = replace(matrix, loops=not dropped)
    return matrix, chosen


_OF_TIES = "bernoulli", "poisson", "negative_binomial", "zero_inflated"


def _is_a_network(shape: Sequence[int], family: str, absent: str | None) -> bool:
    """Whether a sparse matrix may be."""
    square = len(shape) > 1 and shape[-1] == shape[-2]
    return square and family in _OF_TIES and absent != "missing"


def _drops_loops(stored: int, family: str, absent: str | None, notes: list[str]) -> bool:
    """Counts on the diagonal mark a table that happens to be square. Ties there are loops."""
    if not stored:
        return True
    if family != "bernoulli" or absent == "zero":
        return False
    hint = 'if it is a table, keep them with absent="zero" (--absent zero)'
    caution(notes, f"a network has no loops: {stored:,} on the diagonal are left out; {hint}")
    return True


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
    if len(matrix.axis_names[0]) != len(matrix.axis_names[1]):
        matrix = replace(matrix, axis_names=[matrix.axis_names[0]] * 2)
    rows_again = list(matrix.rows or ())
    return replace(matrix, values=matrix.values[..., order], rows=rows_again, columns=rows_again[:])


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
    values = _symmetric_but_for_rounding(values)
    none_held = values.new_zeros(0, 3, dtype=torch.long), values.new_zeros(0)
    return DenseObservations(values, size, within, *none_held, batched, matrix.rows, matrix.columns)


def _symmetric_but_for_rounding(values: Tensor) -> Tensor:
    """As computed correlations and distances are."""
    rounding = 4 * torch.finfo(values.dtype).eps
    for part in (values[:, :8, :8], values):
        if values.shape[1] != values.shape[2] or not part.allclose(part.mT, rounding, 0, True):
            return values
    return torch.minimum(values, values.mT)


def _as_sparse_observations(matrix: Listed, device: torch.device) -> Observations:
    keys, values = (torch.from_numpy(x).to(device) for x in matrix.entries())
    labels = labels_of(matrix.rows), labels_of(matrix.columns)
    none_held = keys.new_zeros(0, 3), values.new_zeros(0)
    form = SparseObservations if matrix.absent == 0 else StoredObservations
    return form(values, None, None, *none_held, False, *labels, keys, (1, *matrix.shape))
