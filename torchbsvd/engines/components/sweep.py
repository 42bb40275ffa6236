"""The moves of U, D, V and the rank in their order, given a Gaussian working matrix."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbsvd.engines.base import Tensors
from torchbsvd.engines.compiler import Move, eager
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
from torchbsvd.numerics.random import Random


@dataclass(frozen=True)
class Plan:
    """How much of each move a scan makes. After warm-up none of it depends on the state."""

    columns: int  # swept on each side, chosen at random
    rank_steps: int
    grow: bool = True  # each rank step adds a slot; if false, the state has them all already
    series: bool = False
    run: Callable[[Move], Move] = eager  # or a compiler


def update_components(
    state: AnyState, work: Working, priors: Priors, columns: int, rng: Random
) -> AnyState:
    if priors.exchangeable:
        state = sweep_columns(shuffle(state, rng), work, priors, columns, rng)
        state = flip_signs(draw_sizes(rotate_pairs(state, work, rng), work, rng), priors, rng)
    else:
        state = draw_sizes(sweep_columns(state, work, priors, columns, rng), work, rng)
        state = relabel(state, priors, rng)
    return draw_mu_and_psi(state, priors, rng)


def change_rank(
    state: AnyState, work: Working, priors: Priors, plan: Plan, rng: Random
) -> tuple[AnyState, Tensors]:
    if plan.rank_steps == 0:
        return state, {}
    most = min(state.slots + (plan.rank_steps if plan.grow else 0), priors.max_rank)
    u, noise = work.left_noise(state.u, plan.rank_steps, rng)
    u, v = (pad(frame, (0, 0, 0, most - state.slots)) for frame in (u, state.v))
    changes, skips = torch.zeros_like(state.phi), torch.zeros_like(state.phi)
    dying = rng.uniform(len(u), 1) < 0.5
    for fresh in noise.transpose(0, 1).contiguous()[:, :, None]:  # [B, 1, m] for each step
        # A birth takes the first free slot, so later ones need not be paid for yet.
        slots = min(state.slots + 1, most)
        active, d = (pad(x, (0, slots - state.slots)) for x in (state.active, state.d))
        state = replace(state, active=active, d=d, u=u[:, :slots], v=v[:, :slots])
        if plan.series:
            state, changed, skipped = series_step(state, work, priors, fresh, rng)
            state = draw_mu_and_psi(state, priors, rng)
            skips += skipped
        else:
            state, changed = plan.run(_jump_and_redraw)(state, work, priors, dying, fresh, rng)
            # Keeping on in one direction until a refusal spreads faster than a random walk.
            dying = torch.where(changed, dying, ~dying)
        changes += changed.flatten()
    info = {"rank_acceptance": changes / plan.rank_steps}
    if plan.series:
        info["series_skips"] = skips
    return replace(state, u=work.compact(state.u, state.active)), info


def _jump_and_redraw(
    state: AnyState, work: Working, priors: Priors, dying: Tensor, left_noise: Tensor, rng: Random
) -> tuple[AnyState, Tensor]:
    state, changed = jump(state, work, priors, dying, left_noise, rng)
    return draw_mu_and_psi(state, priors, rng), changed
