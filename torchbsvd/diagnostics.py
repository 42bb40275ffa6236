"""Convergence diagnostics for draws [..., chains, draws], batched over the leading axes.

R-hat, ESS and Monte Carlo error follow Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021),
as ArviZ does. Results are float64 tensors on the CPU, and NaN with fewer than four draws.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

__all__ = ["ess_bulk", "ess_mean", "ess_tail", "geweke_z", "mcse_mean", "nested_rhat", "rhat"]


def _on_host(draws: Any) -> Tensor:
    return torch.as_tensor(draws, device="cpu").detach().double()


def _checked(function: Callable[[Tensor], Tensor]) -> Callable[[Any], Tensor]:
    @functools.wraps(function)
    def wrapper(draws: Any) -> Tensor:
        x = _on_host(draws)
        if x.ndim < 2:
            raise ValueError(f"draws must have shape [..., chains, draws], not {tuple(x.shape)}")
        if x.shape[-1] < 4 or x.numel() == 0:
            return x.new_full(x.shape[:-2], math.nan)
        return function(x).masked_fill(~x.isfinite().flatten(-2).all(-1), math.nan)

    return wrapper


def _split(x: Tensor) -> Tensor:
    half = x.shape[-1] // 2
    return torch.cat([x[..., :half], x[..., -half:]], -2)


def _normal_scores(x: Tensor) -> Tensor:
    values = x.flatten(-2).contiguous()
    order = values.sort().values
    # Equal values share their mean rank.
    ranks = (
        torch.searchsorted(order, values) + torch.searchsorted(order, values, right=True) + 1
    ).double() / 2
    ranks.masked_fill_(values.isnan().any(-1, keepdim=True), torch.nan)
    scores: Tensor = torch.special.ndtri((ranks - 3 / 8) / (ranks.shape[-1] + 1 / 4))
    return scores.view(x.shape)


def normalised_halves(x: Tensor) -> Tensor:
    """The normal scores of all draws, with each half of a chain as a chain of its own."""
    return _normal_scores(_split(x))


def _quantile(x: Tensor, level: float) -> Tensor:
    return torch.from_numpy(np.asarray(np.quantile(x.flatten(-2).numpy(), level, axis=-1)))[
        ..., None, None
    ]


def _plain_rhat(x: Tensor) -> Tensor:
    n = x.shape[-1]
    # Exact zeros for chains that never move, which rounding would not give.
    x = x - x[..., :1, :1]
    within = (x - x[..., :1]).var(-1).mean(-1)
    return (x.mean(-1).var(-1) / within + (n - 1) / n).sqrt()


def _ess(x: Tensor) -> Tensor:
    """By Geyer's initial monotone sequence of sums of neighbouring autocorrelations."""
    chains, n = x.shape[-2:]
    spectrum = torch.fft.rfft(x - x.mean(-1, keepdim=True), 2 * n)
    covariance = torch.fft.irfft(spectrum.abs().square().mean(-2), 2 * n)[..., :n] / n
    variance = covariance[..., :1]
    between = x.mean(-1).var(-1, keepdim=True) if chains > 1 else 0.0
    correlation = 1 - (variance * n / (n - 1) - covariance) / (variance + between)
    correlation[..., 0] = 1
    pairs = correlation[..., : 2 * max(1, (n - 1) // 2)].unflatten(-1, (-1, 2))
    sums = pairs.sum(-1)
    ends = sums <= 0
    ends[..., -1] = True
    end = ends.max(-1, keepdim=True).indices
    total = (sums.cummin(-1).values * (torch.arange(sums.shape[-1], device=x.device) < end)).sum(-1)
    last = torch.where(sums >= 0, pairs[..., 0], pairs[..., 0].relu()).gather(-1, end)[..., 0]
    time = (2 * total - 1 + last).clamp(min=1 / math.log10(chains * n))
    constant = (x == x[..., :1, :1]).flatten(-2).all(-1)
    return chains * n / time.masked_fill(constant, 1.0)


@_checked
def rhat(draws: Tensor) -> Tensor:
    """Rank-normalised split R-hat: NaN for a constant, infinite for chains stuck apart."""
    halves = _split(draws)
    folded = (halves - _quantile(halves, 0.5)).abs()
    return torch.fmax(_plain_rhat(_normal_scores(halves)), _plain_rhat(_normal_scores(folded)))


def nested_rhat(draws: Any, superchains: Any = 4) -> Tensor:
    """The R-hat of many short chains (Margossian and others, 2022). One draw each will do.

    It compares *superchains*: groups of chains that started from one point. `superchains` is their
    number, if each is a run of neighbouring chains, or else a label for each chain. All must have
    as many chains. The result is NaN for a constant, and nears 1 once the starts are forgotten.
    """
    x = _on_host(draws)
    if x.ndim < 2:
        raise ValueError(f"draws must have shape [..., chains, draws], not {tuple(x.shape)}")
    groups = _grouped(x - x[..., :1, :1], superchains)
    means = groups.mean(-1)
    within = (groups - groups[..., :1]).var(-1).mean(-1) if x.shape[-1] > 1 else 0.0
    between = (means - means[..., :1]).var(-1) if means.shape[-1] > 1 else 0.0
    spread = torch.zeros_like(means[..., 0]) + within + between
    return (1 + means.mean(-1).var(-1) / spread.mean(-1)).sqrt()


def _grouped(x: Tensor, superchains: Any) -> Tensor:
    """[..., superchains, chains of each, draws]."""
    chains, labels = x.shape[-2], torch.as_tensor(superchains, device="cpu").numpy()
    if labels.ndim == 0:
        labels = np.arange(chains) * labels // chains if 0 < labels <= chains else np.zeros(0)
    sizes = np.unique(labels, return_counts=True)[1]
    if labels.shape != (chains,) or len(sizes) < 2 or sizes.min() < sizes.max():
        raise ValueError(f"superchains must split {chains} chains into two or more equal groups")
    return x[..., np.argsort(labels, kind="stable").tolist(), :].unflatten(-2, (len(sizes), -1))


@_checked
def ess_mean(draws: Tensor) -> Tensor:
    """The effective sample size for the mean."""
    return _ess(_split(draws))


@_checked
def ess_bulk(draws: Tensor) -> Tensor:
    """The effective sample size of the rank-normalised draws."""
    return _ess(normalised_halves(draws))


@_checked
def ess_tail(draws: Tensor) -> Tensor:
    """The smaller of the effective sample sizes for the 5% and 95% quantiles."""
    low, high = (_ess(_split((draws <= _quantile(draws, p)).double())) for p in (0.05, 0.95))
    return torch.minimum(low, high)


@_checked
def mcse_mean(draws: Tensor) -> Tensor:
    """The Monte Carlo standard error of the mean."""
    return draws.flatten(-2).std(-1) / _ess(_split(draws)).sqrt()


def geweke_z(draws: Any) -> Tensor:
    """[..., chains]: the z score of a chain's first tenth against its last half.

    Both errors use the variance and autocorrelation of the last half, which is long enough to
    estimate them. A constant chain gives 0.
    """
    x = _on_host(draws)
    n = x.shape[-1]
    if n < 20:
        return x.new_full(x.shape[:-1], math.nan)
    first, last = x[..., : n // 10], x[..., -(n // 2) :]
    variance = last.var(-1) / _ess(last[..., None, :])
    error = (variance * (1 + last.shape[-1] / first.shape[-1])).sqrt()
    constant = (x == x[..., :1]).all(-1)
    return ((first.mean(-1) - last.mean(-1)) / error).masked_fill(constant, 0.0)
