"""Gibbs updates of the signed singular values d."""

from dataclasses import replace

import torch

from torchbsvd.engines.components.priors import Priors
from torchbsvd.engines.components.state import AnyState
from torchbsvd.engines.components.working import Working
from torchbsvd.numerics.random import Random


def draw_sizes(state: AnyState, work: Working, priors: Priors, rng: Random) -> AnyState:
    """d_j ~ N((phi u_j'Z v_j + psi mu) / (phi + psi), 1 / (phi + psi)), all at once."""
    fit = torch.linalg.vecdot(work.transposed_times(state.u), state.v)
    precision = (state.phi + state.psi)[:, None]
    mean = torch.addcmul((state.psi * state.mu)[:, None], state.phi[:, None], fit) / precision
    d = torch.addcmul(mean, rng.normal(*fit.shape), precision.rsqrt())
    if priors.least is not None:
        d = torch.where(priors.allows(d, state.phi), d, state.d)
    return replace(state, d=d * state.active)


def flip_signs(state: AnyState, priors: Priors, rng: Random) -> AnyState:
    """Flip each (d_j, u_j), then all of them together with mu. The signal does not change."""
    coins = rng.uniform(len(state.d), state.slots + 1).logit()
    log_odds_to_stay = 2 * (state.psi * state.mu)[:, None] * state.d
    each = torch.copysign(torch.ones_like(state.d), log_odds_to_stay - coins[:, 1:])
    mean, variance = priors.at(state.active).mu_prior(state.phi, state.psi)
    # A fixed mu has variance zero; the ratio is then infinite or NaN, and nothing flips.
    whole = torch.where(coins[:, 0] > 2 * mean * state.mu / variance, -1, 1)
    sign = each * whole[:, None]
    return replace(state, d=state.d * sign, u=state.u * sign[..., None], mu=state.mu * whole)
