"""Metropolis updates of every latent theta at once, for binary and count data."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

from torchbsvd.engines.latent.model import Block, LatentState, Model, chain_sums
from torchbsvd.families.theta import ThetaFamily
from torchbsvd.numerics.random import Random

# The logistic law closest to a standard normal has about this scale.
_LOGISTIC_SCALE = 0.58


class CellSummary(NamedTuple):
    """What a pass over the cells learns on its way. Information is that of y about eta."""

    log_likelihood: Tensor  # [B]
    row_information: Tensor  # [B, m]
    column_information: Tensor  # [B, n]
    acceptance: Tensor  # [B]


def draw_theta(
    state: LatentState, model: Model, laplace: bool, rng: Random
) -> tuple[LatentState, CellSummary]:
    family, phi, predictor = model.family, model.grid(state.phi), model.predictor(state)
    whole = model.grid(state.theta)
    log_likelihood, accepted = model.log_constant.double(), torch.zeros_like(state.phi)
    by_row, by_column = map(torch.zeros_like, (state.row_effects, state.column_effects))
    for block in model.blocks():
        rows, y, w = block
        eta, theta = predictor.block(rows), whole[:, :, rows]
        proposal, correction = propose_theta(theta, eta, phi, family, block, laplace, rng)
        before, after = family.log_kernel(theta, y, w), family.log_kernel(proposal, y, w)
        # Blending by a 0/1 weight is several times faster than `where` on a CPU.
        moved = rng.accept((after - before).add_(correction)).to(theta.dtype)
        theta.lerp_(proposal, moved)
        log_likelihood = log_likelihood + chain_sums(torch.lerp(before, after.nan_to_num_(), moved))
        accepted += moved.sum((2, 3)).flatten()
        information = information_about_eta(family, theta, w, phi)
        by_row[:, rows] = information.sum(2)
        by_column += information.sum(1)
    share = accepted / (whole.shape[2] * whole.shape[3])
    summary = CellSummary(log_likelihood.to(share.dtype), by_row, by_column, share)
    return state, summary


def propose_theta(
    theta: Tensor,
    eta: Tensor,
    phi: Tensor,
    family: ThetaFamily,
    block: Block,
    laplace: bool,
    rng: Random,
) -> tuple[Tensor, Tensor | float]:
    """From the prior N(eta, 1 / phi), as the paper does, or from a Laplace fit.

    Also returns what the log acceptance ratio needs besides the likelihood. It overwrites eta.
    """
    if laplace:
        return _laplace_proposal(theta, eta, phi, family, block, rng)
    return eta.addcmul_(rng.normal(*eta.shape), phi.rsqrt()), 0.0


def information_about_eta(family: ThetaFamily, theta: Tensor, w: Tensor, phi: Tensor) -> Tensor:
    """[B, rows, columns]."""
    information = family.information(theta, w)
    return information.div_(information + phi).mul_(phi).flatten(0, 1)


def _laplace_proposal(
    theta: Tensor, eta: Tensor, phi: Tensor, family: ThetaFamily, block: Block, rng: Random
) -> tuple[Tensor, Tensor]:
    """A logistic draw around the mode, and its log ratio of prior and proposal densities."""
    mode = family.mode(eta, phi, block.y, block.w)
    scale = _LOGISTIC_SCALE * (family.information(mode, block.w) + phi).rsqrt()
    step = rng.uniform(*eta.shape).logit(torch.finfo(eta.dtype).eps / 2)
    proposal = torch.addcmul(mode, scale, step)

    def log_prior_over_proposal(value: Tensor, standard: Tensor) -> Tensor:
        return 2 * softplus(standard, threshold=30) - standard - phi / 2 * (value - eta).square()

    back = log_prior_over_proposal(theta, (theta - mode) / scale)
    return proposal, log_prior_over_proposal(proposal, step) - back
