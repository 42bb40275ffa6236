"""Drop, during warm-up, the components that a start from above has left under the noise edge.

The data cannot see them, so they die only by a slow random walk of d to zero, and meanwhile widen
every interval. This is no Markov move: it is part of choosing where the chain starts.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..model.model import Model
from ..model.state import State
from ..moves.theta import CellSummary
from ..numerics.random import Random
from .penalised_fit import with_likely_theta

# Each chain cuts at its own multiple of the edge, so that chains stay apart. A cut at the edge
# itself would take real components, which cannot be born again.
_CUT_RANGE = (0.7, 0.9)


def pruning_scans(warmup: int) -> tuple[int, ...]:
    """Late enough for real components to have grown, early enough to settle afterwards."""
    return (warmup * 2 // 5, warmup * 3 // 5) if warmup >= 50 else ()


def _information(state: State, model: Model, summary: CellSummary) -> Tensor:
    """[B, slots]: that of an average cell, or of the cells that a component lies on if it is more.

    A component that still lies on a network's hubs is small, yet clearly seen and growing.
    """
    rows, columns = summary.row_information, summary.column_information
    u, v = model.design.embed_left(state.u), model.design.embed_right(state.v)
    total = rows.sum(1, keepdim=True)
    own = ((u.square() @ rows[..., None]) * (v.square() @ columns[..., None]))[..., 0] / total
    return torch.maximum(own, total / (rows.shape[1] * columns.shape[1]))


def prune(state: State, model: Model, summary: CellSummary, lowest: int, rng: Random) -> State:
    """`lowest` is the least rank that the prior allows."""
    share = _CUT_RANGE[0] + (_CUT_RANGE[1] - _CUT_RANGE[0]) * rng.uniform(len(state.d), 1)
    cut = share * math.prod(model.shape) ** 0.25 * _information(state, model, summary).rsqrt()
    sizes = state.d.abs()
    place = sizes.argsort(dim=1, descending=True).argsort(dim=1)
    active = state.active & ((sizes > cut) | (place < lowest))
    if torch.equal(active, state.active):
        return state
    kept = active[..., None]
    state = replace(state, active=active, u=state.u * kept, v=state.v * kept, d=state.d * active)
    return with_likely_theta(state, model, rng)
