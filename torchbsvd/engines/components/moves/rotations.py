"""Turn pairs of components in their own planes, which column updates barely do."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchbsvd.engines.components.state import AnyState
from torchbsvd.engines.components.working import Working
from torchbsvd.numerics.random import Random
from torchbsvd.numerics.sphere import cosine_tries, draw_versine


def rotate_pairs(state: AnyState, work: Working, rng: Random) -> AnyState:
    """Gibbs update of the angles alpha of U and beta of V in slots (0, 1), (2, 3) and so on.

    With G = U'ZV, alpha - beta and alpha + beta are independent von Mises variables.
    """
    pairs = state.slots // 2
    if pairs == 0:
        return state
    left = work.transposed_times(state.u[:, : 2 * pairs]).unflatten(1, (pairs, 2))
    right = state.v[:, : 2 * pairs].unflatten(1, (pairs, 2))
    g_ii, g_jj = torch.linalg.vecdot(left, right).unbind(-1)
    g_ij, g_ji = torch.linalg.vecdot(left, right.flip(2)).unbind(-1)
    d_i, d_j = state.d[:, : 2 * pairs].unflatten(1, (pairs, 2)).unbind(-1)
    weight = state.phi[:, None] / 2 * torch.stack([d_i + d_j, d_i - d_j])
    x = weight * torch.stack([g_ii + g_jj, g_ii - g_jj])
    y = weight * torch.stack([g_ji - g_ij, g_ji + g_ij])

    tries = cosine_tries(torch.full_like(x, 2), rng)
    versine, accepted = draw_versine(torch.hypot(x, y)[..., None], tries, signs=False)
    coins = rng.uniform(3, *d_i.shape) - 0.5
    offset = torch.copysign(2 * (versine[..., 0] / 2).sqrt().asin(), coins[:2])
    difference, total = ((torch.atan2(y, x) + offset) * accepted[..., 0]).unbind(0)
    # Halving the angles leaves a choice of pi in both.
    angles = torch.stack([total + difference, total - difference]) / 2
    angles = angles + math.pi * (coins[2] > 0).to(angles.dtype)
    alpha, beta = (angles * state.active[:, 1 : 2 * pairs : 2]).unbind(0)
    return replace(state, u=_turn(state.u, alpha), v=_turn(state.v, beta))


def _turn(frame: Tensor, angle: Tensor) -> Tensor:
    paired = 2 * angle.shape[1]
    pairs, sine = frame[:, :paired].unflatten(1, (-1, 2)), angle.sin()
    turned = pairs.flip(2).mul_(torch.stack([sine, -sine], 2)[..., None])
    turned = turned.addcmul_(pairs, angle.cos()[..., None, None]).flatten(1, 2)
    return turned if paired == frame.shape[1] else torch.cat([turned, frame[:, paired:]], 1)
