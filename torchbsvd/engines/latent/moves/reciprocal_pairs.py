"""The moves that read the cells of a directed network in pairs: of theta, and of the coupling."""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import softplus

from torchbsvd.engines.latent import reciprocity
from torchbsvd.engines.latent.model import Block, LatentState, Model, chain_sums
from torchbsvd.engines.latent.moves.theta import CellSummary, information_about_eta, propose_theta
from torchbsvd.numerics.random import Random

_CANDIDATES = 4
_WIDEST_SPACING = 1.5


def draw_paired_theta(
    state: LatentState, model: Model, laplace: bool, rng: Random
) -> tuple[LatentState, CellSummary]:
    """As `draw_theta`, but the two proposals of a pair are accepted together."""
    family, predictor = model.family, model.predictor(state)
    phi, coupling, whole = map(model.grid, (state.phi, state.coupling, state.theta))
    log_likelihood, accepted = model.log_constant.double(), torch.zeros_like(state.phi)
    by_row, by_column = map(torch.zeros_like, (state.row_effects, state.column_effects))
    for tile in model.tiles:
        theta, signs = tile.read(whole), tile.signs(whole.dtype)
        blocks = [Block(tile.rows, sign.relu(), sign.abs()) for sign in signs]
        (upper, first), (lower, second) = (
            propose_theta(half, eta, phi, family, block, laplace, rng)
            for half, eta, block in zip(theta, tile.eta(predictor), blocks, strict=True)
        )
        before = reciprocity.log_likelihood(theta, signs, coupling)
        after = reciprocity.log_likelihood((upper, lower), signs, coupling)
        moved = rng.accept(after - before + (first + second)).to(whole.dtype)
        tile.write(whole, theta[0].lerp_(upper, moved), theta[1].lerp_(lower, moved))
        log_likelihood = log_likelihood + chain_sums(before.lerp_(after.nan_to_num_(), moved))
        accepted += moved.triu().sum((2, 3)).flatten()
        totals = (by_row, by_column), (by_column, by_row)
        for half, block, (down, across) in zip(theta, blocks, totals, strict=True):
            information = information_about_eta(family, half, block.w, phi)
            down[:, tile.rows] += information.sum(2)
            across[:, tile.columns] += information.sum(1)
    share = accepted / math.comb(whole.shape[2] + 1, 2)
    return state, CellSummary(log_likelihood.to(share.dtype), by_row, by_column, share)


def draw_coupling(state: LatentState, model: Model, rng: Random) -> LatentState:
    """Draw from an even grid that has the current value at a random place.

    The spacing is random over all plausible scales, so there is nothing to adapt.
    """
    whole, batch = model.grid(state.theta), len(state.coupling)
    spacing = _WIDEST_SPACING * whole.shape[2] ** -rng.uniform(batch, 1)
    place = (_CANDIDATES * rng.uniform(batch, 1)).floor()
    steps = torch.arange(_CANDIDATES, device=rng.device) - place
    grid = state.coupling[:, None] + spacing * steps
    log_density = _log_prior(grid.double())
    for tile in model.tiles:
        parts = reciprocity.dependence(tile.read(whole), tile.signs(whole.dtype))
        for index in range(_CANDIDATES):
            log_density[:, index] += chain_sums(parts.ratio(model.grid(grid[:, index])).log_())
    chosen = rng.choose(log_density.softmax(1).to(grid.dtype))
    return replace(state, coupling=grid.gather(1, chosen)[:, 0])


def _log_prior(coupling: Tensor) -> Tensor:
    """rho = tanh(coupling) is uniform."""
    return -softplus(2 * coupling) - softplus(-2 * coupling)
