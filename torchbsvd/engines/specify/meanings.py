"""What the data leave unsaid: the direction of ties, absent cells, and codes for no answer.

Where the values settle it, that reading is taken, with a warning. Otherwise the call is refused.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchbsvd.data.arrays import is_sparse
from torchbsvd.data.conversion import is_batch
from torchbsvd.data.labelled import Labelled, caution
from torchbsvd.data.layers.stacking import Stack
from torchbsvd.data.listed import Listed
from torchbsvd.data.observations import Observations, mirrors
from torchbsvd.data.sparse import as_dense

_BEYOND_CHANCE = 5  # so many returned ties are expected, and none is there
_LEAST_SORTED = 20  # ties, that all run up or all run down
_TOURNAMENT = 0.8  # of the pairs
_MOST_RATINGS = 21
_LONGEST_SCALE = 11
_CODES = -999, -99, -98, -9, -8, -7, 77, 88, 97, 98, 99, 777, 888, 997, 998, 999, 9999
_LEAST_CODED = 3  # cells. Fewer may be real, or typing errors, which the verdict names


def gives_each_tie_once(data: Observations, given: Any, matrix: Labelled | Listed) -> bool:
    """Whether a list of edges that declares no direction returns no tie, beyond chance."""
    parts = given.parts if isinstance(given, Stack) else [matrix]
    are_lists = all(isinstance(x, Listed) and x.lists_ties and not x.is_directed for x in parts)
    if not (are_lists and data.absent == 0 and data.lacks_loops):
        return False
    cells, y = data.coordinates()
    ties = cells[y.abs() > 0]
    if not len(ties) or (data.at(mirrors(ties)).abs() > 0).any():
        return False
    matrices, size = data.shape[:2]
    if len(ties) > _TOURNAMENT * matrices * math.comb(size, 2):
        return False
    rising = ties[:, 1] < ties[:, 2]
    if len(ties) >= _LEAST_SORTED and (rising.all() or not rising.any()):
        return True
    # If ties had random directions, between nodes of these degrees.
    degrees = ties[:, 1:].flatten().bincount().double()
    expected = degrees[ties[:, 1:]].prod(1).sum() / (4 * len(ties) * matrices)
    return bool(expected >= _BEYOND_CHANCE)


def lacks_cells(given: Any, matrix: Labelled | Listed) -> bool:
    """Whether a sparse matrix, which is no network, leaves cells out."""
    if isinstance(matrix, Listed):
        return matrix.absent == 0 and matrix.loops and matrix.matrix.nnz < math.prod(matrix.shape)
    parts = given if is_batch(given) else [given]
    return any(map(is_sparse, parts)) and bool((matrix.values == 0).any())


def check_are_ratings(data: Observations) -> None:
    """Of a sparse matrix of values. Ratings are a few positive levels, and seldom the lowest."""
    y = data.coordinates()[1]
    levels, counts = y[y.abs() > 0].unique(return_counts=True)
    if not (3 <= len(levels) <= _MOST_RATINGS and levels[0] > 0 and counts.argmax() > 0):
        raise ValueError(
            "the cells that are not listed may be zeros or unknown: say which with "
            "absent='zero' (--absent zero) or absent='missing' (--absent missing)"
        )


def without_codes(data: Observations, matrix: Labelled) -> tuple[Observations, Labelled]:
    """A code such as -9 or 99, in columns of answers on a short scale, is a gap."""
    y = matrix.values
    is_code = torch.isin(y, y.new_tensor(_CODES))
    if data.size is not None or is_code.sum() < _LEAST_CODED:
        return data, matrix
    rest = y.nan_to_num().masked_fill(is_code, 0)
    on_a_scale = ((rest >= 0) & (rest <= _LONGEST_SCALE) & (rest.frac() == 0)).all(-2, True)
    is_code &= on_a_scale & (rest > 0).any(-2, True)
    # Among counts, other columns pass through the values between the scale and the code.
    is_alone = ~(y > _LONGEST_SCALE)[~is_code & ~on_a_scale & (y.frac() == 0)].any()
    is_code &= is_alone | (is_code.sum(-2, True) >= _LEAST_CODED)
    if (count := int(is_code.sum())) < _LEAST_CODED:
        return data, matrix
    codes = ", ".join(f"{x:g}" for x in np.unique(y[is_code].cpu()))
    notes = list(matrix.notes)
    caution(
        notes,
        f"{count:,} cells of {codes} among answers on a short scale are taken for no answer, and "
        "are missing; to fit them as numbers, state another family, such as family='gaussian'",
    )
    values = as_dense(data).values
    values = values.masked_fill(is_code.to(values.device).view_as(values), math.nan)
    matrix = replace(matrix, values=y.masked_fill(is_code, math.nan), notes=notes)
    return replace(data, values=values), matrix
