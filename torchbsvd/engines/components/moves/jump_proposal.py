"""Proposals for one component given the others: its size x = |d|, then v, then u.

They come from large-matrix approximations, whose errors cost acceptance and never exactness.
Each returns `current` where `exists`, and a draw elsewhere, with the density at either. Numbers
are [B, 1] and vectors [B, 1, length]; a stands for phi x.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad, softplus

from torchbsvd.numerics.random import Random
from torchbsvd.numerics.sphere import length, project_off

_BINS = 24
# In sds of the noise: how far above the least size that a prior allows the histogram reaches.
_LEAST_RANGE = 2


class Room(NamedTuple):
    """What the staying components leave for one more."""

    m: Tensor  # free dimensions of u
    n: Tensor  # free dimensions of v
    excess: int  # m - n
    squared_excess: Tensor
    phi: Tensor
    least: Tensor | None  # as in `Priors`
    edge: Tensor  # d^2 at the noise edge, or at the end of a jump's reach if `flat`
    half_weak: Tensor  # d^2 at which `weakness` is one half
    flat: bool  # whether the spectrum is unknown
    rivals: Tensor  # their total weakness
    strong: Tensor  # how many eigenvalues of Z'Z they explain
    top: Tensor  # the next eigenvalue
    depth: Tensor  # [B, n]: how far each eigenvalue lies below it, or zero
    prior_mean: Tensor  # of d, with mu integrated out
    prior_size: Tensor  # its absolute value
    prior_sd: Tensor


def weakness(d: Tensor, half_weak: Tensor) -> Tensor:
    """The weight by which a component is picked for death: 1 far under the edge, then falling."""
    relative = (d.square() / half_weak).clamp_(max=1e4)
    return relative.square_().square_().add_(1).reciprocal_()


def log_chance_to_die(x: Tensor, room: Room) -> Tensor:
    """The log probability that a death picks a component of size x, rather than one that stays."""
    return (room.rivals / weakness(x, room.half_weak)).log1p_().neg_()


def _log_folded_prior(x: Tensor, room: Room) -> Tensor:
    """log(N(x) + N(-x)) under the prior of d, without the factor 1 / (sd sqrt(2 pi))."""
    x, mean = x / room.prior_sd, room.prior_size / room.prior_sd
    distance = x - mean
    return softplus(x * (-2 * mean), threshold=40).addcmul_(distance, distance, value=-0.5)


def propose_size(room: Room, current: Tensor, exists: Tensor, rng: Random) -> tuple[Tensor, Tensor]:
    """x, and log(folded prior / proposal) at it.

    The proposal is a histogram of the prior, times the spiked model's marginal likelihood, times
    the chance of the death that would undo the birth. A size outside it cannot die.
    """
    per_sd, peak = room.phi.sqrt(), room.phi * room.top
    total, product = room.m + room.n, room.m * room.n
    edge, excess = product.sqrt(), peak - total
    debiased = (excess + torch.add(excess.square(), product, alpha=-4).relu().sqrt()) / 2
    likely = room.edge.sqrt() if room.flat else (torch.maximum(edge, debiased).sqrt() + 3) / per_sd
    allowed = room.prior_size.add(room.prior_sd, alpha=4)
    # A prior that is narrow against the noise overrules the data.
    narrowness = ((per_sd * room.prior_sd).square() + 1).reciprocal()
    high = torch.minimum(allowed, torch.lerp(likely, allowed, narrowness))
    low = high.sub(room.prior_sd, alpha=8).relu()
    if room.least is not None:
        low = torch.maximum(low, room.least / per_sd)
        high = torch.maximum(high, (room.least + _LEAST_RANGE) / per_sd)
    width = (high - low) / _BINS
    steps = torch.arange(0.5, _BINS, dtype=width.dtype, device=width.device)
    centres = torch.addcmul(low, width, steps)

    # The likelihood's slope in t = x sqrt(phi). Below the noise edge it never falls.
    t = centres * per_sd
    square = t * t
    root = torch.addcmul(room.squared_excess, square, peak, value=4).sqrt_()
    slope = root.sub_(total).div_(t).sub_(t, alpha=2)
    rise = torch.where(square > edge, slope, slope.relu()).mul_(width * per_sd / 2)
    log_mass = rise.cumsum(-1).sub_(rise, alpha=0.5).add_(_log_folded_prior(centres, room))
    mass = log_mass.add_(log_chance_to_die(centres, room)).softmax(-1)

    drawn = rng.choose(mass)
    x = torch.where(exists, current, torch.addcmul(low, width, drawn + rng.uniform(*width.shape)))
    own = ((current - low) / width + 1).nan_to_num().clamp(0, _BINS + 1).long()
    index = torch.where(exists, own, drawn + 1)
    density = pad(mass, (1, 1)).gather(1, index) * (room.prior_sd / width)
    return x, _log_folded_prior(x, room) - (density * math.sqrt(2 * math.pi)).log()


def _saddle_gap(room: Room, a: Tensor) -> Tensor:
    """z - top, where z solves (n~ / (n - T)) sum_(i > T) 1 / (z - lambda_i) = a^2 / alpha(z)."""
    square = a.square()
    twice = square + square

    def alpha_share(z: Tensor) -> tuple[Tensor, Tensor]:
        radical = torch.addcmul(room.squared_excess, square, z, value=4).sqrt()
        return (radical + room.excess) / twice, radical

    # A smaller gap would make V'SV too ill-conditioned to factor.
    floor = torch.maximum(alpha_share(room.top)[0], room.top * (1e3 * torch.finfo(a.dtype).eps))
    # Start from the solution for pure noise, or from the floor above the edge.
    t2 = square / room.phi
    for_noise = (room.m + t2) * (room.n + t2) / square - room.top
    gap = torch.fmax(for_noise * (t2.square() < room.m * room.n), floor)

    # One Newton step on the reciprocals. Each explained eigenvalue adds 1 to both sums.
    relative = gap / (gap + room.depth)
    first = relative.sum(1, keepdim=True) - room.strong
    second = relative.square_().sum(1, keepdim=True) - room.strong
    scale = (room.depth.shape[1] - room.strong) / (room.n * first)
    target, radical = alpha_share(room.top + gap)
    slope = scale * second / first - radical.reciprocal()
    return torch.fmax(gap - (gap * scale - target) / slope, floor)


def propose_right(
    room: Room, a: Tensor, frame: Tensor, stay: Tensor, current: Tensor, exists: Tensor, rng: Random
) -> tuple[Tensor, Tensor]:
    """v off `frame`, and its log density g against the uniform law.

    v = w / |w|, with w ~ N(0, S) given V'w = 0 and S proportional to 1 / (z - lambda), so
    g(v) = |S|^(-1/2) |V'SV|^(1/2) (v'S^-1 v)^(-n/2). It is NaN where V'SV cannot be factored.
    """
    gap = _saddle_gap(room, a)
    sd = (gap / (gap + room.depth)).sqrt_()[:, None]
    scaled = frame * sd
    gram = torch.bmm(scaled, scaled.mT)
    gram.diagonal(dim1=1, dim2=2).add_(~stay)
    factor, failed = torch.linalg.cholesky_ex(gram)

    noise = rng.normal(*sd.shape)
    overlap = torch.linalg.solve_triangular(factor, torch.bmm(noise, scaled.mT).mT, upper=False)
    overlap = torch.linalg.solve_triangular(factor.mT, overlap, upper=True).mT
    w = project_off(noise.baddbmm_(overlap, scaled, alpha=-1).mul_(sd), frame)
    v = torch.where(exists[..., None], current, w.div_(length(w)))

    log_determinant = factor.diagonal(dim1=1, dim2=2).log().sum(1, keepdim=True)
    log_length = torch.linalg.vector_norm(v / sd, dim=2).log()
    log_density = log_determinant - room.n * log_length - sd.log().sum(2)
    return v, log_density.masked_fill(failed[:, None] != 0, math.nan)


def propose_left(
    room: Room,
    a: Tensor,
    pull: Tensor,
    noise: Tensor,
    frame: Tensor,
    current: Tensor,
    exists: Tensor,
) -> tuple[Tensor, Tensor]:
    """u off `frame`, near its conditional vMF(a P pull), and its log density against the uniform.

    The law is the spherical Cauchy that Wood's sampler takes as its envelope: a Moebius map of
    a uniform vector, with density ((1 - |c|^2) / |u - c|^2)^(m - 1) for a centre c in the ball.
    """
    pair = project_off(torch.cat([pull, noise], 1), frame)
    lengths = length(pair)
    mean, uniform = pair.div_(lengths).split(1, 1)
    kappa = (a + a) * lengths[:, 0]
    root = (room.m / (kappa + torch.hypot(kappa, room.m))).sqrt()[..., None]
    # |c| = 1 - shortfall, kept apart because it nears 1 for a strong component.
    shortfall = (root + root) / (root + 1)
    centre, spread = torch.addcmul(mean, mean, shortfall, value=-1), shortfall * (2 - shortfall)
    shifted = uniform + centre
    # Projecting once more keeps rounding from building up over a run.
    u = project_off(torch.addcmul(centre, shifted, spread / length(shifted).square()), frame)
    size = length(u)
    u = torch.where(exists[..., None], current, u.div_(size))
    log_density = (room.m - 1) * (spread / length(u - centre).square())[:, 0].log()
    # Where rounding left no direction, a birth and a death are both refused.
    return u, log_density.masked_fill(size[:, 0] < 1e-2, math.nan)
