"""Carry a penalised fit of a large network towards a typical draw, by mean-field approximation.

A mode has far smaller components and effects than a draw, and a chain needs hundreds of scans to
grow them. Here each entry of a factor is an independent normal, and each factor has a prior
variance of its own, which MacKay's fixed-point rule finds in a few steps.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchbsvd.engines.latent.model import LatentState, Model
from torchbsvd.engines.linear.design import Design, Gradient
from torchbsvd.numerics.adam import Adam
from torchbsvd.numerics.random import Random

_ITERATIONS = 120
# The approximation drops weak components that the posterior keeps, and those cannot be born
# again. So some spare ones are held at a multiple of the edge, which differs by chain.
_FLOOR_RANGE = (1.0, 1.3)
_SPARE_SHARE, _LEAST_SPARE = 0.5, 6
_LEAST_VARIANCE = 1e-4


class _Sides(NamedTuple):
    """Something for each row and for each column: first of its effect, then of each factor."""

    left: Tensor  # [B, 1 + slots, m]
    right: Tensor  # [B, 1 + slots, n]


def variational_fit(
    state: LatentState,
    model: Model,
    factors: tuple[Tensor, Tensor],
    lowest: Tensor,
    highest: Tensor,
    rng: Random,
) -> tuple[LatentState, tuple[Tensor, Tensor]]:
    """A draw of the linear part and of the factors, from those of a mode."""
    design, beta = model.design, state.beta.clone()
    allowed = torch.arange(factors[0].shape[1], device=rng.device) < highest[:, None]
    mean = _sides(design, state.row_effects, state.column_effects, *factors)
    variance = _Sides(*(x.square().mean(2, keepdim=True) + _LEAST_VARIANCE for x in mean))
    floor = _FLOOR_RANGE[0] + (_FLOOR_RANGE[1] - _FLOOR_RANGE[0]) * rng.uniform(len(beta), 1)
    optimiser, draw = Adam([*mean, beta]), mean
    for iteration in range(_ITERATIONS):
        beta_slope, slope, curvature = _derivatives(model, state.phi, beta, draw, allowed)
        if iteration == 0:
            information = curvature
        information = _Sides(*(x.lerp(y, 0.2) for x, y in zip(information, curvature, strict=True)))
        slopes = [each - x / prior for each, x, prior in zip(slope, mean, variance, strict=True)]
        slopes.append(beta_slope - design.prior_precision.to(beta.dtype) * beta)
        optimiser.ascend(slopes, 0.1 * (1.05 - iteration / _ITERATIONS))
        variance = _updated_variance(mean, variance, information)
        least = floor * _edge_variance(information)
        kept = _with_spares(variance.left[:, 1:, 0] * allowed, least, lowest) & allowed
        for side in variance:
            side[:, 1:, 0].clamp_(min=least * kept)
        parts = zip(mean, variance, information, strict=True)
        draw = _Sides(*(x + rng.normal(*x.shape) * (1 / v + h).rsqrt() for x, v, h in parts))
    a, b, left, right = _parameters(design, draw)
    state = replace(state, beta=beta, row_effects=a, column_effects=b)
    return state, (left * kept[..., None], right * kept[..., None])


def _sides(design: Design, a: Tensor, b: Tensor, left: Tensor, right: Tensor) -> _Sides:
    left, right = design.embed_left(left), design.embed_right(right)
    return _Sides(torch.cat([a[:, None], left], 1), torch.cat([b[:, None], right], 1))


def _parameters(design: Design, sides: _Sides) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The effects that the model has, and the factors in the coordinates of U and V."""
    a, b = sides.left[:, 0] * design.has_row_effects, sides.right[:, 0] * design.has_column_effects
    return a, b, design.restrict_left(sides.left[:, 1:]), design.restrict_right(sides.right[:, 1:])


def _derivatives(
    model: Model, phi: Tensor, beta: Tensor, draw: _Sides, allowed: Tensor
) -> tuple[Tensor, _Sides, _Sides]:
    """The slope in beta, and the slope and curvature in each entry, with theta profiled out."""
    design, family, phi = model.design, model.family, model.grid(phi)
    a, b, left, right = _parameters(design, draw)
    u, v = design.embed_left(left), design.embed_right(right)
    predictor = design.predictor(beta, a, b, u, allowed.to(beta.dtype), v)
    squared = replace(predictor, left=predictor.left.square(), right=predictor.right.square())
    slope, curvature = predictor.zero_gradient(), predictor.zero_gradient()
    for rows, y, w in model.blocks():
        eta = predictor.block(rows)
        mode = family.mode(eta, phi, y, w)
        own = family.information(mode, w)
        predictor.add_gradient(slope, mode.sub_(eta).mul_(phi), rows)
        squared.add_gradient(curvature, (own * phi).div_(own.add_(phi)), rows)

    def by_side(sums: Gradient) -> _Sides:
        _, rows, columns = design.linear_gradient(sums)
        first = design.outer + 2
        left, right = sums.left[:, first:], sums.right[:, first:]
        return _Sides(torch.cat([rows[:, None], left], 1), torch.cat([columns[:, None], right], 1))

    free = _sides(design, *_parameters(design, by_side(slope)))
    return design.linear_gradient(slope)[0], free, by_side(curvature)


def _updated_variance(mean: _Sides, variance: _Sides, information: _Sides) -> _Sides:
    """Half a step to the sum of squares over the number of well-determined entries."""
    squares = torch.stack([x.square().sum(2, keepdim=True) for x in mean])
    shares = (h * v for h, v in zip(information, variance, strict=True))
    counts = torch.stack([(x / (1 + x)).sum(2, keepdim=True) for x in shares]) + 1e-6
    # The two factors of a component share one variance.
    for both in (squares, counts):
        both[:, :, 1:] = both[:, :, 1:].sum(0)
    targets = (squares / counts).clamp(min=_LEAST_VARIANCE)
    return _Sides(*(old.lerp(new, 0.5) for old, new in zip(variance, targets, strict=True)))


def _edge_variance(information: _Sides) -> Tensor:
    """[B, 1]: that of a factor which can just be seen. Hubs lower it."""
    rows, columns = (side[:, 0] for side in information)
    largest = rows.norm(dim=1) * columns.norm(dim=1) / rows.sum(1)
    return largest.nan_to_num(0).clamp(min=1).rsqrt()[:, None]


def _with_spares(variance: Tensor, least: Tensor, lowest: Tensor) -> Tensor:
    """[B, slots]: the components above `least`, and the next few."""
    seen = (variance > least).sum(1)
    count = torch.maximum(seen * (1 + _SPARE_SHARE) + _LEAST_SPARE, lowest)
    return variance.argsort(dim=1, descending=True).argsort(dim=1) < count[:, None]
