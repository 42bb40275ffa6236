"""Move along the ridge on which effects trade against coefficients and the means of the factors.

With Z the constant, a side's node covariates and its factors, the effects e become e - Z'h. The
coefficients and the other side's factors take up h, so eta stays as it was and no cell is read.
The priors make h normal, but for the intercept's, which a Metropolis test corrects for.
"""

import torch
from torch.nn.functional import pad

from torchbsvd.engines.factor.kernels.interface import Precision
from torchbsvd.engines.factor.model.state import State
from torchbsvd.engines.factor.model.target import Target
from torchbsvd.engines.factor.model.terms.covariates import Covariates
from torchbsvd.numerics.random import Random


def shear(state: State, target: Target, rng: Random) -> State:
    """It overwrites the nodes."""
    state = state.with_values(state.values.clone())
    precision = target.precision(state.unfolded())
    for side, has_effects in enumerate(target.nodes.has_effects):
        if has_effects:
            _shear_side(state, precision, target, side, rng)
    return state


def _shear_side(state: State, prior: Precision, target: Target, side: int, rng: Random) -> None:
    """In place."""
    [term] = [term for term in target.terms if isinstance(term, Covariates)]
    nodes = target.nodes
    slots = nodes.slots._replace(sign=target.shear_signs)
    opposite = len(nodes.sides) - 1 - side
    here = state.nodes[..., nodes.sides[side]]
    there = state.nodes[..., nodes.sides[opposite]]
    outer = len(term.of_nodes)
    covariates = term.of_nodes[:, nodes.sides[side]].clone()
    covariates[0] = constant = 0.5 if nodes.undirected else 1.0

    # Minus the prior's gradient in these effects is the first row, and Z follows it.
    effects = target.residuals(state.nodes)[:, :1]
    resistance = effects[..., nodes.sides[side]] * prior.own[:, :1, side, None]
    if prior.across is not None:
        resistance.addcmul_(effects[..., nodes.sides[opposite]], prior.across[:, :1])
    gram = target.kernels.gram(
        torch.cat([resistance, covariates.expand(len(resistance), -1, -1)], 1), here[:, 1:]
    )
    # The means of a slot's prior add up to zero, and so have no part in these.
    sums_here = gram[:, 1, 1 + outer :] / constant
    sums_there = sums_here if nodes.undirected else there[:, 1:].sum(2)
    resistance_there = prior.own[:, 1:, opposite] * sums_there
    if prior.across is not None:
        resistance_there = resistance_there + prior.across[:, 1:, 0] * sums_here
    sign = pad(slots.sign, (outer, 0), value=1)

    coefficient_precision = pad(term.precision[:, 1:outer], (1, 0))
    moved = torch.cat([coefficient_precision, there.shape[2] * prior.own[:, 1:, opposite]], 1)
    of_z = gram[:, 1:, 1:] * sign[:, None] * sign[..., None]
    precision = prior.own[:, :1, side, None] * of_z + torch.diag_embed(moved)
    resisting = torch.cat([coefficient_precision * state["beta"][:, :outer], resistance_there], 1)
    gradient = (gram[:, 0, 1:] * sign - resisting)[..., None]

    root = torch.linalg.cholesky_ex(precision).L
    white = torch.linalg.solve_triangular(root, gradient, upper=False) + rng.normal(*gradient.shape)
    h = torch.linalg.solve_triangular(root.mT, white, upper=True)[..., 0].to(here.dtype)
    # The other side's covariates, and unused slots, have no part in it.
    h = h * torch.cat([covariates.any(1).expand(len(h), -1), slots.sign != 0], 1)

    beta = state["beta"].clone()
    beta[:, :outer] += h[:, :outer]
    if nodes.undirected:
        beta[:, 0] -= (h[:, outer:].square() * slots.sign).sum(1)
    log_ratio = term.precision[:, 0] * (state["beta"][:, 0].square() - beta[:, 0].square()) / 2
    accepted = rng.accept(log_ratio)[:, None]
    h = torch.where(accepted, h, 0)
    state["beta"].copy_(torch.where(accepted, beta, state["beta"]))
    here[:, 0] -= h[:, :outer] @ covariates + ((h * sign)[:, None, outer:] @ here[:, 1:])[:, 0]
    there[:, 1:] += h[:, outer:, None]
