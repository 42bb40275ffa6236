"""The model, and an exact draw of each of its parts given the others.

    z_ij = b_j + f_i'q_j + e_ij,      e_ij ~ N(0, psi_j)
    f_ik ~ N(mean_gk, spread_gk) for the row's group g,      mean_gk ~ N(0, between_k)
    q_jk ~ N(0, size_k reach_j)

The last factors may be covariates, which are known. Their loadings are the columns' slopes.
psi is 1 where a column's values cannot tell it: with two of them, and in a category.
Tensors are [D, chains, ...]. Those with a line for each row may be in float32.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbsvd.engines.copula.bounds import Bounds, Layout
from torchbsvd.engines.sampling import budgets
from torchbsvd.numerics.random import Random
from torchbsvd.numerics.ridge import draw_shift
from torchbsvd.numerics.special import normal_cdf


class InverseGamma(NamedTuple):
    shape: float
    scale: float

    def given(self, count: Tensor | float, squares: Tensor, rng: Random) -> Tensor:
        """A variance, given so many normal values with this sum of squares."""
        shape = torch.zeros_like(squares) + (self.shape + count / 2)
        return (self.scale + squares / 2) / rng.gamma(shape)


class Priors(NamedTuple):
    noise: InverseGamma = InverseGamma(1, 0.05)
    size: InverseGamma = InverseGamma(1, 0.02)
    reach: InverseGamma = InverseGamma(2, 2)
    spread: InverseGamma = InverseGamma(2, 2)
    between: InverseGamma = InverseGamma(1, 1)
    concentration: float = 0.5  # of the Dirichlet prior of the groups' weights
    intercept_variance: float = 10.0


class Rows(NamedTuple):
    latent: Tensor  # z: [..., m, P]
    factors: Tensor  # f: [..., m, K]
    group: Tensor  # [..., m]


class Columns(NamedTuple):
    loadings: Tensor  # q: [..., P, K]
    intercepts: Tensor  # [..., P]
    noise: Tensor
    reach: Tensor
    sizes: Tensor  # [..., K]


class Mixture(NamedTuple):
    weights: Tensor  # [..., G]
    means: Tensor  # [..., G, K]
    spreads: Tensor
    between: Tensor  # [..., K]


def truncated_normal(mean: Tensor, sd: Tensor, lower: Tensor, upper: Tensor, rng: Random) -> Tensor:
    """By inversion, in whichever tail keeps the small probabilities exact."""
    low, high = (lower - mean) / sd, (upper - mean) / sd
    sign = torch.where(low > -high, -1.0, 1.0).to(mean)
    ends = normal_cdf(low * sign), normal_cdf(high * sign)
    limits = torch.finfo(mean.dtype)
    chance = ends[0].lerp_(ends[1], rng.uniform(*mean.shape)).clamp_(limits.tiny, 1 - limits.eps)
    return torch.special.ndtri(chance).mul_(sign).mul_(sd).add_(mean).clamp_(lower, upper)


def draw_latent(
    rows: Rows, columns: Columns, bounds: Bounds, layout: Layout, rng: Random
) -> Tensor:
    old = rows.latent
    eta = rows.factors @ columns.loadings.mT.to(old) + columns.intercepts[..., None, :].to(old)
    sd = columns.noise.sqrt()[..., None, :].to(old)
    if not layout.categories:
        return truncated_normal(eta, sd, bounds.lower, bounds.upper, rng)
    # First the levels that have lost stay under the winner, and then it stays above them.
    winner = bounds.winner.expand_as(old)
    has_lost = bounds.winner != torch.arange(old.shape[-1], device=old.device)
    upper = torch.where(has_lost, old.gather(-1, winner), bounds.upper)
    z = truncated_normal(eta, sd, bounds.lower, upper, rng)
    losers = z.masked_fill(~has_lost, -math.inf)
    lower = torch.stack([losers[..., part].amax(-1) for part in layout.categories], -1)
    chosen = bounds.chosen.expand_as(lower)
    unbounded = lower.new_full((), math.inf)
    best = truncated_normal(eta.gather(-1, chosen), lower.new_ones(()), lower, unbounded, rng)
    return z.scatter_(-1, chosen, best)


class Placing(NamedTuple):
    """All that a row's group and factors follow from, besides its latent values."""

    projection: Tensor  # [..., P, K]
    intercepts: Tensor
    pulls: Tensor  # [..., G K]: of the groups' means, once whitened
    whitening: Tensor  # [..., K, G K]
    colouring: Tensor
    log_weights: Tensor  # [..., G]
    slopes: Tensor  # [..., P, covariates]

    @classmethod
    def of(cls, columns: Columns, mixture: Mixture, dtype: torch.dtype) -> "Placing":
        weights, means, spreads, _ = mixture
        loadings, slopes = columns.loadings.tensor_split([means.shape[-1]], -1)
        projection = loadings / columns.noise[..., None]
        information = loadings.mT @ projection
        root, inverse = _roots(information[..., None, :, :] + torch.diag_embed(1 / spreads))
        pulls = (inverse @ (means / spreads)[..., None]).flatten(-3)
        log_weights = weights.log() - (means.square() / spreads + spreads.log()).sum(-1) / 2
        log_weights -= root.diagonal(0, -2, -1).log().sum(-1)
        by_group = (x.transpose(-3, -2).flatten(-2) for x in (inverse.mT, inverse))
        parts = projection, columns.intercepts, pulls, *by_group, log_weights, slopes
        return cls(*(x.to(dtype) for x in parts))

    def draw(self, latent: Tensor, covariates: Tensor, rng: Random) -> Rows:
        """Given `covariates` [m, C]: the group with the factors integrated out, and then those."""
        each = math.prod(self.pulls.shape) // 2 + 1
        left_over = latent - covariates @ self.slopes.mT if covariates.shape[1] else latent
        parts = left_over.split(budgets.block_rows(each, latent.device), -2)
        factors, group = zip(*(self._of_block(x, rng) for x in parts), strict=True)
        known = covariates.expand(*latent.shape[:-1], -1)
        return Rows(latent, torch.cat([torch.cat(factors, -2), known], -1), torch.cat(group, -1))

    def _of_block(self, latent: Tensor, rng: Random) -> tuple[Tensor, Tensor]:
        groups = self.log_weights.shape[-1]
        pull = (latent - self.intercepts[..., None, :]) @ self.projection
        white = (pull @ self.whitening).add_(self.pulls[..., None, :]).unflatten(-1, (groups, -1))
        squares = torch.linalg.vector_norm(white, dim=-1).square_()
        group = rng.choose((squares / 2 + self.log_weights[..., None, :]).softmax(-1))
        own = group[..., None].expand(*group.shape, pull.shape[-1])
        noisy = white.gather(-2, own)[..., 0, :] + rng.normal(*pull.shape)
        factors = (noisy @ self.colouring).view_as(white).gather(-2, own)[..., 0, :]
        return factors, group[..., 0]


