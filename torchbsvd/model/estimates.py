"""Quick point estimates for Gaussian data, from which priors and starting points are made."""

import torch
from torch import Tensor

from ..numerics.random import Random
from .design import Design
from .regression import least_squares

_SOFT_ROUNDS, _HARD_ROUNDS = 24, 8
_SCALING_ROUNDS = 4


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
    that cannot grow. The noise has a fixed seed, so the result depends on the data alone.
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
            values = (
                values
                - torch.maximum(edge, values[:, :1] * 0.7 ** (index + 1)).minimum(
                    values[:, :1] * 0.95
                )
            ).relu()
            rank = (values > 0.1 * edge).sum(1, keepdim=True).clamp(max=min(m, n) // 2)
        else:
            values = values * (torch.arange(values.shape[1], device=y.device) < rank)
        fit = linear + (left * values[:, None]) @ right
    freedom = torch.maximum(count - (rank * (m + n - rank))[..., None], count / 4)
    sd = (((y - fit) * observed).square().sum((1, 2), keepdim=True) / freedom).sqrt()
    return torch.where(observed, y, fit + sd * Random(0, y.device, y.dtype).normal(1, m, n))


def _equalizer_variances(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Row and column noise variances of complete matrices, up to a factor: the Dyson equalizer."""
    left, values, right = torch.linalg.svd(matrix, full_matrices=False)
    level = torch.maximum(values.quantile(0.5, -1, keepdim=True), values[:, :1] * 1e-8)
    share = (values.square() / (values.square() + level.square()))[..., None]
    variances = []
    for vectors in (left, right.mT):
        # One minus `level` times the diagonal of the resolvent.
        explained = (vectors.square() @ share)[..., 0].clamp(max=1 - 1e-12)
        variance = explained / (1 - explained)
        # A row with no noise at all, such as one of zeros, must not get an infinite weight.
        variances.append(torch.maximum(variance, variance.mean(-1, keepdim=True) * 1e-4))
    return variances[0], variances[1]


def noise_scales(y: Tensor, observed: Tensor) -> tuple[Tensor, Tensor]:
    """Row [D, m] and column [D, n] factors of the noise variance, each of geometric mean 1."""
    rows, columns = torch.ones_like(y[:, :, 0]), torch.ones_like(y[:, 0])
    for _ in range(1 if observed.all() else _SCALING_ROUNDS):
        sd = (rows[:, :, None] * columns[:, None]).sqrt()
        by_row, by_column = _equalizer_variances(complete(y / sd, observed))
        rows, columns = rows * by_row, columns * by_column
    return _centred(rows), _centred(columns)


def _centred(scales: Tensor) -> Tensor:
    return scales / scales.log().mean(-1, keepdim=True).exp()
