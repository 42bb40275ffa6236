"""Move along the ridge on which effects trade against coefficients and the means of the factors.

With Z the constant, a side's node covariates and its factors, the effects e become e - Z'h. The
coefficients and the other side's factors take up h, so eta stays as it was and no cell is read.
The priors make h normal, but for the intercept's, which a Metropolis test corrects for.
"""

import torch
from torch.nn.functional import pad

from torchbsvd.engines.factor.density import log_variances, node_prior
from torchbsvd.engines.factor.kernels.interface import NodePrior
from torchbsvd.engines.factor.model import FactorModel, Point, Slots
from torchbsvd.numerics.random import Random


def shear(point: Point, model: FactorModel, slots: Slots, rng: Random) -> Point:
    """It overwrites the nodes."""
    point = point._replace(beta=point.beta.clone())
    prior = node_prior(log_variances(point, slots), point.alignment, model)
    for side, has_effects in enumerate(model.has_effects):
        if has_effects:
            _shear_side(point, prior, model, slots, side, rng)
    return point


def _shear_side(
    point: Point, prior: NodePrior, model: FactorModel, slots: Slots, side: int, rng: Random
) -> None:
    """In place."""
    opposite = len(model.sides) - 1 - side
    here = point.nodes[..., model.sides[side]]
    there = point.nodes[..., model.sides[opposite]]
    outer = len(model.node_design)
    covariates = model.node_design[:, model.sides[side]].clone()
    covariates[0] = constant = 0.5 if model.undirected else 1.0

    # Minus the prior's gradient in these effects is the first row, and Z follows it.
    pull = here[:, :1] * prior.own[:, :1, side, None]
    if prior.across is not None:
        pull.addcmul_(there[:, :1], prior.across[:, :1])
    gram = model.kernels.gram(
        torch.cat([pull, covariates.expand(len(pull), -1, -1)], 1), here[:, 1:]
    )
    sums_here = gram[:, 1, 1 + outer :] / constant
    sums_there = sums_here if model.undirected else there[:, 1:].sum(2)
    pull_there = prior.own[:, 1:, opposite] * sums_there
    if prior.across is not None:
        pull_there = pull_there + prior.across[:, 1:, 0] * sums_here
    sign = pad(slots.sign, (outer, 0), value=1)

    slope_precision = pad(model.beta_precision[:, 1:outer], (1, 0))
    moved = torch.cat([slope_precision, there.shape[2] * prior.own[:, 1:, opposite]], 1)
    of_z = gram[:, 1:, 1:] * sign[:, None] * sign[..., None]
    precision = prior.own[:, :1, side, None] * of_z + torch.diag_embed(moved)
    resisting = torch.cat([slope_precision * point.beta[:, :outer], pull_there], 1)
    gradient = (gram[:, 0, 1:] * sign - resisting)[..., None]

    root = torch.linalg.cholesky_ex(precision).L
    white = torch.linalg.solve_triangular(root, gradient, upper=False) + rng.normal(*gradient.shape)
    h = torch.linalg.solve_triangular(root.mT, white, upper=True)[..., 0].to(here.dtype)
    # The other side's covariates, and unused slots, have no part in it.
    h = h * torch.cat([covariates.any(1).expand(len(h), -1), slots.sign != 0], 1)

    beta = point.beta.clone()
    beta[:, :outer] += h[:, :outer]
    if model.undirected:
        beta[:, 0] -= (h[:, outer:].square() * slots.sign).sum(1)
    log_ratio = model.beta_precision[:, 0] * (point.beta[:, 0].square() - beta[:, 0].square()) / 2
    accepted = rng.accept(log_ratio)[:, None]
    h = torch.where(accepted, h, 0)
    point.beta.copy_(torch.where(accepted, beta, point.beta))
    here[:, 0] -= h[:, :outer] @ covariates + ((h * sign)[:, None, outer:] @ here[:, 1:])[:, 0]
    there[:, 1:] += h[:, outer:, None]
