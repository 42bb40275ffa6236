"""Thin out, during warm-up, the components that a start from above has left under the noise edge.

The data cannot see them, so they come and go only by a slow random walk of d, and meanwhile widen
every interval. This is no Markov move: it is part of choosing where the chain starts.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchbsvd.engines.latent.model import LatentState, Model
from torchbsvd.engines.latent.moves.theta import CellSummary
from torchbsvd.engines.latent.penalised_fit import with_likely_theta
from torchbsvd.numerics.random import Random

# Each chain cuts at its own multiple of the edge, so that chains stay apart. A cut at the edge
# itself would take real components, which cannot be born again.
_CUT_RANGE = (0.7, 0.9)


def pruning_scans(warmup: int) -> tuple[int, ...]:
    """Late enough for real components to have grown, early enough to settle afterwards."""
    return (warmup * 2 // 5, warmup * 3 // 5) if warmup >= 50 else ()


def _information(state: LatentState, model: Model, summary: CellSummary) -> Tensor:
    """[B, slots]: that of an average cell, or of the cells that a component lies on if it is more.

    A component that still lies on a network's hubs is small, yet clearly seen and growing.
    """
    rows, columns = summary.row_information, summary.column_information
    u, v = model.design.embed_left(state.u), model.design.embed_right(state.v)
    total = rows.sum(1, keepdim=True)
    own = ((u.square() @ rows[..., None]) * (v.square() @ columns[..., None]))[..., 0] / total
    return torch.maximum(own, total / (rows.shape[1] * columns.shape[1]))


def _how_many_unseen(
    state: LatentState, unseen: Tensor, cut: Tensor, prior: Tensor, rng: Random
) -> Tensor:
    """[B, 1]: a draw of their number, as if they changed no likelihood. It cannot rise."""
    scale, mu = state.psi.sqrt()[:, None], state.mu[:, None]
    chance = torch.special.ndtr((cut - mu) * scale) - torch.special.ndtr((-cut - mu) * scale)
    count = torch.arange(state.slots + 1, device=cut.device)
    rank = (state.active & ~unseen).sum(1, keepdim=True) + count
    log_prior = prior.to(cut.device).log()[rank.clamp(max=len(prior) - 1)]
    log_weight = log_prior + (rank + 1.0).lgamma() - (count + 1.0).lgamma()
    log_weight = log_weight + count * chance.clamp(min=1e-30).log()
    possible = count <= unseen.sum(1, keepdim=True)
    return rng.choose(log_weight.masked_fill(~possible, -math.inf).softmax(1))


def prune(
    state: LatentState, model: Model, summary: CellSummary, rank_prior: Tensor, rng: Random
) -> LatentState:
    share = _CUT_RANGE[0] + (_CUT_RANGE[1] - _CUT_RANGE[0]) * rng.uniform(len(state.d), 1)
    cut = share * math.prod(model.shape) ** 0.25 * _information(state, model, summary).rsqrt()
    unseen = state.active & (state.d.abs() <= cut)
    staying = _how_many_unseen(state, unseen, cut.amax(1, keepdim=True), rank_prior, rng)
    # The largest stay, since they may be real and still growing.
    place = (state.d.abs() * unseen).argsort(dim=1, descending=True).argsort(dim=1)
    active = state.active & (~unseen | (place < staying))
    if torch.equal(active, state.active):
        return state
    kept = active[..., None]
    state = replace(state, active=active, u=state.u * kept, v=state.v * kept, d=state.d * active)
    return with_likely_theta(state, model, rng)
