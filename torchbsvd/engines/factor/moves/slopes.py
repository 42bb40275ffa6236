"""Move the columns' own slopes against the factors and the mean slopes. No cell is read."""

import torch
from torch.nn.functional import pad

from torchbsvd.engines.factor.model.model import State
from torchbsvd.engines.factor.model.target import Target
from torchbsvd.numerics.random import Random
from torchbsvd.numerics.ridge import draw_shift


def shift_slopes(state: State, target: Target, rng: Random) -> State:
    """It overwrites the nodes. The mean slopes count as a first slot, whose columns are all 1."""
    rows = target.model.rows
    own, slots = slice(1, 1 + rows.fixed), slice(1 + rows.fixed, None)
    here, there = rows.sides
    precision = rows.precision(rows.unfolded(state.scales)).diagonal
    residuals = target.residuals(state.nodes)
    x = target.model.covariates
    used = pad(rows.free[:, slots, :1], (0, 0, 1, 0), value=1)
    q = pad(state.nodes[:, slots, there], (0, 0, 1, 0), value=1) * used

    of_means, of_factors = target.prior.precision[:, own], precision[:, slots, :1]
    of_rows = torch.cat([of_means.diag_embed()[:, None], of_factors[..., None] * (x @ x.T)], 1)
    # What cannot move gets any precision.
    of_rows += (1 - used).expand(-1, -1, rows.fixed).diag_embed()
    resistance = (of_means * state.coefficients[:, own])[:, None]
    resistance = torch.cat([resistance, of_factors * residuals[:, slots, here] @ x.T], 1)
    pull = q @ (residuals[:, own, there] * precision[:, own, 1:]).mT - resistance
    shift = draw_shift(of_rows, pull, q @ q.mT, precision[:, own, 1], rng).to(q) * used

    state.nodes[:, slots, here] += shift[:, 1:] @ x
    state.nodes[:, own, there] -= shift.mT @ q
    after = state.coefficients.shape[1] - own.stop
    return state._replace(coefficients=state.coefficients + pad(shift[:, 0], (1, after)))
