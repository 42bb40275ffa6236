"""Hyperparameters as tensors, one entry a chain, in working units."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchbsvd.engines.linear.rough_fits import guess_rank, tail_squares
from torchbsvd.numerics.trees import map_tensors

_TALL = 4
_LEAST_NOISE_SHARE = 1e-8  # of the paper's guess, for data without noise


@dataclass(frozen=True)
class GammaPrior:
    """precision ~ Gamma(df / 2, rate df variance / 2). Infinite df fixes it at 1 / variance."""

    df: float | Tensor
    variance: Tensor  # [B]

    @property
    def fixed(self) -> bool:
        return isinstance(self.df, float) and math.isinf(self.df)

    def posterior(self, count: Tensor | float, squares: Tensor) -> tuple[Tensor, Tensor]:
        """Shape and rate after `count` centred normal values with this sum of squares."""
        rate = (self.df * self.variance + squares) / 2
        return (torch.zeros_like(rate) + count + self.df) / 2, rate


@dataclass(frozen=True)
class ByRank:
    """The centres of the priors of phi, psi and mu, given each rank: [B, ranks]."""

    noise_variance: Tensor
    spread_variance: Tensor
    mu_mean: Tensor
    log_constant: Tensor  # of the two gamma densities


@dataclass(frozen=True)
class Priors:
    """The prior of everything but the coefficients, which belongs to the design."""

    noise: GammaPrior  # phi
    spread: GammaPrior  # psi
    effects: GammaPrior  # the precisions of row and column effects
    mu_mean: Tensor  # [B]
    mu_variance: Tensor | None  # [B]; None ties it to 1 / psi
    cusp: float  # cusp / sqrt(phi) adds to the mean of mu
    rank_log_odds: Tensor  # [max_rank + 1]: log p(k + 1) / p(k)
    u_concentration: Tensor | None = None  # [B, rank, m]: vMF parameters
    v_concentration: Tensor | None = None  # [B, rank, n]
    # [B, 1]: the whole prior is restricted to states with every |d| sqrt(phi) above this.
    least: Tensor | None = None
    by_rank: ByRank | None = None  # if so, a move takes the priors `at` the rank

    @property
    def max_rank(self) -> int:
        return len(self.rank_log_odds) - 1

    @property
    def exchangeable(self) -> bool:
        """Whether the prior ignores the order, signs and orientation of components."""
        return self.u_concentration is None and self.v_concentration is None

    def select(self, chains: Tensor) -> "Priors":
        """The priors of some chains of complete Gaussian data."""
        chosen: Priors = map_tensors(self, lambda x: x if x is self.rank_log_odds else x[chains])
        return chosen

    def allows(self, d: Tensor, phi: Tensor) -> Tensor:
        """Which sizes [B, slots] a restricted prior admits."""
        assert self.least is not None
        return d.abs() * phi.sqrt()[:, None] > self.least

    def at(self, active: Tensor, more: int = 0) -> "Priors":
        """The priors given as many components as are `active` [B, slots], and so many more."""
        if self.by_rank is None:
            return self
        rank = active.sum(1, keepdim=True) + more
        row = map_tensors(self.by_rank, lambda x: x.gather(1, rank)[:, 0])
        return replace(
            self,
            noise=GammaPrior(self.noise.df, row.noise_variance),
            spread=GammaPrior(self.spread.df, row.spread_variance),
            mu_mean=row.mu_mean,
            by_rank=None,
        )

    def log_precisions_ratio(self, active: Tensor, phi: Tensor, psi: Tensor) -> Tensor:
        """[B]: log p(phi, psi | k + 1) / p(phi, psi | k), with k components `active`."""
        assert self.by_rank is not None
        rank = active.sum(1, keepdim=True)
        step = map_tensors(self.by_rank, lambda x: x.diff().gather(1, rank)[:, 0])
        ratio: Tensor = step.log_constant - psi * self.spread.df * step.spread_variance / 2
        return ratio if self.noise.fixed else ratio - phi * self.noise.df * step.noise_variance / 2

    def mu_prior(self, phi: Tensor, psi: Tensor) -> tuple[Tensor, Tensor]:
        """Mean and variance of mu given the two precisions."""
        mean = self.mu_mean + self.cusp * phi.rsqrt() if self.cusp else self.mu_mean
        return mean, psi.reciprocal() if self.mu_variance is None else self.mu_variance

    def mu_posterior(
        self, count: Tensor, total: Tensor, phi: Tensor, psi: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Mean and variance of mu given `count` values of d that sum to `total`."""
        mean, variance = self.mu_prior(phi, psi)
        weight = variance * psi
        shrink = weight * count + 1
        return torch.addcmul(mean, weight, total) / shrink, variance / shrink


