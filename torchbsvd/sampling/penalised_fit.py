"""A start from above the rank for binary and count data: a ridge-penalised factorisation.

A strong component is far easier to keep than to be born, so chains start with too many.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..model.model import Model, chain_sums
from ..model.state import State
from ..numerics.adam import Adam
from ..numerics.random import Random
from ..numerics.stiefel import orthonormalise, singular_triples
from .variational_fit import variational_fit

_ITERATIONS = 100
_MOST_COMPONENTS = 48
# Each chain's penalty, as a multiple of the noise edge. Lower keeps more components.
_PENALTY_RANGE = (0.9, 1.1)
# With fewer cells, warm-up gets from a mode to a typical draw, and loses fewer weak components.
_VARIATIONAL_ABOVE = 2_000_000


def penalised_fit(
    state: State, model: Model, lowest: Tensor, highest: Tensor, rng: Random
) -> State:
    assert model.cells is not None and model.cells.family is not None
    design, family, (m, n) = model.design, model.cells.family, model.shape
    batch = len(state.phi)
    slots = max(
        1, int(lowest.max()), min(int(highest.max()), _MOST_COMPONENTS, math.ceil(1.5 * n**0.5))
    )
    allowed = torch.arange(slots, device=rng.device) < highest[:, None]
    phi = state.phi if model.priors.noise.fixed else (0.3 * rng.normal(batch)).exp() * 2
    state = _with_marginal_effects(replace(state, phi=phi), model)
    share = _PENALTY_RANGE[0] + (_PENALTY_RANGE[1] - _PENALTY_RANGE[0]) * rng.uniform(batch)

    left, right = (0.05 * rng.normal(batch, slots, size) * allowed[..., None] for size in (m, n))
    linear = state.beta, state.row_effects, state.column_effects
    optimiser = Adam([left, right, *linear])
    for iteration in range(_ITERATIONS):
        predictor = design.predictor(
            *linear, design.embed_left(left), allowed.to(phi.dtype), design.embed_right(right)
        )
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
    if m * n > _VARIATIONAL_ABOVE and model.priors.noise.fixed and not model.priors.spread.fixed:
        state, (left, right) = variational_fit(state, model, (left, right), lowest, highest, rng)
    return with_likely_theta(_with_components(state, left, right, lowest, highest, rng), model, rng)


def with_likely_theta(state: State, model: Model, rng: Random) -> State:
    """Draw theta from the Laplace approximation of its conditional."""
    assert model.cells is not None and model.cells.family is not None
    family, phi = model.cells.family, state.phi
    predictor, theta = (
        model.predictor(state),
        phi.new_empty(model.datasets, model.chains, *model.cells.y.shape[1:]),
    )
    for rows, y, w in model.blocks():
        mode = family.mode(predictor.block(rows), model.grid(phi), y, w)
        sd = (family.information(mode, w) + model.grid(phi)).rsqrt()
        theta[:, :, rows] = mode.addcmul_(sd, rng.normal(*mode.shape))
    return replace(state, theta=theta.flatten(0, 1))


def _with_marginal_effects(state: State, model: Model) -> State:
    """The intercept and effects that the row and column totals suggest."""
    assert model.cells is not None and model.cells.family is not None
    link, y, w = model.cells.family.link, model.cells.y, model.cells.w
    whole = link(y.sum((1, 2)), w.sum((1, 2)))[:, None]
    rows, columns = (
        (link(y.sum(axis), w.sum(axis)) - whole) * (w.sum(axis) > 0) for axis in (2, 1)
    )
    rows, columns = rows * model.design.has_row_effects, columns * model.design.has_column_effects
    row_mean, column_mean = rows.mean(1, keepdim=True), columns.mean(1, keepdim=True)
    # Averaged on the link scale, where one huge count cannot dominate.
    intercept = whole + (row_mean + column_mean) / (
        1 + (model.design.has_row_effects and model.design.has_column_effects)
    )
    beta = torch.nn.functional.pad(intercept, (0, state.beta.shape[1] - 1))
    beta, a, b = (
        x.repeat_interleave(model.chains, 0) for x in (beta, rows - row_mean, columns - column_mean)
    )
    return replace(state, beta=beta, row_effects=a, column_effects=b)


def _with_components(
    state: State, left: Tensor, right: Tensor, lowest: Tensor, highest: Tensor, rng: Random
) -> State:
    """The singular triples of left' right that the penalty has not driven to zero."""
    u, d, v = singular_triples(left, torch.ones_like(left[..., 0]), right)
    least = 0.005 * math.sqrt(left.shape[2] * right.shape[2])
    rank = ((d > least).sum(1) + (3 * rng.uniform(len(d))).long()).clamp(lowest, highest)
    active = torch.arange(d.shape[1], device=d.device) < rank[:, None]
    return replace(
        state, active=active, u=orthonormalise(u, active), v=orthonormalise(v, active), d=d * active
    )
