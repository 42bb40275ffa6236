"""Move along the ridge on which effects trade against coefficients and the means of the factors.

With Z the constant, a side's node covariates and its factors, the effects e become e - Z'h. The
coefficients and the other side's factors take up h, so eta stays as it was and no cell is read.
The priors make h normal, but for the intercept's, which a Metropolis test corrects for.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbsvd.engines.factor.model.model import Model, State
from torchbsvd.engines.factor.model.rows import Precision
from torchbsvd.engines.factor.model.target import Target
from torchbsvd.engines.factor.moves.hamiltonian import Noise
from torchbsvd.numerics.random import Random

_NODES_A_GRAM = 2**15  # at a time, since they are widened to float64


def draw_noise(state: State, model: Model, rng: Random) -> Noise:
    """[B, sides, lines of Z], and [B, sides]."""
    batch, count, _ = state.nodes.shape
    sides = len(model.rows.sides)
    return Noise(rng.normal(batch, sides, model.sizes[0] + count - 1), rng.uniform(batch, sides))


def shear_signs(model: Model) -> Tensor:
    """[B, S]: the weights of the slots, and 0 for one whose mean cannot trade with effects.

    Where parts have weights of their own, a shift would change each one's effects in its own way.
    """
    rows = model.rows
    return rows.slots.sign * rows.free[:, 1:].amin(2) * (not model.has_weights)


def gram(upper: Tensor, lower: Tensor) -> Tensor:
    """In float64: the products between all rows of the two, those of `upper` first."""
    blocks = zip(upper.split(_NODES_A_GRAM, 2), lower.split(_NODES_A_GRAM, 2), strict=True)
    rows = (torch.cat(block, 1).double() for block in blocks)
    return torch.stack([x @ x.mT for x in rows]).sum(0)


def shear(state: State, target: Target, noise: Noise) -> State:
    """It overwrites the nodes."""
    rows = target.model.rows
    state = state._replace(coefficients=state.coefficients.clone())
    precision = rows.precision(rows.unfolded(state.scales))
    for side, has_effects in enumerate(rows.has_effects):
        if has_effects:
            _shear_side(state, target, precision, side, Noise(*(x[:, side] for x in noise)))
    return state


def _shear_side(state: State, target: Target, prior: Precision, side: int, noise: Noise) -> None:
    rows = target.model.rows
    design = target.model.terms[0].design
    assert design is not None
    count = len(design)
    slopes, slope_precision = state.coefficients[:, :count], target.prior.precision[:, :count]
    signs = shear_signs(target.model)
    opposite = len(rows.sides) - 1 - side
    here, there = (state.nodes[..., rows.sides[k]] for k in (side, opposite))
    covariates = design[:, 0, rows.sides[side]].clone()
    covariates[0] = constant = 0.5 if rows.undirected else 1.0

    # Minus the prior's gradient in these effects is the first row, and Z follows it.
    effects = target.residuals(state.nodes)[:, :1]
    resistance = effects[..., rows.sides[side]] * prior.diagonal[:, :1, side, None]
    if rows.two_roles:
        resistance.addcmul_(effects[..., rows.sides[opposite]], prior.across[:, :1])
    products = gram(torch.cat([resistance, covariates.expand(len(here), -1, -1)], 1), here[:, 1:])
    # The means of a slot's prior add up to zero, and so have no part in these.
    sums_here = products[:, 1, 1 + count :] / constant
    of_there = prior.diagonal[:, 1:, opposite]
    resistance_there = of_there * there[:, 1:].sum(2) + prior.across[:, 1:, 0] * sums_here

    sign = pad(signs, (count, 0), value=1)
    of_slopes = pad(slope_precision[:, 1:], (1, 0))
    # What cannot move gets any precision.
    moved = torch.cat([of_slopes, there.shape[2] * of_there + (signs == 0)], 1)
    of_z = products[:, 1:, 1:] * sign[:, None] * sign[..., None]
    precision = prior.diagonal[:, :1, side, None] * of_z + torch.diag_embed(moved)
    gradient = products[:, 0, 1:] * sign - torch.cat([of_slopes * slopes, resistance_there], 1)
    root = torch.linalg.cholesky_ex(precision).L
    white = torch.linalg.solve_triangular(root, gradient[..., None], upper=False)
    h = torch.linalg.solve_triangular(root.mT, white + noise.normal[..., None], upper=True)
    # The other side's covariates have no part in it.
    h = h[..., 0].to(here) * torch.cat([covariates.any(1).expand(len(h), -1), signs != 0], 1)

    shifted = slopes + h[:, :count]
    if rows.undirected:
        shifted[:, 0] -= (h[:, count:].square() * signs).sum(1)
    log_ratio = slope_precision[:, 0] * (slopes[:, 0].square() - shifted[:, 0].square()) / 2
    accepted = (noise.uniform.log() < log_ratio)[:, None]
    h = torch.where(accepted, h, 0)
    slopes.copy_(torch.where(accepted, shifted, slopes))
    here[:, 0] -= h[:, :count] @ covariates + ((h * sign)[:, None, count:] @ here[:, 1:])[:, 0]
    there[:, 1:] += h[:, count:, None]
