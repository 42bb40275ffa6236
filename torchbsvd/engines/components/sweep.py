"""The moves of U, D, V and the rank in their order, given a Gaussian working matrix."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch.nn.functional import pad

from torchbsvd.engines.components.moves.columns import sweep_columns
from torchbsvd.engines.components.moves.hyperparameters import draw_mu_and_psi
from torchbsvd.engines.components.moves.jump import jump
from torchbsvd.engines.components.moves.relabel import relabel
from torchbsvd.engines.components.moves.rotations import rotate_pairs
from torchbsvd.engines.components.moves.series_step import series_step
from torchbsvd.engines.components.moves.shuffle import shuffle
from torchbsvd.engines.components.moves.sizes import draw_sizes, flip_signs
from torchbsvd.engines.components.priors import Priors
from torchbsvd.engines.components.state import AnyState
from torchbsvd.engines.components.working import Working
from torchbsvd.engines.sampling.base import Tensors
from torchbsvd.engines.sampling.compiler import Move, eager
from torchbsvd.numerics.random import Random


@dataclass(frozen=True)
class Plan:
    """How much of each move a scan makes. After warm-up none of it depends on the state."""

    columns: int  # swept on each side, chosen at random
    rank_steps: int
    grow: bool = True  # each rank step adds a slot; if false, the state has them all already
    series: bool = False
    rotates: bool = True
    redraws_between: bool = True  # mu and psi after each jump, and not only after the last
    run: Callable[[Move], Move] = eager  # or a compiler


def update_components(
    state: AnyState, work: Working, priors: Priors, plan: Plan, rng: Random
) -> AnyState:
    return draw_mu_and_psi(update_triples(state, work, priors, plan, rng), priors, rng)


def update_triples(
    state: AnyState, work: Working, priors: Priors, plan: Plan, rng: Random
) -> AnyState:
    if not priors.exchangeable:
        state = sweep_columns(state, work, priors, plan.columns, rng)
        return relabel(draw_sizes(state, work, priors, rng), priors, rng)
    state = sweep_columns(shuffle(state, rng), work, priors, plan.columns, rng)
    if plan.rotates:
        state = rotate_pairs(state, work, rng)
    return flip_signs(draw_sizes(state, work, priors, rng), priors, rng)


def change_rank(
    state: AnyState, work: Working, priors: Priors, plan: Plan, rng: Random
) -> tuple[AnyState, Tensors]:
    if plan.rank_steps == 0:
        return state, {}
    most = min(state.slots + (plan.rank_steps if plan.grow else 0), priors.max_rank)
    u, noise = work.left_noise(state.u, plan.rank_steps, rng)
    u, v = (pad(frame, (0, 0, 0, most - state.slots)) for frame in (u, state.v))
    changes, skips = torch.zeros_like(state.phi), torch.zeros_like(state.phi)
    dying = state.direction(rng)
    for step, fresh in enumerate(noise.transpose(0, 1).contiguous()[:, :, None], 1):
        # A birth takes the first free slot, so later ones need not be paid for yet.
        slots = min(state.slots + 1, most)
        if slots > state.slots:
            state = replace(state, active=pad(state.active, (0, 1)), d=pad(state.d, (0, 1)))
        state = replace(state, u=u[:, :slots], v=v[:, :slots])
        if plan.series:
            state, changed, skipped = series_step(state, work, priors, fresh, rng)
            skips += skipped
        else:
            state, changed = plan.run(jump)(state, work, priors, dying, fresh, rng)
            # Keeping on in one direction until a refusal spreads faster than a random walk.
            dying = dying == changed
        if plan.series or plan.redraws_between or step == plan.rank_steps:
            state = plan.run(draw_mu_and_psi)(state, priors, rng)
        changes += changed.flatten()
    info = {"rank_acceptance": changes / plan.rank_steps}
    if plan.series:
        info["series_skips"] = skips
    return replace(state, u=work.compact(state.u, state.active)).heading(dying), info
