"""One scan: the list of moves, as a function from a state to the next one and its statistics."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..model.model import Model
from ..model.priors import Priors
from ..model.state import State
from ..model.working import Dense, Working, in_eigenbasis, with_flat_spectrum
from ..moves.coefficients import draw_coefficients
from ..moves.columns import sweep_columns
from ..moves.hamiltonian import Tuning, hamiltonian
from ..moves.hamiltonian_target import Target
from ..moves.hyperparameters import draw_mu_and_psi, draw_phi
from ..moves.imputation import impute
from ..moves.jump import jump
from ..moves.overdispersion import draw_overdispersion
from ..moves.pairs import draw_coupling, draw_paired_theta
from ..moves.relabel import relabel
from ..moves.rotations import rotate_pairs
from ..moves.series import series_step
from ..moves.shuffle import shuffle
from ..moves.sizes import draw_sizes, flip_signs
from ..moves.theta import CellSummary, draw_theta
from ..numerics.random import Random

Info = dict[str, Tensor]
Move = Callable[..., Any]


def eager(move: Move) -> Move:
    return move


@dataclass(frozen=True)
class Plan:
    """How much of each move a scan makes. After warm-up none of it depends on the state."""

    columns: int  # swept on each side, chosen at random
    rank_steps: int
    grow: bool = True  # each rank step adds a slot; if false, the state has them all already
    series: bool = False
    leapfrog_steps: int = 0
    laplace: bool = False
    eigenbasis: bool = True  # for jumps on a dense matrix; false spares the decomposition
    run: Callable[[Move], Move] = eager  # or a compiler


def diagonal_scan(state: State, model: Model, plan: Plan, rng: Random) -> tuple[State, Info]:
    """A scan for complete Gaussian data."""
    work, priors = model.diagonal, model.priors
    assert work is not None
    state = plan.run(_update_components)(state, work, priors, plan.columns, rng)
    state, info = _change_rank(state, work, priors, plan, rng)
    squares = work.residual_squares(state.u, state.d, state.v)
    cells = math.prod(work.shape)
    rank = state.active.sum(1, dtype=squares.dtype)
    state = draw_phi(state, cells, squares, priors, rng, fitted=rank * (sum(work.shape) - rank))
    info["log_likelihood"] = (cells * (state.phi / (2 * math.pi)).log() - state.phi * squares) / 2
    info["information"] = state.phi
    return state, info


def dense_scan(
    state: State, model: Model, plan: Plan, tuning: Tuning, rng: Random
) -> tuple[State, Info, CellSummary]:
    """A scan through the latent theta. Only a refresh of the spectrum waits for the device."""
    assert model.cells is not None
    if model.cells.family is None:
        state, info = _update_given_theta(state, model, plan, rng)
        state, summary = plan.run(impute)(state, model, rng)
    else:
        # The costly moves come first, before births have added slots.
        state, info, summary = _update_with_theta(state, model, plan, tuning, rng)
        state, more = _update_given_theta(state, model, plan, rng)
        info |= more
    info["log_likelihood"] = summary.log_likelihood
    info["information"] = summary.row_information.sum(1) / math.prod(state.theta.shape[1:])
    return state, info, summary


def _update_with_theta(
    state: State, model: Model, plan: Plan, tuning: Tuning, rng: Random
) -> tuple[State, Info, CellSummary]:
    info = {}
    if plan.leapfrog_steps:
        state, info["hamiltonian_acceptance"] = hamiltonian(
            shuffle(state, rng), model, tuning, plan.leapfrog_steps, rng, plan.run(Target.gradient)
        )
    if not model.priors.noise.fixed:
        state = draw_overdispersion(state, model, rng)
    assert model.cells is not None
    if model.cells.tiles:
        state = plan.run(draw_coupling)(state, model, rng)
    draw = draw_paired_theta if model.cells.tiles else draw_theta
    state, summary = plan.run(draw)(state, model, plan.laplace, rng)
    return state, info | {"theta_acceptance": summary.acceptance}, summary


def _update_given_theta(state: State, model: Model, plan: Plan, rng: Random) -> tuple[State, Info]:
    state, info = _update_low_rank_part(state, model, plan, rng)
    return plan.run(draw_coefficients)(state, model, rng), info


def _update_low_rank_part(
    state: State, model: Model, plan: Plan, rng: Random
) -> tuple[State, Info]:
    design, priors = model.design, model.priors
    z = state.theta
    if state.beta.shape[1]:
        linear = design.predictor(state.beta, state.row_effects, state.column_effects)
        z = design.interior(linear.block().flatten(0, 1).neg_().add_(z), overwrite=True)
    state = plan.run(_update_components)(state, Dense(z), priors, plan.columns, rng)
    if plan.rank_steps == 0 or plan.series:
        return _change_rank(state, Dense(z), priors, plan, rng)
    if not plan.eigenbasis:
        return _change_rank(state, with_flat_spectrum(z), priors, plan, rng)
    work, basis = in_eigenbasis(z)
    state, info = _change_rank(replace(state, v=state.v @ basis), work, priors, plan, rng)
    return replace(state, v=state.v @ basis.mT), info


def _update_components(
    state: State, work: Working, priors: Priors, columns: int, rng: Random
) -> State:
    if priors.exchangeable:
        state = sweep_columns(shuffle(state, rng), work, priors, columns, rng)
        state = flip_signs(draw_sizes(rotate_pairs(state, work, rng), work, rng), priors, rng)
    else:
        state = draw_sizes(sweep_columns(state, work, priors, columns, rng), work, rng)
        state = relabel(state, priors, rng)
    return draw_mu_and_psi(state, priors, rng)


def _change_rank(
    state: State, work: Working, priors: Priors, plan: Plan, rng: Random
) -> tuple[State, Info]:
    if plan.rank_steps == 0:
        return state, {}
    most = min(state.slots + plan.rank_steps * plan.grow, priors.max_rank)
    u, noise = work.left_noise(state.u, plan.rank_steps, rng)
    u, v = (pad(frame, (0, 0, 0, most - state.slots)) for frame in (u, state.v))
    changes, skips = torch.zeros_like(state.phi), torch.zeros_like(state.phi)
    dying = rng.uniform(len(u), 1) < 0.5
    for row in noise.transpose(0, 1).contiguous()[:, :, None]:
        # A birth takes the first free slot, so later ones need not be paid for yet.
        slots = min(state.slots + 1, most)
        active, d = (pad(x, (0, slots - state.slots)) for x in (state.active, state.d))
        state = replace(state, active=active, d=d, u=u[:, :slots], v=v[:, :slots])
        if plan.series:
            state, changed, skipped = series_step(state, work, priors, row, rng)
            state, skips = draw_mu_and_psi(state, priors, rng), skips + skipped
        else:
            state, changed = plan.run(_jump_and_redraw)(state, work, priors, dying, row, rng)
            # Keeping on in one direction until a refusal spreads faster than a random walk.
            dying, changed = dying == changed, changed[:, 0]
        changes += changed
    info = {"rank_acceptance": changes / plan.rank_steps}
    if plan.series:
        info["series_skips"] = skips
    return replace(state, u=work.compact(state.u, state.active)), info


def _jump_and_redraw(
    state: State, work: Working, priors: Priors, dying: Tensor, left_noise: Tensor, rng: Random
) -> tuple[State, Tensor]:
    state, changed = jump(state, work, priors, dying, left_noise, rng)
    return draw_mu_and_psi(state, priors, rng), changed
