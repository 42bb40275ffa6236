"""Gibbs updates of the coefficients, the effects and the effects' precisions, given theta."""

from dataclasses import replace

import torch

from ..model.model import Model
from ..model.regression import conditional
from ..model.state import State
from ..numerics.random import Random


def draw_coefficients(state: State, model: Model, rng: Random) -> State:
    design, prior = model.design, model.priors.effects
    if state.beta.shape[1] == 0:
        return state
    predictor, theta = model.predictor(state), model.grid(state.theta)
    linear = design.predictor(state.beta, state.row_effects, state.column_effects)
    sums = linear.zero_gradient()
    for rows, _, _ in model.blocks():
        linear.add_gradient(sums, theta[:, :, rows] - predictor.block(rows), rows)
    beta, a, b = conditional(
        design,
        (state.beta, state.row_effects, state.column_effects),
        design.linear_gradient(sums),
        state.phi,
        state.effect_precision,
        lambda like: rng.normal(*like.shape),
    )
    state = replace(state, beta=beta, row_effects=a, column_effects=b)
    if prior.fixed:
        return state
    precisions = []
    for effects, present in ((a, design.has_row_effects), (b, design.has_column_effects)):
        shape, rate = prior.posterior(present * effects.shape[1], effects.square().sum(1))
        precisions.append(rng.gamma(shape) / rate)
    return replace(state, effect_precision=torch.stack(precisions, 1))
