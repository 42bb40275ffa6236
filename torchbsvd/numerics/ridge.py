"""An exact draw along the ridge on which factors trade against the columns' own slopes.

The rows' factors gain H'x and the slopes lose H q, so eta stays as it was. Both have normal priors,
which makes H [covariates, slots] normal.
"""

import torch
from torch import Tensor

from torchbsvd.numerics.random import Random
from torchbsvd.numerics.stiefel import identity

_MOST_AT_ONCE = 256  # entries of H


def draw_shift(
    of_rows: Tensor, pull: Tensor, products: Tensor, precision: Tensor, rng: Random
) -> Tensor:
    """H' [B, S, C], in float64.

    `of_rows` [B, S, C, C] is the precision that the rows' prior gives each slot's part, and `pull`
    [B, S, C] the gradient of both priors at 0. The slopes' prior adds `products` [B, S, S], of the
    columns' factors, times its `precision` [B, C].
    """
    batch, slots, count = pull.shape
    of_rows, pull, products, precision = (x.double() for x in (of_rows, pull, products, precision))
    step = max(1, _MOST_AT_ONCE // count)
    found = []
    for start in range(0, slots, step):
        part = slice(start, start + step)
        own = of_rows[:, part]
        whole = torch.einsum("bkl,bcd->bkcld", products[:, part, part], precision.diag_embed())
        whole += torch.einsum("kl,bkcd->bkcld", identity(own.shape[1], own), own)
        root = torch.linalg.cholesky_ex(whole.flatten(3).flatten(1, 2)).L
        white = torch.linalg.solve_triangular(
            root, pull[:, part].reshape(batch, -1, 1), upper=False
        )
        noisy = white + rng.normal(*white.shape)
        found.append(
            torch.linalg.solve_triangular(root.mT, noisy, upper=True).view(batch, -1, count)
        )
        pull = pull - products[:, :, part] @ found[-1] * precision[:, None]
    return torch.cat(found, 1)
