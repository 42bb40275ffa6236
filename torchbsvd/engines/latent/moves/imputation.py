"""Gaussian data with gaps or unequal replicates: redraw phi and the unseen part of theta."""

import math

import torch

from torchbsvd.engines.components.moves.hyperparameters import draw_phi
from torchbsvd.engines.latent.model import LatentState, Model, chain_sums
from torchbsvd.engines.latent.moves.theta import CellSummary
from torchbsvd.numerics.random import Random


def impute(state: LatentState, model: Model, rng: Random) -> tuple[LatentState, CellSummary]:
    """Draw phi with theta integrated out, then theta ~ N(w y + (1 - w) eta, (1 - w) / phi)."""
    predictor, theta = model.predictor(state), model.grid(state.theta)
    squares = torch.zeros_like(state.phi, dtype=torch.float64)
    for rows, y, w in model.blocks():
        eta = predictor.block(rows)
        squares += chain_sums(w * (y - eta).square())
        theta[:, :, rows] = torch.lerp(eta, y, w)
    squares = squares.to(state.phi.dtype)
    state = draw_phi(state, model.count, squares, model.priors, rng)
    sd = model.grid(state.phi.rsqrt())
    for rows, _, w in model.blocks():
        block = theta[:, :, rows]
        block.addcmul_(rng.normal(*block.shape).mul_(sd), (1 - w).sqrt())

    seen = model.w[:, None]
    summary = CellSummary(
        (model.count * (state.phi / (2 * math.pi)).log() - state.phi * squares) / 2
        + model.log_constant,
        (model.grid(state.phi)[..., 0] * seen.sum(3)).flatten(0, 1),
        (model.grid(state.phi)[..., 0] * seen.sum(2)).flatten(0, 1),
        torch.ones_like(state.phi),
    )
    return state, summary
