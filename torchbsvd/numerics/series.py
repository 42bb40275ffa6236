"""Hoff's series for the Bayes factor of one more component, and the exact draws that go with it.

The factor is sum_l |E|^(2l) a_l b_l. With lambda the squared singular values over their sum,

    a_l = E[(lambda'q)^l] Gamma(m/2) / (Gamma(m/2 + l) l! 4^l),      q ~ Dirichlet(1/2, ..., 1/2)
    b_l = phi^(2l) sqrt(psi/(phi+psi)) exp(-mu^2 phi psi / (2 (phi+psi))) E[d^(2l)],
          d ~ N(mu psi/(phi+psi), 1/(phi+psi))

Everything here is float64, with one problem per entry of a leading axis. `squares` [B, p] holds
the squared singular values of an m x n matrix E, padded with zeros; m, n, phi, mu and psi are [B].
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchbsvd.numerics.random import Random
from torchbsvd.numerics.special import log_hyp0f1

_LOG_TOLERANCE = math.log(1e-15)
_TERMS_BETWEEN_CHECKS = 16
_PROPOSALS = 16


def ratio_bound(
    term: int, largest: Tensor, m: Tensor, phi: Tensor, mu: Tensor, psi: Tensor
) -> Tensor:
    """A bound on the ratio of consecutive terms from `term` on; `largest` is the top square."""
    mean, variance = mu * psi / (phi + psi), 1 / (phi + psi)
    return largest * phi**2 * (mean**2 / (term + 1) + 4 * variance) / (4 * (m / 2 + term))


def log_terms(
    squares: Tensor, m: Tensor, n: Tensor, phi: Tensor, mu: Tensor, psi: Tensor
) -> Tensor:
    """log(|E|^(2l) a_l b_l) as [B, terms], with enough terms that the tail is below rounding."""
    largest = squares.amax(-1)
    shares = torch.where(largest[:, None] > 0, squares / largest[:, None], 1.0)
    mean_square, variance = (mu * psi / (phi + psi)) ** 2, 1 / (phi + psi)
    scale = largest * phi**2 / 4
    terms = [(psi * variance).log() / 2 - mu**2 * phi * psi * variance / 2]
    # Both recursions carry ratios of consecutive values, which cannot overflow.
    running, moment_ratio = torch.zeros_like(shares), torch.ones_like(phi)
    while True:
        for k in range(len(terms) - 1, len(terms) - 1 + _TERMS_BETWEEN_CHECKS):
            running = shares * (running + 1)
            coefficient_ratio = running.sum(-1) / (2 * k + 2)
            running = running / coefficient_ratio[:, None]
            fall = 2 * k * (2 * k - 1) * variance / moment_ratio
            moment_ratio = mean_square + variance * (4 * k + 1 - fall)
            ratio = scale * coefficient_ratio * moment_ratio / ((m / 2 + k) * (n / 2 + k))
            terms.append(terms[-1] + ratio.log())
        result = torch.stack(terms, -1)
        bound = ratio_bound(len(terms) - 1, largest, m, phi, mu, psi)
        tail = terms[-1] + (bound / (1 - bound)).log() - result.logsumexp(-1)
        if not ((bound >= 1) | (tail > _LOG_TOLERANCE)).any():
            return result


def _until_accepted(propose: Callable[[], tuple[Tensor, Tensor]], rng: Random) -> Tensor:
    """Rejection sampling. `propose` gives values [B, tries, p] and log chances [B, tries]."""
    result, done = None, None
    while done is None or not done.all():
        values, log_chance = propose()
        # A chain that has gone non-finite must not hold up the others.
        accepted, first = (rng.accept(log_chance) | log_chance.isnan()).max(-1, keepdim=True)
        value = values.take_along_dim(first[..., None], 1)[:, 0]
        if result is None or done is None:
            result, done = value, accepted
        else:
            result, done = torch.where(done, result, value), done | accepted
    assert result is not None
    return result


def draw_size(power: Tensor, mean: Tensor, sd: Tensor, rng: Random) -> Tensor:
    """Draw d [B] from the density proportional to d^(2 power) N(d; mean, sd^2).

    On each side of zero the tangent of 2 power log|d| at the mode gives a normal envelope.
    """
    power, centre = power[:, None], (mean / sd)[:, None]
    root = (centre**2 + 8 * power).sqrt()
    modes = torch.cat([centre + root, centre - root], -1) / 2
    log_mass = torch.xlogy(2 * power, modes.abs()) - (modes - centre) ** 2 / 2

    def propose() -> tuple[Tensor, Tensor]:
        mode = modes.gather(-1, rng.choose(log_mass.softmax(-1), _PROPOSALS))
        value = torch.where(power > 0, mode, centre) + rng.normal(*mode.shape)
        relative = (value / mode).clamp(min=0)
        log_chance = torch.where(power > 0, 2 * power * (relative.log() - relative + 1), 0.0)
        return value[..., None], log_chance

    return sd * _until_accepted(propose, rng)[:, 0]


def draw_direction(squares: Tensor, free: Tensor, m: Tensor, a: Tensor, rng: Random) -> Tensor:
    """Draw unit v [B, p] on the `free` axes, with density 0F1(m/2; a^2 t/4), t = sum(squares v^2).

    The log density is concave in t, so the angular Gaussian (z - t)^(-n/2) that touches it at
    any t0 is an envelope. Bisection finds the t0 of the best one.
    """
    n, b, a = free.sum(-1, keepdim=True), m[:, None] / 2, a[:, None]
    largest = squares.amax(-1, keepdim=True)

    def log_density(t: Tensor, shift: int = 0) -> Tensor:
        return log_hyp0f1(b + shift, a * t.sqrt())

    def reach(t: Tensor) -> Tensor:
        """z - t for the envelope that touches at t."""
        return 2 * n * b / a**2 * (log_density(t) - log_density(t, 1)).exp()

    low, touch = torch.zeros_like(largest), largest
    for _ in range(16):
        middle = (low + touch) / 2
        distance = reach(middle)
        z = middle + distance
        too_low = (z <= largest) | ((free / (z - squares)).sum(-1, keepdim=True) > n / distance)
        low, touch = torch.where(too_low, middle, low), torch.where(too_low, touch, middle)
    distance, peak = reach(touch), log_density(touch)
    sd = (free / (touch + distance - squares)).sqrt()

    def propose() -> tuple[Tensor, Tensor]:
        w = sd[:, None] * rng.normal(len(sd), _PROPOSALS, sd.shape[1])
        v = w / w.norm(dim=-1, keepdim=True)
        t = (v**2 * squares[:, None]).sum(-1)
        return v, log_density(t) - peak + n / 2 * ((touch - t) / distance).log1p()

    return _until_accepted(propose, rng)
