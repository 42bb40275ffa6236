"""Gibbs updates of the columns of U and V: u_j ~ vMF(phi d_j P Z v_j), P off the other columns."""

from dataclasses import replace

import torch
from torch import Tensor

from torchbsvd.engines.components.priors import Priors
from torchbsvd.engines.components.state import AnyState
from torchbsvd.engines.components.working import Working
from torchbsvd.numerics.random import Random
from torchbsvd.numerics.sphere import cosine_tries, draw_versine, length, project_off, tilt


def sweep_columns(
    state: AnyState, work: Working, priors: Priors, count: int, rng: Random
) -> AnyState:
    """Redraw the first `count` columns of U, then those of V."""
    m, n = work.shape
    count = min(count, state.slots)
    weight = (state.phi[:, None] * state.d[:, :count])[..., None]

    u, noise = work.left_noise(state.u, count, rng)
    pull = weight * work.times(state.v[:, :count], u.shape[2])
    if priors.u_concentration is not None:
        pull = pull + priors.u_concentration[:, :count]
    _sweep(u, pull, noise, state.active, m, rng)

    v = state.v.clone()
    pull = weight * work.transposed_times(u[:, :count])
    if priors.v_concentration is not None:
        pull = pull + priors.v_concentration[:, :count]
    _sweep(v, pull, rng.normal(*pull.shape), state.active, n, rng)
    return replace(state, u=work.compact(u, state.active), v=v)


def _sweep(
    frame: Tensor, pull: Tensor, noise: Tensor, active: Tensor, dimension: int, rng: Random
) -> None:
    """Redraw rows of `frame` in place, one for each row of `pull`."""
    count = pull.shape[1]
    free = (dimension + 1 - active.sum(-1)).to(frame.dtype)
    tries = cosine_tries(free[:, None].expand(count, -1, 1), rng)
    pairs = torch.stack([pull, noise], 2).unbind(1)
    used = active[:, :count, None].split(1, 1)
    for j in range(count):
        row = frame[:, j : j + 1]
        old = row.clone()
        row.zero_()
        mean, tangent = project_off(pairs[j], frame).split(1, 1)
        kappa = length(mean)
        versine, accepted = draw_versine(kappa, tries.at(j), signs=frame.shape[1] >= dimension)
        new, sound = tilt(mean / kappa, tangent, versine, frame)
        row.copy_(torch.where(accepted & sound & used[j], new, old))
