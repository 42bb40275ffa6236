"""Move along the ridge on which effects trade against coefficients and the means of the factors.

With Z the constant, a side's node covariates and its factors, the effects e become e - Z'h. The
coefficients and the other side's factors take up h, so eta stays as it was and no cell is read.
The priors make h normal, but for the intercept's, which a Metropolis test corrects for.
"""

import torch
from torch.nn.functional import pad

from torchbsvd.engines.factor.density import node_precisions, prior_pull
from torchbsvd.engines.factor.model import FactorModel, Point, Slots
from torchbsvd.numerics.random import Random


def shear(point: Point, model: FactorModel, slots: Slots, rng: Random) -> Point:
    for side, has_effects in enumerate(model.has_effects):
        if has_effects:
            point = _shear_side(point, model, slots, side, rng)
    return point


def _shear_side(point: Point, model: FactorModel, slots: Slots, side: int, rng: Random) -> Point:
    opposite = len(model.sides) - 1 - side
    here, there = model.sides[side], model.sides[opposite]
    own, across = node_precisions(point, model, slots)
    pull, outer = prior_pull(point.nodes, model, own, across).double(), len(model.node_design)

    covariates = model.node_design[:, here].clone()
    covariates[0] = 0.5 if model.undirected else 1.0
    factors = point.nodes[:, 1:, here] * slots.sign[..., None]
    z = torch.cat([covariates.expand(len(factors), -1, -1), factors], 1).double()
    slope_precision = pad(model.beta_precision[:, 1:outer], (1, 0))
    moved = torch.cat([slope_precision, (there.stop - there.start) * own[:, 1:, opposite]], 1)
    precision = own[:, :1, side, None] * (z @ z.mT) + torch.diag_embed(moved)
    resisting = torch.cat([slope_precision * point.beta[:, :outer], pull[:, 1:, there].sum(2)], 1)
    slope = z @ pull[:, :1, here].mT - resisting[..., None]

    root = torch.linalg.cholesky_ex(precision).L
    white = torch.linalg.solve_triangular(root, slope, upper=False) + rng.normal(*slope.shape)
    h = torch.linalg.solve_triangular(root.mT, white, upper=True)[..., 0]
    # The other side's covariates, and unused slots, have no part in it.
    h = h * torch.cat([covariates.any(1).expand(len(h), -1), slots.sign != 0], 1)

    shift, beta = h[:, outer:].to(factors.dtype), point.beta.clone()
    beta[:, :outer] += h[:, :outer]
    if model.undirected:
        beta[:, 0] -= (shift.square() * slots.sign).sum(1)
    nodes = point.nodes.clone()
    nodes[:, 0, here] -= (h[:, None] @ z)[:, 0]
    nodes[:, 1:, there] += shift[..., None]
    log_ratio = model.beta_precision[:, 0] * (point.beta[:, 0].square() - beta[:, 0].square()) / 2
    accepted = rng.accept(log_ratio)
    nodes = torch.where(accepted[:, None, None], nodes, point.nodes)
    return point._replace(nodes=nodes, beta=torch.where(accepted[:, None], beta, point.beta))
