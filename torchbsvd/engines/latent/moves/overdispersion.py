"""The Gibbs update of phi for binary and count data, given theta - eta."""

import torch

from torchbsvd.engines.components.moves.hyperparameters import draw_phi
from torchbsvd.engines.latent.model import LatentState, Model, chain_sums
from torchbsvd.numerics.random import Random


def draw_overdispersion(state: LatentState, model: Model, rng: Random) -> LatentState:
    predictor, theta = model.predictor(state), model.grid(state.theta)
    squares = torch.zeros_like(state.phi)
    for rows, _, _ in model.blocks():
        squares += chain_sums((theta[:, :, rows] - predictor.block(rows)).square())
    return draw_phi(state, theta.shape[2] * theta.shape[3], squares, model.priors, rng)