def _running_moments(values: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the variance of the first 1, 2, ... n values."""
    k = torch.arange(1, values.shape[1] + 1, dtype=values.dtype, device=values.device)
    means = values.cumsum(-1) / k
    return means, (values.square().cumsum(-1) / k - means.square()).clamp(min=0)


def estimates_by_rank(values: Tensor, rows: int) -> dict[str, Tensor]:
    """[D, n + 1]: those of each least-squares fit. A rank that has none borrows its neighbour's."""
    n, (means, variances) = values.shape[1], _running_moments(values)
    ranks = torch.arange(n + 1, device=values.device)
    residual = tail_squares(values)[:, ranks.clamp(max=n - 1)] / (rows * n)
    # An exact fit, or equal singular values, would make a prior improper.
    noise = torch.maximum(residual, residual[:, :1] * 1e-12)
    spread = variances[:, (ranks.clamp(min=2) - 1).clamp(max=n - 1)]
    return {
        "noise_variance": noise,
        "spread_variance": torch.maximum(spread, noise / 10),
        "mu_mean": means[:, ranks.clamp(min=1) - 1],
    }


def _most_noise(values: Tensor, rows: int, average: Tensor) -> Tensor:
    """[D]: a bound on the guess at the noise variance, so that it cannot outweigh the data.

    The fits of low rank take a dominant component for noise. The bound is 10 times the variance of
    the residuals, or on large data a 200th of their sum of squares.
    """
    n = values.shape[1]
    floor = average * _LEAST_NOISE_SHARE
    # Either estimate alone can be far too low by chance on a small matrix.
    typical = values.square().quantile(0.5, -1) / rows
    if rows >= _TALL * n:
        # There the least singular value is a steady measure, also if most are of the signal.
        typical = torch.minimum(typical, (values[:, -1] / (rows**0.5 - n**0.5)).square())
    variance = torch.maximum(guess_rank(values, rows, floor)[1], typical)
    return torch.maximum(variance * max(10, rows * n / 200), floor)


def empirical_bayes(values: Tensor, rows: int) -> dict[str, Tensor]:
    """Hoff's hyperparameters from singular values [D, n]: averages over least-squares fits."""
    n, (means, variances) = values.shape[1], _running_moments(values)
    k = torch.arange(1, n + 1, dtype=values.dtype, device=values.device)
    squares = values.square()
    # The k-th square is left in the residual of the fits of rank 0 to k - 1.
    noise = (squares * k).sum(-1) / (rows * n * (n + 1))
    noise = torch.minimum(noise, _most_noise(values, rows, noise))
    mu_mean = means.sum(-1) / (n + 1)
    return {
        "noise_variance": noise,
        "mu_mean": mu_mean,
        "mu_variance": ((means - mu_mean[:, None]).square().sum(-1) + mu_mean.square()) / n,
        # One singular value, or equal ones, would otherwise make this prior improper.
        "spread_variance": torch.maximum(variances.sum(-1) / (n + 1), noise / 10),
    }


def rank_log_odds(probabilities: Tensor) -> Tensor:
    """log p(k + 1) / p(k) for k = 0..max_rank: infinite where a step leaves the support."""
    logs = torch.nn.functional.pad(probabilities, (0, 1)).log()
    return logs.diff().nan_to_num(math.inf, math.inf, -math.inf)
