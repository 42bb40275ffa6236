"""Under a vMF prior, move between the signs and orders that the likelihood cannot tell apart."""

from dataclasses import replace

import torch
from torch import Tensor

from torchbsvd.engines.components.priors import Priors
from torchbsvd.engines.components.state import AnyState, State
from torchbsvd.numerics.random import Random


def relabel(state: AnyState, priors: Priors, rng: Random) -> AnyState:
    """Propose to swap two components, with their signs summed out, and then redraw all signs."""
    batch, slots = state.d.shape
    order = torch.arange(slots, device=state.d.device).expand(batch, -1)
    pair = rng.choose(state.active.to(state.d.dtype), 2)
    swapped = order.scatter(1, pair[:, :1], pair[:, 1:]).scatter(1, pair[:, 1:], pair[:, :1])
    before = _sign_weights(state, priors).logsumexp(-1).sum(1)
    after = _sign_weights(state.reorder(swapped), priors).logsumexp(-1).sum(1)
    state = state.reorder(torch.where(rng.accept(after - before)[:, None], swapped, order))

    choice = rng.choose(_sign_weights(state, priors).softmax(-1))
    left, right = 1 - 2 * (choice // 2), 1 - 2 * (choice % 2)
    return replace(state, u=state.u * left, v=state.v * right, d=state.d * (left * right)[..., 0])


def _sign_weights(state: State, priors: Priors) -> Tensor:
    """Log prior [B, slots, 4] of keeping both signs, flipping v, flipping u, and flipping both."""
    sides = (priors.u_concentration, state.u), (priors.v_concentration, state.v)
    left, right = (state.d * 0 if f is None else torch.linalg.vecdot(f, x) for f, x in sides)
    size = (state.psi * state.mu)[:, None] * state.d
    weights = [left + right + size, left - right - size, right - left - size, size - left - right]
    return torch.stack(weights, -1)
