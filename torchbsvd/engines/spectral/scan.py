"""One scan of complete Gaussian data, in the basis of their singular vectors."""

import math

from torchbsvd.engines.components.moves.hyperparameters import draw_phi
from torchbsvd.engines.components.priors import Priors
from torchbsvd.engines.components.state import AnyState
from torchbsvd.engines.components.sweep import Plan, change_rank, update_components, update_triples
from torchbsvd.engines.components.working import Diagonal
from torchbsvd.engines.sampling.base import Tensors
from torchbsvd.numerics.random import Random


def diagonal_scan(
    state: AnyState, work: Diagonal, priors: Priors, plan: Plan, rng: Random
) -> tuple[AnyState, Tensors]:
    # The rank moves end with a draw of mu and psi.
    update = update_triples if plan.rank_steps else update_components
    state = plan.run(update)(state, work, priors, plan, rng)
    state, info = change_rank(state, work, priors, plan, rng)
    squares = work.residual_squares(state.u, state.d, state.v)
    cells = math.prod(work.shape)
    rank = state.active.sum(1, dtype=squares.dtype)
    state = draw_phi(state, cells, squares, priors, rng, fitted=rank * (sum(work.shape) - rank))
    info["log_likelihood"] = (cells * (state.phi / (2 * math.pi)).log() - state.phi * squares) / 2
    info["information"] = state.phi
    return state, info
