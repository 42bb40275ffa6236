"""Draws of loadings and of positions, each turned to lie as near to their mean as it can.

Components of similar size turn into each other from draw to draw, although the signal does not
change. Matching only their order and their signs would count that as uncertainty.
"""

import torch
from torch import Tensor

from torchbsvd.engines.reading.signal import Signal
from torchbsvd.results.factors import Factors, leading_components

_SPARE = 4  # further components of a draw, one of which may have changed places with a wanted one


def nearest_rotation(matrix: Tensor) -> Tensor:
    """The matrix with orthonormal columns that is nearest to this one (Procrustes)."""
    left, _, right = torch.linalg.svd(matrix, full_matrices=False)
    return left @ right


def aligned_draws(signal: Signal, factors: Factors, sides: tuple[int, ...], power: float) -> Tensor:
    """[draws, nodes, rank]: u (side 0) or v (1) times |d| to the `power`, of one matrix.

    Two sides are turned together, and stand side by side along the last axis. In an undirected
    network, only components of the same sign turn into each other.
    """
    u, d, v = (x[0] for x in leading_components(signal, len(factors.d), _SPARE))
    sizes = (d * signal.units.unit.to(d))[..., None] ** power
    draws = [(u, v)[side] * sizes for side in sides]
    means = [((factors.u, factors.v)[side] * factors.d.abs() ** power).to(u) for side in sides]
    overlap = torch.stack([x @ mean for x, mean in zip(draws, means, strict=True)]).sum(0)
    if signal.problem.undirected:
        overlap = overlap * ((u * v).sum(2, keepdim=True) * factors.d > 0)
    rotation = nearest_rotation(overlap)
    return torch.cat([x.mT @ rotation for x in draws], 2)
