"""The Gibbs update of phi for binary and count data, given theta - eta."""

import torch

from ..model.model import Model, chain_sums
from ..model.state import State
from ..numerics.random import Random
from .hyperparameters import draw_phi


def draw_overdispersion(state: State, model: Model, rng: Random) -> State:
    predictor, theta = model.predictor(state), model.grid(state.theta)
    squares = torch.zeros_like(state.phi)
    for rows, _, _ in model.blocks():
        squares += chain_sums((theta[:, :, rows] - predictor.block(rows)).square())
    return draw_phi(state, theta.shape[2] * theta.shape[3], squares, model.priors, rng)
