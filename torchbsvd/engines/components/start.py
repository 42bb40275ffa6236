"""Starting points: apart from each other, and near the data."""

from dataclasses import replace

import torch
from torch import Tensor

from torchbsvd.engines.components.priors import Priors
from torchbsvd.engines.components.state import AnyState, State
from torchbsvd.engines.components.working import Working
from torchbsvd.engines.linear.rough_fits import debias, guess_rank
from torchbsvd.engines.specify.problem import Problem
from torchbsvd.numerics.random import Random
from torchbsvd.numerics.stiefel import orthonormalise


def rank_range(problem: Problem, chains: int) -> tuple[Tensor, Tensor]:
    """The lowest and the highest rank [B] that a chain may have."""
    if problem.ranks is not None:
        fixed = problem.ranks.to(problem.data.device).repeat_interleave(chains)
        return fixed, fixed
    support = problem.rank_prior.nonzero()[:, 0].to(problem.data.device)
    batch = problem.data.datasets * chains
    return support[0].expand(batch), support[-1].expand(batch)


def empty_state(priors: Priors, shape: tuple[int, int]) -> State:
    batch, zeros = len(priors.mu_mean), priors.mu_mean.new_zeros
    u, v, d = zeros(batch, 0, shape[0]), zeros(batch, 0, shape[1]), zeros(batch, 0)
    phi, psi = priors.noise.variance.reciprocal(), priors.spread.variance.reciprocal()
    return State(active=d.bool(), u=u, v=v, d=d, phi=phi, mu=priors.mu_mean, psi=psi)


def near_singular_vectors(
    state: AnyState,
    work: Working,
    priors: Priors,
    values: Tensor,
    vectors: tuple[Tensor, Tensor] | None,
    ranks: tuple[Tensor, Tensor],
    rng: Random,
) -> AnyState:
    """Perturb the leading singular triples about as much as the noise does.

    No `vectors` stands for the axes. `ranks` is a `rank_range`.
    """
    (m, n), noise = work.shape, priors.noise
    if noise.fixed:
        variance = noise.variance
        rank = (debias(values, variance, m) > 0).sum(1)
    else:
        prior_squares = noise.variance * (torch.zeros_like(noise.variance) + noise.df).clamp(max=2)
        rank, variance = guess_rank(values.double(), m, prior_squares.double())
        variance = variance.to(values.dtype)
    edge = variance.sqrt()[:, None] * (m * n) ** 0.25
    sizes = debias(values.double(), variance.double(), m).to(values.dtype)
    clear = torch.minimum(rank, (sizes > 2 * edge).sum(1))
    rank = torch.maximum(clear, rank + (4 * rng.uniform(len(rank))).long() - 1).clamp(*ranks)

    slots = max(1, int(rank.max()))
    active = torch.arange(slots, device=rank.device) < rank[:, None]
    d = torch.maximum(sizes[:, :slots], edge * (0.5 + rng.uniform(*active.shape) / 2))
    blur = (variance.sqrt()[:, None] / d)[..., None]
    axes = torch.eye(slots, n, dtype=d.dtype, device=d.device).expand(len(d), -1, -1)
    left, right = (part[:, :slots] for part in vectors or (axes, axes))
    left, left_noise = work.left_noise(left, slots, rng)
    u = orthonormalise(left + blur * left_noise, active)
    v = orthonormalise(right + blur * rng.normal(*right.shape), active)
    # A few posterior sds. From a phi that is much too high, births fill the gap with components
    # that take thousands of scans to leave.
    scatter = min(0.1, 4 / (m * n) ** 0.5)
    phi = state.phi if noise.fixed else (scatter * rng.normal(len(d))).exp() / variance
    if priors.least is not None:
        d = torch.maximum(d, 1.05 * priors.least * phi.rsqrt()[:, None])
    return replace(state, active=active, u=work.compact(u, active), v=v, d=d * active, phi=phi)


def with_hyperparameters(state: AnyState, priors: Priors) -> AnyState:
    priors, count = priors.at(state.active), state.rank.to(state.d.dtype)
    mu, _ = priors.mu_posterior(count, state.d.sum(1), state.phi, state.psi)
    if priors.spread.fixed:
        return replace(state, mu=mu)
    squares = ((state.d - mu[:, None]) * state.active).square().sum(1)
    shape, rate = priors.spread.posterior(count, squares)
    return replace(state, mu=mu, psi=shape / rate)
