"""Updates of phi for binary and count data: one given theta, and one that carries theta along."""

from dataclasses import replace

import torch
from torch import Tensor

from ..model.model import Model, chain_sums
from ..model.state import State, where_chains
from ..numerics.random import Random
from .hyperparameters import draw_phi, log_mu_prior_ratio


def draw_overdispersion(state: State, model: Model, rng: Random) -> State:
    """The Gibbs update of phi given theta - eta."""
    predictor, theta = model.predictor(state), model.grid(state.theta)
    squares = torch.zeros_like(state.phi)
    for rows, _, _ in model.blocks():
        squares += chain_sums((theta[:, :, rows] - predictor.block(rows)).square())
    return draw_phi(state, theta.shape[2] * theta.shape[3], squares, model.priors, rng)


def stretch_overdispersion(state: State, model: Model, rng: Random) -> State:
    """Multiply the noise sd by s, and theta - eta by s^f, where f is near 1 if y says little.

    Given theta, phi is pinned by all the cells; this move is held back by informative ones only.
    """
    assert model.cells is not None and model.cells.family is not None
    family, predictor, phi = model.cells.family, model.predictor(state), state.phi
    old, new = model.grid(state.theta), model.grid(torch.empty_like(state.theta))
    # Step sizes over a wide range, since the best one depends on how informative the data are.
    log_stretch = (
        rng.normal(len(phi)) * (3 * rng.uniform(len(phi))).exp() * model.cells.count.rsqrt()
    )
    proposed = phi * (-2 * log_stretch).exp()

    shape, rate = model.priors.noise.posterior(old.shape[2] * old.shape[3], torch.zeros_like(phi))
    log_ratio: Tensor = (-2 * shape * log_stretch - rate * (proposed - phi)).double()
    if model.priors.cusp:
        log_ratio += log_mu_prior_ratio(state, proposed, model.priors)
    for rows, y, w in model.blocks():
        eta, theta = predictor.block(rows), old[:, :, rows]
        power = model.grid(log_stretch) / (1 + family.own_information(y, w) * 0.3)
        before = theta - eta
        after = before * power.exp()
        new[:, :, rows] = moved = eta + after
        change = family.log_kernel(moved, y, w) - family.log_kernel(theta, y, w) + power
        change += (model.grid(phi) * before.square() - model.grid(proposed) * after.square()) / 2
        log_ratio += chain_sums(change)
    accepted = rng.accept(log_ratio)
    theta = where_chains(accepted, new.flatten(0, 1), state.theta)
    return replace(state, theta=theta, phi=torch.where(accepted, proposed, phi))
