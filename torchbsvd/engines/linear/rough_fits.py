"""Quick point estimates for Gaussian data, from which priors and starting points are made."""

import math

import scipy
import torch
from torch import Tensor

from torchbsvd.engines.linear.design import Design
from torchbsvd.engines.linear.regression import least_squares
from torchbsvd.numerics.eigen import eigh, eigvalsh
from torchbsvd.numerics.random import Random
from torchbsvd.numerics.special import lower_median

_SOFT_ROUNDS, _HARD_ROUNDS = 24, 8
_SCALING_ROUNDS, _FACTOR_ROUNDS = 3, 20


def tail_squares(values: Tensor) -> Tensor:
    """Residual sums of squares [..., n + 1] of the least-squares fits of rank 0 to n."""
    return torch.nn.functional.pad(values.square().flip(-1).cumsum(-1).flip(-1), (0, 1))


def guess_rank(values: Tensor, rows: int, floor: Tensor) -> tuple[Tensor, Tensor]:
    """A rank [D] and its noise variance, from singular values [D, n] in falling order.

    It is the first rank whose residual has no singular value above its own noise edge, counting
    from the last wide gap. `floor` [D] adds to each residual sum of squares.
    """
    n = values.shape[1]
    k = torch.arange(n, device=values.device)
    free_rows, free_columns = (rows - k).to(values.dtype), (n - k).to(values.dtype)
    variance = (tail_squares(values)[:, :n] + floor[:, None]) / (free_rows * free_columns)
    edge = variance.sqrt() * (free_rows.sqrt() + free_columns.sqrt())
    wide_gap = (values.roll(1, -1) > edge * (1.2 + 4 / free_columns)) & (k <= 0.75 * n)
    start = (wide_gap * k).amax(-1, keepdim=True)
    settled = ((values <= edge) & (k >= start)) | (k == n - 1)
    rank = settled.max(-1, keepdim=True).indices
    return rank[:, 0], variance.gather(1, rank)[:, 0]


def debias(values: Tensor, variance: Tensor, rows: int) -> Tensor:
    """The size of a component that shows as each singular value; zero inside the noise bulk."""
    n = values.shape[1]
    excess = values.square() - variance[:, None] * (rows + n)
    gap = excess.square() - 4 * rows * n * variance[:, None].square()
    return torch.where((excess > 0) & (gap > 0), ((excess + gap.relu().sqrt()) / 2).sqrt(), 0.0)