def _roots(precision: Tensor) -> tuple[Tensor, Tensor]:
    """The Cholesky factor, and its inverse."""
    root = torch.linalg.cholesky_ex(precision).L
    one = torch.eye(root.shape[-1], dtype=root.dtype, device=root.device)
    return root, torch.linalg.solve_triangular(root, one, upper=False)


class Sums(NamedTuple):
    """Over the rows, in float64. x is a row's factors, and then a 1."""

    xx: Tensor
    zx: Tensor
    zz: Tensor
    by_group: Tensor  # [..., G, K + 1]: of x
    squares_by_group: Tensor

    @classmethod
    def of(cls, rows: Rows, groups: int) -> "Sums":
        z, x = rows.latent, pad(rows.factors, (0, 1), value=1)
        member = (rows.group[..., None, :] == torch.arange(groups, device=x.device)[:, None]).to(x)
        parts = x.mT @ x, z.mT @ x, z.square().sum(-2), member @ x, member @ rows.factors.square()
        return cls(*(part.double() for part in parts))

    @property
    def rows(self) -> Tensor:
        return self.xx[..., -1, -1:]

    def moments(self) -> tuple[Tensor, Tensor]:
        """The mean and the covariance of the factors."""
        mean = self.xx[..., -1, :-1] / self.rows
        squares = self.xx[..., :-1, :-1] / self.rows[..., None]
        return mean, squares - mean[..., None] * mean[..., None, :]


