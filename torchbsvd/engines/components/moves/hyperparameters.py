"""Updates of mu, psi and the noise precision phi."""

from dataclasses import replace

import torch
from torch import Tensor

from torchbsvd.engines.components.priors import Priors
from torchbsvd.engines.components.state import AnyState, State
from torchbsvd.numerics.gamma import correlated_gamma
from torchbsvd.numerics.random import Random

_REFLECTED_SHARE = 0.9
_MOST_REFLECTION = 0.97


def draw_mu_and_psi(state: AnyState, priors: Priors, rng: Random) -> AnyState:
    """Draw mu given d, whatever its old value, and then psi."""
    priors, count = priors.at(state.active), state.active.sum(-1, dtype=state.d.dtype)
    mean, variance = priors.mu_posterior(count, state.d.sum(-1), state.phi, state.psi)
    mu = torch.addcmul(mean, variance.sqrt(), rng.normal(len(mean)))
    if priors.spread.fixed:
        return replace(state, mu=mu)
    squares = ((state.d - mu[:, None]) * state.active).square().sum(-1)
    if priors.mu_variance is None:
        count, squares = count + 1, squares + (mu - priors.mu_prior(state.phi, state.psi)[0]) ** 2
    shape, rate = priors.spread.posterior(count, squares)
    return replace(state, mu=mu, psi=rng.gamma(shape) / rate)


def draw_phi(
    state: AnyState,
    count: Tensor | float,
    squares: Tensor,
    priors: Priors,
    rng: Random,
    fitted: Tensor | None = None,
) -> AnyState:
    """Update phi given `count` residuals with this sum of squares.

    `fitted` [B] is the number of free parameters in the signal. That many residuals follow phi,
    and hold Gibbs draws to a slow walk, so phi is then overrelaxed by their share.
    """
    if priors.noise.fixed:
        return state
    shape, rate = priors.at(state.active).noise.posterior(count, squares)
    if fitted is None:
        phi = rng.gamma(shape) / rate
    else:
        # Some steps start afresh, since a reflection from far out in a tail is refused.
        reflect = rng.uniform(len(rate)) < _REFLECTED_SHARE
        correlation = (fitted / count).sqrt() * reflect * -_MOST_REFLECTION
        phi = correlated_gamma(state.phi * rate, shape, correlation, rng) / rate
    if priors.cusp:
        # mu's prior depends on phi here, so the new value is a Metropolis proposal.
        accepted = rng.accept(_log_mu_prior_ratio(state, phi, priors))
        phi = torch.where(accepted, phi, state.phi)
    if priors.least is not None:
        # The step is reversible, so refusing what the restriction forbids keeps it exact.
        phi = torch.where((priors.allows(state.d, phi) >= state.active).all(1), phi, state.phi)
    return replace(state, phi=phi)


def _log_mu_prior_ratio(state: State, phi: Tensor, priors: Priors) -> Tensor:
    """log p(mu | phi) / p(mu | the state's phi)."""
    old, variance = priors.mu_prior(state.phi, state.psi)
    new, _ = priors.mu_prior(phi, state.psi)
    return ((state.mu - old).square() - (state.mu - new).square()) / (2 * variance)
