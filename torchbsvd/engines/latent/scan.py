"""One scan through the latent theta: the list of moves."""

import math
from dataclasses import dataclass, replace

from torchbsvd.engines.components.moves.shuffle import shuffle
from torchbsvd.engines.components.sweep import Plan, change_rank, update_components
from torchbsvd.engines.components.working import Dense, in_eigenbasis, with_flat_spectrum
from torchbsvd.engines.latent.model import LatentState, Model
from torchbsvd.engines.latent.moves.coefficients import draw_coefficients
from torchbsvd.engines.latent.moves.hamiltonian import Tuning, hamiltonian
from torchbsvd.engines.latent.moves.hamiltonian_target import Target
from torchbsvd.engines.latent.moves.imputation import impute
from torchbsvd.engines.latent.moves.overdispersion import draw_overdispersion
from torchbsvd.engines.latent.moves.reciprocal_pairs import draw_coupling, draw_paired_theta
from torchbsvd.engines.latent.moves.theta import CellSummary, draw_theta
from torchbsvd.engines.sampling.base import Tensors
from torchbsvd.numerics.random import Random


@dataclass(frozen=True)
class LatentPlan(Plan):
    leapfrog_steps: int = 0
    laplace: bool = False
    eigenbasis: bool = True  # for the jumps; false spares the decomposition


def dense_scan(
    state: LatentState, model: Model, plan: LatentPlan, tuning: Tuning, rng: Random
) -> tuple[LatentState, Tensors, CellSummary]:
    """Only a refresh of the spectrum waits for the device."""
    if model.family.conjugate:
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
    state: LatentState, model: Model, plan: LatentPlan, tuning: Tuning, rng: Random
) -> tuple[LatentState, Tensors, CellSummary]:
    info = {}
    if plan.leapfrog_steps:
        state, info["hamiltonian_acceptance"] = hamiltonian(
            shuffle(state, rng), model, tuning, plan.leapfrog_steps, rng, plan.run(Target.gradient)
        )
    if not model.priors.noise.fixed:
        state = draw_overdispersion(state, model, rng)
    if model.tiles:
        state = plan.run(draw_coupling)(state, model, rng)
    draw = draw_paired_theta if model.tiles else draw_theta
    state, summary = plan.run(draw)(state, model, plan.laplace, rng)
    return state, info | {"theta_acceptance": summary.acceptance}, summary


def _update_given_theta(
    state: LatentState, model: Model, plan: LatentPlan, rng: Random
) -> tuple[LatentState, Tensors]:
    state, info = _update_low_rank_part(state, model, plan, rng)
    return plan.run(draw_coefficients)(state, model, rng), info


def _update_low_rank_part(
    state: LatentState, model: Model, plan: LatentPlan, rng: Random
) -> tuple[LatentState, Tensors]:
    design, priors = model.design, model.priors
    z = state.theta
    if state.beta.shape[1]:
        linear = design.predictor(*state.linear)
        z = design.interior(linear.block().flatten(0, 1).neg_().add_(z), overwrite=True)
    state = plan.run(update_components)(state, Dense(z), priors, plan, rng)
    if plan.rank_steps == 0 or plan.series:
        return change_rank(state, Dense(z), priors, plan, rng)
    if not plan.eigenbasis:
        return change_rank(state, with_flat_spectrum(z), priors, plan, rng)
    work, basis = in_eigenbasis(z)
    state, info = change_rank(replace(state, v=state.v @ basis), work, priors, plan, rng)
    return replace(state, v=state.v @ basis.mT), info