def draw_columns(
    columns: Columns,
    sums: Sums,
    has_noise: Tensor,
    in_use: Tensor,
    layout: Layout,
    priors: Priors,
    rng: Random,
) -> tuple[Columns, Tensor]:
    """Also by what each column's latent values are to be multiplied.

    Where psi is 1, the latent values and the loadings would only creep in size together. So the
    former are first stretched, with the loadings integrated out (Liu and Wu 1999).
    `has_noise` is [D, 1, P], and `in_use` [D, 1, K] says which slots there are.
    """
    variances = columns.reach[..., None] * columns.sizes[..., None, :]
    variances = pad(variances, (0, 1), value=priors.intercept_variance)
    used = pad(in_use, (0, 1), value=True).double()[..., None, :]
    xx = (sums.xx * used * used.mT)[..., None, :, :]
    root = torch.linalg.cholesky_ex(
        xx / columns.noise[..., None, None] + torch.diag_embed(1 / variances)
    ).L
    pull = (sums.zx * used / columns.noise[..., None])[..., None]
    white = torch.linalg.solve_triangular(root, pull, upper=False)

    same = layout.same_variable.double()
    left_over = (sums.zz - white.square().sum((-2, -1))) @ same
    first = same.argmax(1)  # a category's columns stretch as one
    stretch = (2 * rng.gamma(sums.rows * same.sum(1) / 2)[..., first] / left_over).sqrt()
    stretch = stretch.masked_fill(has_noise, 1)

    noisy = white * stretch[..., None, None] + rng.normal(*white.shape)
    slopes = torch.linalg.solve_triangular(root.mT, noisy, upper=True)[..., 0] * used
    squares = sums.zz + ((slopes @ sums.xx - 2 * sums.zx) * slopes).sum(-1)
    noise = priors.noise.given(sums.rows, squares.clamp(min=0), rng).masked_fill(~has_noise, 1)
    loadings = slopes[..., :-1]
    in_sizes = (loadings.square() / columns.reach[..., None]).sum(-2)
    sizes = priors.size.given(in_use * loadings.shape[-2], in_sizes, rng)
    in_reach = (loadings.square() / sizes[..., None, :]).sum(-1)
    reach = priors.reach.given(in_use.sum(-1, keepdim=True), in_reach, rng)
    return Columns(loadings, slopes[..., -1], noise, reach, sizes), stretch


def shift_slopes(
    rows: Rows, columns: Columns, mixture: Mixture, covariates: Tensor, rng: Random
) -> Columns:
    """Against the factors, which it overwrites. They could otherwise hold a covariate for long."""
    slots = mixture.means.shape[-1]
    loadings, slopes = columns.loadings.tensor_split([slots], -1)
    own = rows.group[..., None].expand(*rows.group.shape, slots)
    weights = 1 / mixture.spreads.gather(-2, own)
    residuals = rows.factors[..., :slots] - mixture.means.gather(-2, own)
    x = covariates.double()
    of_rows = (weights.mT @ (x[:, :, None] * x[:, None]).flatten(1)).unflatten(-1, (x.shape[1], -1))
    weighted, precision = loadings / columns.reach[..., None], 1 / columns.sizes[..., slots:]
    pull = weighted.mT @ slopes * precision[..., None, :] - (residuals * weights).mT @ x
    a, b, c, d = (each.flatten(0, 1) for each in (of_rows, pull, weighted.mT @ loadings, precision))
    shift = draw_shift(a, b, c, d, rng).view_as(pull)
    rows.factors[..., :slots] += covariates @ shift.mT.to(covariates)
    return columns._replace(loadings=torch.cat([loadings, slopes - loadings @ shift], -1))


def draw_mixture(mixture: Mixture, sums: Sums, priors: Priors, rng: Random) -> Mixture:
    slots = mixture.means.shape[-1]
    totals, counts = sums.by_group[..., :slots], sums.by_group[..., -1:]
    precision = counts / mixture.spreads + 1 / mixture.between[..., None, :]
    means = totals / mixture.spreads / precision + rng.normal(*totals.shape) * precision.rsqrt()
    squares = sums.squares_by_group[..., :slots] - means * (2 * totals - counts * means)
    spreads = priors.spread.given(counts, squares.clamp(min=0), rng)
    between = priors.between.given(means.shape[-2], means.square().sum(-2), rng)
    weights = rng.gamma(counts[..., 0] + priors.concentration)
    return Mixture(weights / weights.sum(-1, keepdim=True), means, spreads, between)
