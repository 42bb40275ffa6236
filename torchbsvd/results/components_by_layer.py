"""Components that the layers tell apart.

Two components of nearly equal size can be turned into each other, and a decomposition of what the
layers have in common then mixes them. So they are turned until each layer is, as nearly as can be,
a sum of them alone. Where the layers are alike, that leaves them as they were.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchbsvd.results.alignment import nearest_rotation
from torchbsvd.results.factors import Factors, central_interval

_ROUNDS = 200


def _diagonalising(cores: Tensor, undirected: bool) -> tuple[Tensor, Tensor]:
    """Rotations of the two sides that put most of the cores [D, rank, rank] on their diagonals."""
    left = right = torch.eye(cores.shape[1], dtype=cores.dtype, device=cores.device)
    # Without it a symmetric step could overshoot.
    inertia = cores.square().sum((1, 2)).sum() / cores.shape[1] * undirected
    for _ in range(_ROUNDS):
        diagonals = (left.T @ cores @ right).diagonal(dim1=1, dim2=2)[:, None]
        left = nearest_rotation((cores @ right * diagonals).sum(0) + inertia * left)
        right = left if undirected else nearest_rotation((cores.mT @ left * diagonals).sum(0))
    return left, right


def by_layer(
    factors: Factors, cores: Tensor, undirected: bool, level: float
) -> tuple[Factors, Tensor]:
    """The turned factors, and the size [draws, D, rank] of each in each matrix.

    `d` is then the root mean square of those sizes.
    """
    if not len(factors.d):
        return factors, cores[..., 0:0, :].flatten(2)
    left, right = (x.to(cores) for x in _diagonalising(cores.mean(0).double(), undirected))
    sizes = (left.T @ cores @ right).diagonal(dim1=2, dim2=3)
    mean = sizes.mean(0)
    order = mean.square().sum(0).argsort(descending=True)
    sign = (mean * mean.abs()).sum(0).sign()[order]
    left, right, sizes = left[:, order], right[:, order], sizes[..., order]
    d = sizes.square().mean(1).sqrt()
    if undirected:
        d = d * sign
    else:
        left, sizes = left * sign, sizes * sign
    lower, upper = central_interval(d.T, level).unbind(1)
    turned = {"u": factors.u @ left, "u_draws": factors.u_draws @ left}
    turned |= {"v": factors.v @ right, "v_draws": factors.v_draws @ right}
    places = torch.linspace(0, len(d) - 1, len(factors.d_draws), device=d.device).long()
    return replace(
        factors, **turned, d=d.mean(0), d_lower=lower, d_upper=upper, d_draws=d[places]
    ), sizes