def complete(y: Tensor, observed: Tensor, design: Design | None = None) -> Tensor:
    """Fill the gaps of y [D, m, n] with a low-rank fit plus noise like that of the other cells.

    The fit soft-thresholds singular values, down to the noise edge. Hard thresholds would lock in
    components that fit nothing but the errors of the first fill, so they come last, at a rank
    that cannot grow. The noise has a fixed seed and device, so it depends on the data alone.
    """
    if observed.all():
        return y
    _, m, n = y.shape
    count = observed.sum((1, 2), keepdim=True)
    fit = (y.sum((1, 2), keepdim=True) / count).expand_as(y)
    linear, rank = torch.zeros_like(y), torch.zeros_like(count[:, 0])
    for index in range(_SOFT_ROUNDS + _HARD_ROUNDS):
        filled = torch.where(observed, y, fit)
        if design is not None:
            linear = design.predictor(*least_squares(design, filled)).block()[:, 0]
        left, values, right = torch.linalg.svd(filled - linear, full_matrices=False)
        if index < _SOFT_ROUNDS:
            edge = torch.linalg.matrix_norm(filled - fit)[:, None] * (m**-0.5 + n**-0.5)
            top = values[:, :1]
            threshold = torch.maximum(edge, top * 0.7 ** (index + 1)).minimum(top * 0.95)
            values = (values - threshold).relu()
            rank = (values > 0.1 * edge).sum(1, keepdim=True).clamp(max=min(m, n) // 2)
        else:
            values = values * (torch.arange(values.shape[1], device=y.device) < rank)
        fit = linear + (left * values[:, None]) @ right
    freedom = torch.maximum(count - (rank * (m + n - rank))[..., None], count / 4)
    sd = (((y - fit) * observed).square().sum((1, 2), keepdim=True) / freedom).sqrt()
    noise = Random(0, torch.device("cpu"), y.dtype).normal(1, m, n).to(y.device)
    return torch.where(observed, y, fit + sd * noise)


def equalizer_scales(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Row and column noise variances of complete matrices, up to a factor: the Dyson equalizer."""
    left, values, right = torch.linalg.svd(matrix, full_matrices=False)
    level = torch.maximum(values.quantile(0.5, -1, keepdim=True), values[:, :1] * 1e-8)
    share = (values.square() / (values.square() + level.square()))[..., None]
    variances = []
    for vectors in (left, right.mT):
        # One minus `level` times the diagonal of the resolvent.
        explained = (vectors.square() @ share)[..., 0].clamp(max=1 - 1e-12)
        variances.append(_tidied(explained / (1 - explained)))
    return variances[0], variances[1]


def residual_variances(
    matrix: Tensor, rows: Tensor, columns: Tensor
) -> tuple[list[Tensor], Tensor, Tensor]:
    """Noise variances of the rows and columns of complete matrices, relative to given scales.

    They are those of the residuals at a guessed rank, corrected for leverage. Also returns that
    rank [D, 1], and whether the residuals [D] are more than rounding errors.
    """
    even = matrix / (rows[..., None] * columns[:, None]).sqrt()
    left, values, right = torch.linalg.svd(even.nan_to_num(), full_matrices=False)
    top = values[:, 0].square()
    rank, variance = guess_rank(values, max(matrix.shape[1:]), top * 1e-24)
    # Taking out a component of the noise would lower the scales of its rows, and so strengthen it.
    edge = variance.sqrt() * sum(size**0.5 for size in matrix.shape[1:])
    rank = torch.minimum(rank, (values > 1.1 * edge[:, None]).sum(1))
    signal = torch.arange(values.shape[1], device=matrix.device) < rank[:, None]
    variances = []
    for vectors in (left.square(), right.mT.square()):
        squares = vectors @ (values.square() * ~signal)[..., None]
        leverage = vectors @ signal.to(values.dtype)[..., None]
        variances.append((squares / (1 - leverage).clamp(min=1e-9))[..., 0])
    return variances, rank[:, None], variance * matrix[0].numel() > 1e-13 * top


def noise_scales(y: Tensor, observed: Tensor) -> tuple[Tensor, Tensor]:
    """Row [D, m] and column [D, n] factors of the noise variance, each of geometric mean 1.

    The equalizer needs no rank, but counts some signal as noise. Residuals then refine it.
    """
    scales = list(equalizer_scales(complete(y, observed)))
    for _ in range(_SCALING_ROUNDS):
        sd = (scales[0][..., None] * scales[1][:, None]).sqrt()
        filled = complete(y / sd, observed) * sd
        variances, rank, noisy = residual_variances(filled, *scales)
        counts = observed.sum(2), observed.sum(1)
        scales = [
            _shrunk(_tidied(scale * variance), count - rank).where(noisy[:, None], 1.0)
            for scale, variance, count in zip(scales, variances, counts, strict=True)
        ]
    return scales[0], scales[1]


def _tidied(scales: Tensor) -> Tensor:
    # A row with no noise at all, such as one of zeros, must not get an infinite weight.
    scales = torch.maximum(scales, scales.quantile(0.75, -1, keepdim=True) * 1e-4).clamp(min=1e-200)
    return scales / scales.log().mean(-1, keepdim=True).exp()


def _shrunk(scales: Tensor, freedom: Tensor) -> Tensor:
    """Pull scales towards 1 by the share of their spread that is chance: even noise stays even."""
    logs, chance = scales.log(), torch.polygamma(1, freedom.clamp(min=1).to(scales.dtype) / 2)
    real = (logs.square().mean(-1, keepdim=True) - lower_median(chance, -1)[..., None]).relu()
    # A scale far beyond chance is real, even if it is the only one.
    real = torch.maximum(real, logs.square() - 9 * chance)
    return _tidied((logs * real / (real + chance)).exp())


def uneven_noise(y: Tensor, seen: Tensor, least_freedom: int = 4) -> tuple[Tensor, Tensor]:
    """[D]: whether the rows, and the columns, differ in their noise by far more than chance allows.

    `y` has its gaps filled. The residuals are those of a rank that is guessed after the noise has
    been evened out, since extra components would absorb the noisiest rows.
    """
    scales = equalizer_scales(y)
    variances, rank, noisy = residual_variances(y, *scales)
    by_row = _differ(scales[0] * variances[0], seen.sum(2) - rank, least_freedom)
    by_column = _differ(scales[1] * variances[1], seen.sum(1) - rank, least_freedom)
    return noisy & by_row, noisy & by_column


def _differ(variance: Tensor, spare: Tensor, least_freedom: int) -> Tensor:
    """Whether variances [D, count], with `spare` degrees of freedom each, are clearly unequal."""
    variance = variance.masked_fill((spare < least_freedom) | (variance < 1e-20), torch.nan)
    freedom = spare.clamp(min=1).cpu().numpy()

    def chance_bound(tail: float, upper: bool) -> Tensor:
        law = scipy.stats.chi2(freedom)
        return torch.from_numpy((law.isf(tail) if upper else law.ppf(tail)) / freedom).to(variance)

    relative = variance / variance.nanquantile(0.5, 1, keepdim=True, interpolation="lower")
    known = (~variance.isnan()).sum(1)
    low, high = chance_bound(0.002, False) / 1.25, 1.25 * chance_bound(0.002, True)
    outside = (relative < low) | (high < relative)
    extreme = relative > 2 * chance_bound(1e-4 / variance.shape[1], True)
    return ((outside.sum(1) >= 3) & (outside.sum(1) > 0.1 * known)) | extreme.any(1)


def gain_of_uneven_columns(y: Tensor) -> Tensor:
    """[D]: in the Bayesian information criterion, of factor analysis over even noise.

    Each has its best rank. It is for complete matrices with far more rows than columns.
    """
    _, m, n = y.shape
    ranks = torch.arange(n, device=y.device)
    covariance = (y.mT @ y / m)[:, None]
    is_signal = ranks.flip(0) < ranks[:, None]  # [ranks, rising eigenvalues]
    parameters = n * ranks - ranks * (ranks - 1) / 2

    def criterion(noise: Tensor, values: Tensor, count: int) -> Tensor:
        """`values` are the eigenvalues in units of the noise."""
        fitted = values.clamp(min=1).where(is_signal, 1)
        deviance = m * (noise.log() + fitted.log() + values / fitted).sum(2)
        return (deviance + (parameters + count) * math.log(m)).amin(1)

    values = eigvalsh(covariance).clamp(min=1e-300)
    even = (values * ~is_signal).sum(2, keepdim=True) / (n - ranks)[:, None]
    total = covariance.diagonal(0, 2, 3).clamp(min=1e-300)
    noise = (total / 2).expand(-1, n, -1)
    for _ in range(_FACTOR_ROUNDS):
        used, sd = noise, noise.sqrt()
        scaled, axes = eigh(covariance / sd[..., None] / sd[..., None, :])
        common = (axes.square() @ ((scaled - 1).relu() * is_signal)[..., None])[..., 0] * noise
        noise = torch.maximum(total - common, total * 1e-4)
    return criterion(even, values / even, 1) - criterion(used, scaled, n)
