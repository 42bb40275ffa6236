"""Starting points: apart from each other, and near the data."""

from dataclasses import replace

import torch
from torch import Tensor

from ..inputs.problem import Problem
from ..model.estimates import debias, guess_rank
from ..model.model import Model
from ..model.regression import least_squares
from ..model.state import State
from ..numerics.random import Random
from ..numerics.stiefel import orthonormalise
from .penalised_fit import penalised_fit


def start(problem: Problem, model: Model, filled: Tensor | None, rng: Random) -> State:
    """`filled` is the completed matrix of Gaussian data that need theta."""
    lowest, highest = _rank_range(problem, model, rng.device)
    state = _blank(model, rng)
    if model.diagonal is not None:
        state = _near_singular_vectors(
            state, model, model.diagonal.values, None, lowest, highest, rng
        )
    elif filled is not None:
        theta = filled.repeat_interleave(model.chains, 0)
        beta, a, b = least_squares(model.design, theta)
        residual = theta - model.design.predictor(beta, a, b).block().flatten(0, 1)
        parts = torch.linalg.svd(
            model.design.interior(residual)[:: model.chains], full_matrices=False
        )
        left, values, right = (part.repeat_interleave(model.chains, 0) for part in parts)
        state = replace(state, theta=theta, beta=beta, row_effects=a, column_effects=b)
        state = _near_singular_vectors(state, model, values, (left.mT, right), lowest, highest, rng)
    else:
        state = penalised_fit(state, model, lowest, highest, rng)
    return _with_hyperparameters(state, model)


def _rank_range(problem: Problem, model: Model, device: torch.device) -> tuple[Tensor, Tensor]:
    if problem.ranks is not None:
        fixed = problem.ranks.to(device).repeat_interleave(model.chains)
        return fixed, fixed
    support = problem.rank_prior.nonzero()[:, 0].to(device)
    batch = model.datasets * model.chains
    return support[0].expand(batch), support[-1].expand(batch)


def _blank(model: Model, rng: Random) -> State:
    priors, design = model.priors, model.design
    batch, latent = len(priors.mu_mean), model.cells is not None
    m, n = design.row_pattern.shape[2] * latent, design.column_pattern.shape[2] * latent
    zeros = priors.mu_mean.new_zeros
    return State(
        active=zeros(batch, 0, dtype=torch.bool),
        u=zeros(batch, 0, model.shape[0]),
        v=zeros(batch, 0, model.shape[1]),
        d=zeros(batch, 0),
        phi=priors.noise.variance.reciprocal(),
        mu=priors.mu_mean,
        psi=priors.spread.variance.reciprocal(),
        coupling=zeros(batch),
        theta=zeros(batch, 0, 0),
        beta=zeros(batch, design.prior_precision.shape[1] * latent),
        row_effects=zeros(batch, m),
        column_effects=zeros(batch, n),
        effect_precision=priors.effects.variance.reciprocal()[:, None].repeat(1, 2),
    )


def _near_singular_vectors(
    state: State,
    model: Model,
    values: Tensor,
    vectors: tuple[Tensor, Tensor] | None,
    lowest: Tensor,
    highest: Tensor,
    rng: Random,
) -> State:
    """Perturb the leading singular triples about as much as the noise does."""
    (m, n), noise = model.shape, model.priors.noise
    if noise.fixed:
        variance = noise.variance
        rank = (debias(values, variance, m) > 0).sum(1)
    else:
        prior_squares = noise.variance * torch.as_tensor(noise.df).clamp(max=2).to(values)
        rank, variance = guess_rank(values.double(), m, prior_squares.double())
        variance = variance.to(values.dtype)
    edge = variance.sqrt()[:, None] * (m * n) ** 0.25
    sizes = debias(values.double(), variance.double(), m).to(values.dtype)
    clear = torch.minimum(rank, (sizes > 2 * edge).sum(1))
    rank = torch.maximum(clear, rank + (4 * rng.uniform(len(rank))).long() - 1).clamp(
        lowest, highest
    )

    slots = max(1, int(rank.max()))
    active = torch.arange(slots, device=rank.device) < rank[:, None]
    d = torch.maximum(sizes[:, :slots], edge * (0.5 + rng.uniform(*active.shape) / 2))
    blur = (variance.sqrt()[:, None] / d)[..., None]
    if vectors is None:
        assert model.diagonal is not None
        left, left_noise = model.diagonal.left_noise(
            torch.eye(slots, n).to(d).expand(len(d), -1, -1), slots, rng
        )
        right = left[..., :n]
    else:
        left, right = (part[:, :slots] for part in vectors)
        left_noise = rng.normal(*left.shape)
    u = orthonormalise(left + blur * left_noise, active)
    v = orthonormalise(right + blur * rng.normal(*right.shape), active)
    # A few posterior sds. From a phi that is much too high, births fill the gap with components
    # that take thousands of scans to leave.
    scatter = min(0.1, 4 / (m * n) ** 0.5)
    phi = state.phi if noise.fixed else (scatter * rng.normal(len(d))).exp() / variance
    u = u if model.diagonal is None else model.diagonal.compact(u, active)
    return replace(state, active=active, u=u, v=v, d=d * active, phi=phi)


def _with_hyperparameters(state: State, model: Model) -> State:
    priors, count = model.priors, state.rank.to(state.d.dtype)
    mu, _ = priors.mu_posterior(count, state.d.sum(1), state.phi, state.psi)
    if priors.spread.fixed:
        return replace(state, mu=mu)
    shape, rate = priors.spread.posterior(
        count, ((state.d - mu[:, None]) * state.active).square().sum(1)
    )
    return replace(state, mu=mu, psi=shape / rate)
