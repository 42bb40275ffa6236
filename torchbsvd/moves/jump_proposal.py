"""Proposals for the size x = |d| and the direction v of one component, given the others.

They come from large-matrix approximations, whose errors cost acceptance and never exactness.
Values of a chain are [B, 1], and values of its candidates [B, candidates].
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..numerics.random import Random
from ..numerics.sphere import length, project_off

_BINS = 24
_PRIOR_SHARE = 0.1
_NEWTON_STEPS = 2


class Room(NamedTuple):
    """What the staying components leave for one more."""

    m: Tensor  # free dimensions of u
    n: Tensor  # free dimensions of v
    phi: Tensor
    top: Tensor  # the largest eigenvalue of Z'Z that no strong component explains
    depth: Tensor  # [B, n]: how far each eigenvalue lies below it, or zero
    unexplained: Tensor  # [B, n]: weights of the eigenvalues from it on, which sum to n
    prior_mean: Tensor  # of d, with mu integrated out
    prior_sd: Tensor


def _log_folded_prior(x: Tensor, room: Room) -> Tensor:
    """log(N(x) + N(-x)) under the prior of d, without the factor 1 / (sd sqrt(2 pi))."""
    x, mean = x / room.prior_sd, room.prior_mean.abs() / room.prior_sd
    return torch.nn.functional.softplus(x * (-2 * mean), threshold=40) - (x - mean).square() / 2


def propose_size(
    room: Room, current: Tensor, is_current: Tensor, rng: Random
) -> tuple[Tensor, Tensor]:
    """Sizes x, with `current` where `is_current`, and log(folded prior / proposal) at each.

    The proposal is a histogram of the prior times the spiked model's marginal likelihood,
    mixed with a little of the prior itself.
    """
    noise_sd, peak = room.phi.rsqrt(), room.phi * room.top
    total, product = room.m + room.n, room.m * room.n
    edge, excess = product.sqrt(), peak - total
    debiased = torch.maximum(edge, (excess + (excess.square() - 4 * product).relu().sqrt()) / 2)
    reach = room.prior_mean.abs().add(room.prior_sd, alpha=4)
    width = torch.minimum((debiased.sqrt() + 3) * noise_sd, reach) / _BINS
    centres = width * torch.arange(0.5, _BINS, dtype=width.dtype, device=width.device)

    # The likelihood's slope in t = x sqrt(phi). Below the noise edge it never falls.
    t = centres / noise_sd
    slope = (torch.hypot(room.m - room.n, t * (4 * peak).sqrt()) - total) / (t + t) - t
    rise = torch.where(t * t > edge, slope, slope.relu()) * (width / noise_sd)
    mass = (rise.cumsum(-1).sub(rise, alpha=0.5) + _log_folded_prior(centres, room)).softmax(-1)

    count = is_current.shape[1]
    inside, coin = rng.uniform(2, len(width), count).unbind(0)
    from_prior = torch.addcmul(room.prior_mean, room.prior_sd, rng.normal(len(width), count)).abs()
    x = torch.where(coin < _PRIOR_SHARE, from_prior, (rng.choose(mass, count) + inside) * width)
    x = torch.where(is_current, current, x)

    index = (x / width).nan_to_num().clamp(0, _BINS).long()
    density = torch.nn.functional.pad(mass, (0, 1)).gather(1, index) * (room.prior_sd / width)
    log_relative = (density * ((1 - _PRIOR_SHARE) * math.sqrt(2 * math.pi))).log()
    log_relative = log_relative - _log_folded_prior(x, room)
    return x, -torch.logaddexp(log_relative, torch.full_like(x, math.log(_PRIOR_SHARE)))


def _saddle_gap(room: Room, a: Tensor) -> Tensor:
    """z - top, where z solves sum_i unexplained_i / (z - lambda_i) = a^2 / alpha(z)."""
    difference, inverse = room.m - room.n, a.square().reciprocal()
    half_inverse, twice = inverse / 2, a + a

    def root(gap: Tensor) -> Tensor:
        return torch.hypot(difference, twice * (room.top + gap).sqrt())

    alpha_share = (difference + root(torch.zeros_like(a))) * half_inverse
    floor = torch.maximum(alpha_share, room.m * room.n * inverse - room.top)
    # A smaller gap would make V'SV too ill-conditioned to factor.
    gap = floor = torch.maximum(floor, room.top * (1e3 * torch.finfo(a.dtype).eps))
    weights = room.unexplained[..., None]
    for _ in range(_NEWTON_STEPS):
        relative = gap[..., None] / (gap[..., None] + room.depth[:, None])
        first = torch.bmm(relative, weights)[..., 0]
        second = torch.bmm(relative.square(), weights)[..., 0]
        radical = root(gap)
        miss = gap / first - (difference + radical) * half_inverse
        gap = torch.fmax(gap - miss / (second / first.square() - radical.reciprocal()), floor)
    return gap


def propose_direction(
    room: Room,
    a: Tensor,
    frame: Tensor,
    stay: Tensor,
    current: Tensor,
    is_current: Tensor,
    rng: Random,
) -> tuple[Tensor, Tensor]:
    """Directions v [B, candidates, n] off `frame`, and their log density g against the uniform.

    v = w / |w|, with w ~ N(0, S) given V'w = 0 and S proportional to 1 / (z - lambda), so
    g(v) = |S|^(-1/2) |V'SV|^(1/2) (v'S^-1 v)^(-n/2). It is NaN where V'SV cannot be factored.
    """
    gap = _saddle_gap(room, a)[..., None]
    variance = gap / (gap + room.depth[:, None])
    weighted = (frame[:, None] * variance[:, :, None]).flatten(1, 2)
    gram = torch.bmm(weighted, frame.mT).unflatten(1, (a.shape[1], -1))
    gram.diagonal(dim1=-2, dim2=-1).add_(~stay[:, None])
    factor, failed = torch.linalg.cholesky_ex(gram)

    w = variance.sqrt() * rng.normal(*variance.shape)
    overlap = torch.linalg.solve_triangular(factor, torch.bmm(w, frame.mT)[..., None], upper=False)
    overlap = torch.linalg.solve_triangular(factor.mT, overlap, upper=True)[..., 0]
    w = project_off(torch.addcmul(w, variance, torch.bmm(overlap, frame), value=-1), frame)
    v = torch.where(is_current[..., None], current, w / length(w))

    quadratic = torch.linalg.vecdot(v, v / variance)
    log_density = (
        factor.diagonal(dim1=-2, dim2=-1)
        .log()
        .sum(-1)
        .sub(variance.log().sum(-1) + torch.xlogy(room.n, quadratic), alpha=0.5)
    )
    return v, log_density.masked_fill(failed != 0, math.nan)
