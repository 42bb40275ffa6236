"""A start from above the rank for binary and count data: a ridge-penalised factorisation.

A strong component is far easier to keep than to be born, so chains start with too many.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchbsvd.engines.latent import rules
from torchbsvd.engines.latent.model import LatentState, Model, chain_sums
from torchbsvd.engines.latent.variational_fit import variational_fit
from torchbsvd.numerics.adam import Adam
from torchbsvd.numerics.random import Random
from torchbsvd.numerics.stiefel import orthonormalise, singular_triples

_ITERATIONS = 100
_MOST_COMPONENTS = 48
# Each chain's penalty, as a multiple of the noise edge. Lower keeps more components.
_PENALTY_RANGE = (0.9, 1.1)


def penalised_fit(
    state: LatentState, model: Model, lowest: Tensor, highest: Tensor, rng: Random
) -> LatentState:
    design, family, (m, n) = model.design, model.family, model.shape
    batch = len(state.phi)
    usual = min(int(highest.max()), _MOST_COMPONENTS, math.ceil(1.5 * n**0.5))
    slots = max(1, int(lowest.max()), usual)
    allowed = torch.arange(slots, device=rng.device) < highest[:, None]
    phi = state.phi if model.priors.noise.fixed else (0.3 * rng.normal(batch)).exp() * 2
    state = _with_marginal_effects(replace(state, phi=phi), model)
    share = _PENALTY_RANGE[0] + (_PENALTY_RANGE[1] - _PENALTY_RANGE[0]) * rng.uniform(batch)

    left, right = (0.05 * rng.normal(batch, slots, size) * allowed[..., None] for size in (m, n))
    optimiser = Adam([left, right, *state.linear])
    for iteration in range(_ITERATIONS):
        u, v = design.embed_left(left), design.embed_right(right)
        predictor = design.predictor(*state.linear, u, allowed.to(phi.dtype), v)
        sums, squares = predictor.zero_gradient(), torch.zeros_like(phi)
        for rows, y, w in model.blocks():
            eta = predictor.block(rows)
            # The slope with theta profiled out, which stays bounded even for huge counts.
            slope = (family.mode(eta, model.grid(phi), y, w) - eta).mul_(model.grid(phi))
            predictor.add_gradient(sums, slope, rows)
            squares += chain_sums(slope.square_())
        penalty = (share * (squares / (m * n)).sqrt() * (m**0.5 + n**0.5))[:, None, None]
        beta, a, b = design.linear_gradient(sums)
        first = design.outer + 2
        slopes = [
            design.restrict_left(sums.left[:, first:]) - penalty * left,
            design.restrict_right(sums.right[:, first:]) - penalty * right,
            beta - design.prior_precision.to(phi.dtype) * state.beta,
            (a - state.row_effects / 2) * design.has_row_effects,
            (b - state.column_effects / 2) * design.has_column_effects,
        ]
        optimiser.ascend(slopes, 0.1 * (1.02 - iteration / _ITERATIONS))

    # The approximation needs a known phi, and learns the scales that a fixed prior would set.
    large = m * n > rules.VARIATIONAL_START_ABOVE_CELLS
    if large and model.priors.noise.fixed and not model.priors.spread.fixed:
        state, (left, right) = variational_fit(state, model, (left, right), lowest, highest, rng)
    return with_likely_theta(_with_components(state, left, right, lowest, highest, rng), model, rng)


def with_likely_theta(state: LatentState, model: Model, rng: Random) -> LatentState:
    """Draw theta from the Laplace approximation of its conditional."""
    family, phi = model.family, state.phi
    predictor = model.predictor(state)
    theta = model.grid(phi.new_empty(len(phi), *model.y.shape[1:]))
    for rows, y, w in model.blocks():
        mode = family.mode(predictor.block(rows), model.grid(phi), y, w)
        sd = (family.information(mode, w) + model.grid(phi)).rsqrt()
        theta[:, :, rows] = mode.addcmul_(sd, rng.normal(*mode.shape))
    return replace(state, theta=theta.flatten(0, 1))


def _with_marginal_effects(state: LatentState, model: Model) -> LatentState:
    """The intercept and effects that the row and column totals suggest."""
    link, y, w = model.family.link, model.y, model.w
    whole = link(y.sum((1, 2)), w.sum((1, 2)))[:, None]
    rows, columns = ((link(y.sum(k), w.sum(k)) - whole) * (w.sum(k) > 0) for k in (2, 1))
    rows, columns = rows * model.design.has_row_effects, columns * model.design.has_column_effects
    row_mean, column_mean = rows.mean(1, keepdim=True), columns.mean(1, keepdim=True)
    # Averaged on the link scale, where one huge count cannot dominate.
    both = model.design.has_row_effects and model.design.has_column_effects
    intercept = whole + (row_mean + column_mean) / (2 if both else 1)
    beta = torch.nn.functional.pad(intercept, (0, state.beta.shape[1] - 1))
    linear = beta, rows - row_mean, columns - column_mean
    beta, a, b = (x.repeat_interleave(model.chains, 0) for x in linear)
    return replace(state, beta=beta, row_effects=a, column_effects=b)


def _with_components(
    state: LatentState, left: Tensor, right: Tensor, lowest: Tensor, highest: Tensor, rng: Random
) -> LatentState:
    """The singular triples of left' right that the penalty has not driven to zero."""
    u, d, v = singular_triples(left, torch.ones_like(left[..., 0]), right)
    least = 0.005 * math.sqrt(left.shape[2] * right.shape[2])
    rank = ((d > least).sum(1) + (3 * rng.uniform(len(d))).long()).clamp(lowest, highest)
    active = torch.arange(d.shape[1], device=d.device) < rank[:, None]
    u, v = orthonormalise(u, active), orthonormalise(v, active)
    return replace(state, active=active, u=u, v=v, d=d * active)
