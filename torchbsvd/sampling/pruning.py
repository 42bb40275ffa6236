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
from ..numerics.random import Random
from .penalised_fit import with_likely_theta

# Each chain cuts at its own multiple of the edge, so that chains stay apart. A cut at the edge
# itself would take real components, which cannot be born again.
_CUT_RANGE = (0.7, 0.9)


def pruning_scans(warmup: int) -> tuple[int, ...]:
    """Late enough for real components to have grown, early enough to settle afterwards."""
    return (warmup * 2 // 5, warmup * 3 // 5) if warmup >= 50 else ()


def prune(state: State, model: Model, information: Tensor, lowest: int, rng: Random) -> State:
    """`information` [B] is that of one cell, and `lowest` the least rank that the prior allows."""
    share = _CUT_RANGE[0] + (_CUT_RANGE[1] - _CUT_RANGE[0]) * rng.uniform(len(information))
    cut = share * math.prod(model.shape) ** 0.25 * information.rsqrt()
    sizes = state.d.abs()
    place = sizes.argsort(dim=1, descending=True).argsort(dim=1)
    active = state.active & ((sizes > cut[:, None]) | (place < lowest))
    if torch.equal(active, state.active):
        return state
    kept = active[..., None]
    state = replace(state, active=active, u=state.u * kept, v=state.v * kept, d=state.d * active)
    return with_likely_theta(state, model, rng)
