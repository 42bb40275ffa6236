"""Gibbs updates of the coefficients, the effects and the effects' precisions, given theta."""

from dataclasses import replace

import torch

from torchbsvd.engines.latent.model import LatentState, Model
from torchbsvd.engines.linear.regression import conditional
from torchbsvd.numerics.random import Random


def draw_coefficients(state: LatentState, model: Model, rng: Random) -> LatentState:
    design, prior = model.design, model.priors.effects
    if state.beta.shape[1] == 0:
        return state
    predictor, theta = model.predictor(state), model.grid(state.theta)
    linear = design.predictor(*state.linear)
    sums = linear.zero_gradient()
    for rows, _, _ in model.blocks():
        linear.add_gradient(sums, theta[:, :, rows] - predictor.block(rows), rows)
    residuals, precisions = design.linear_gradient(sums), (state.phi, state.effect_precision)
    beta, a, b = conditional(design, state.linear, residuals, *precisions, rng)
    state = replace(state, beta=beta, row_effects=a, column_effects=b)
    if prior.fixed:
        return state
    drawn = []
    for effects, present in ((a, design.has_row_effects), (b, design.has_column_effects)):
        shape, rate = prior.posterior(present * effects.shape[1], effects.square().sum(1))
        drawn.append(rng.gamma(shape) / rate)
    return replace(state, effect_precision=torch.stack(drawn, 1))
