"""Which cells to hide and score. In a symmetric matrix a hidden cell takes its mirror along.

A fixed seed gives every fit of the same data the same split, so scores compare. With a `period`,
a share is hidden by a pattern that repeats after so many rows and columns.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse
import torch
from torch import Tensor

from torchbsvd.data.listed import Listed
from torchbsvd.data.matching import matched, per_cell
from torchbsvd.data.networks import Meaning
from torchbsvd.data.observations import Observations, cells_of, keys_of, mirrors
from torchbsvd.data.sparse import as_sparse

_NUMBERS_AT_ONCE = 2**18
# Data that were simulated with the same stream would have their high or their low values hidden.
_STREAM = 0x686F6C646F7574


class Cells(NamedTuple):
    """Those that a saved run has held out, [count, 3]."""

    cells: Tensor


def hold_out(
    data: Observations, holdout: Any, dtype: torch.dtype, period: int | None, pooled: bool = False
) -> Observations:
    """`holdout` is a mask, a share or None. Unless `pooled`, each data set needs a cell."""
    if holdout is None:
        return data.hiding(data.held_cells, dtype)
    if isinstance(holdout, Cells):
        return data.hiding(holdout.cells.to(data.device), dtype)
    if isinstance(holdout, float) and not 0 < holdout < 1:
        raise ValueError(f"holdout must be a mask, or a share between 0 and 1, not {holdout}")
    if isinstance(holdout, float) and period:
        pattern = _places_in_a_pattern(data, period, 0) < holdout
        return as_sparse(data).hiding_pattern(pattern, dtype)
    cells = _share(data, holdout) if isinstance(holdout, float) else _masked(data, holdout)
    cells = _with_mirrors(data, cells)
    cells = cells[~data.at(cells).isnan()]
    if len(cells[:, 0].unique()) < (1 if pooled else data.datasets):
        raise ValueError("holdout hides no observed cell")
    return data.hiding(cells, dtype)


def by_entry(matrix: Listed, holdout: Any) -> Any:
    """A share of a list of cells, or a mask with one value for each, as a sparse mask."""
    entries = matrix.matrix
    if isinstance(holdout, float) and 0 < holdout < 1:
        chosen = np.random.default_rng(_STREAM).random(entries.nnz) < holdout
    elif isinstance(holdout, np.ndarray | Tensor | pd.Series) and holdout.shape == (entries.nnz,):
        chosen = np.asarray(holdout)
    else:
        return holdout
    return scipy.sparse.coo_array((chosen, (entries.row, entries.col)), shape=matrix.shape)


def _share(data: Observations, share: float) -> Tensor:
    rng, total = np.random.default_rng(_STREAM), math.prod(data.shape)
    keys = [
        start + np.flatnonzero(rng.random(min(_NUMBERS_AT_ONCE, total - start)) < share)
        for start in range(0, total, _NUMBERS_AT_ONCE)
    ]
    cells = cells_of(torch.from_numpy(np.concatenate(keys)).to(data.device), data.shape)
    return cells[~data.symmetric[cells[:, 0]] | (cells[:, 1] <= cells[:, 2])]


def _masked(data: Observations, mask: Any) -> Tensor:
    found = matched(mask, data.outline, "holdout", Meaning(valued=False, is_scored=True))
    if isinstance(found, Listed) and (1, *found.shape) == data.shape:
        keys, values = map(torch.from_numpy, replace(found, absent=0.0).entries())
        cells = cells_of(keys.to(data.device), data.shape)
    else:
        given = replace(found, absent=0.0) if isinstance(found, Listed) else found
        values = per_cell(given, data.outline, "holdout")
        # The matrix of an edge list has no diagonal.
        values = values.nan_to_num() if data.lacks_loops else values
        cells = values.nonzero()
    one_number = isinstance(found, Tensor) and found.ndim == 0
    if one_number or ((values != 0) & (values != 1)).any():
        raise ValueError("holdout must be a mask of true and false, or a share between 0 and 1")
    return cells


def _with_mirrors(data: Observations, cells: Tensor) -> Tensor:
    if not data.symmetric.any():
        return cells
    both = torch.cat([cells, mirrors(cells[data.symmetric[cells[:, 0]]])])
    return cells_of(keys_of(both, data.shape).unique(), data.shape)


def _places_in_a_pattern(data: Observations, period: int, seed: int) -> Tensor:
    """[D, period, period]: evenly spaced numbers between 0 and 1, in a random order."""
    order = np.random.default_rng(seed).permutation(period**2).reshape(period, period)
    places = torch.from_numpy((order + 0.5) / period**2).to(data.device)
    return torch.where(data.symmetric[:, None, None], places.triu() + places.triu(1).T, places)


def batch_of_folds(
    data: Observations,
    folds: int,
    repeats: int,
    seed: int,
    period: int | None,
    groups: Tensor | None = None,
) -> Observations:
    """One matrix with each fold hidden in turn, all of that `repeats` times.

    With `groups` [m], a fold is made of whole groups of rows.
    """
    batch, each = (
        data.repeated(folds * repeats),
        torch.arange(folds, device=data.device).repeat(repeats),
    )
    if period:
        fold = (_places_in_a_pattern(data, period, seed) * folds).long()
        return as_sparse(batch).hiding_pattern(fold == each[:, None, None])
    cells, fold = assign_folds(data, folds, seed, groups)
    dataset, which = (fold == each[:, None]).nonzero().unbind(1)
    return batch.hiding(torch.cat([dataset[:, None], cells[which, 1:]], 1))


def assign_folds(
    data: Observations, folds: int, seed: int, groups: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The observed cells of one matrix, and the fold of each."""
    cells = data.seen().nonzero() if data.absent == 0 else data.coordinates()[0]
    keys = keys_of(cells, data.shape)
    if data.symmetric:
        keys = keys.minimum(keys_of(mirrors(cells), data.shape))
    if groups is not None:
        keys = groups.to(data.device)[cells[:, 1]]
    dealt, place = keys.unique(return_inverse=True)
    if len(dealt) < folds:
        raise ValueError(f"{folds} folds need as many observed cells, and there are {len(dealt)}")
    order = np.random.default_rng(seed).permutation(len(dealt)).astype(np.int64)
    return cells, torch.from_numpy(order % folds).to(data.device)[place]
