"""Observations as an undirected network: one value for each pair, and no loops."""

import math
import warnings

import torch
from torch import Tensor

from torchbsvd.data.observations import Observations, mirrors
from torchbsvd.data.sparse import SparseObservations


def as_undirected(data: SparseObservations, absent_is_known: bool) -> SparseObservations:
    """A cell that is known in one direction stands for both.

    A list may give each tie once. A full matrix may do so only by leaving one triangle empty.
    """
    if not data.could_be_one_mode:
        raise ValueError("symmetric=True needs the same nodes as rows and as columns")
    if loops := int((data.at(data.loops()).abs() > 0).sum()):
        warnings.warn(f"an undirected network has no loops: {loops} are left out", stacklevel=6)
    data = data.setting(data.loops(), math.nan)
    cells, y = data.coordinates()
    returned, upper, filled = data.at(mirrors(cells)), cells[:, 1] < cells[:, 2], y.abs() > 0
    both_triangles = bool(filled[upper].any() and filled[~upper].any())
    zero_counts = data.absent != 0 or (absent_is_known and both_triangles)
    unequal = (y - returned).abs() > 0
    differ = unequal & ((returned != 0) | zero_counts)
    data.check_values([(differ, "symmetric=True needs each cell to equal its mirror")])
    # Where ties are given once, a zero opposite a gap says nothing.
    returned = returned.masked_fill(unequal.any() & (returned == 0), math.nan)
    settled = torch.where(y.isnan(), returned, y)
    return data.setting(cells, settled).setting(mirrors(cells), settled)


def is_symmetric(matrices: Tensor, data: Observations) -> bool:
    """Whether covariates or trials [D or 1, ..., n, n] are, in the pairs that are seen."""
    if _is_constant(matrices):
        return True
    pairs = data.seen() & data.seen().mT
    differ = ~torch.isclose(matrices, matrices.mT).reshape(len(matrices), -1, *pairs.shape[1:])
    return not (differ & pairs[:, None]).any()


def from_seen_side(matrices: Tensor, data: Observations) -> Tensor:
    """Covariates or trials, in which a cell that only its mirror shows takes the mirror's value."""
    if _is_constant(matrices):
        return matrices
    lone = ~data.seen() & data.seen().mT
    lone = lone if matrices.ndim == 3 else lone[:, None]
    return torch.where(lone, matrices.mT, matrices) if lone.any() else matrices


def _is_constant(matrices: Tensor) -> bool:
    return matrices.numel() == 0 or not any(matrices.stride()[-2:])
