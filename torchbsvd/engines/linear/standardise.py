"""From a problem's covariates to a standardised design."""

from dataclasses import replace

import torch
from torch import Tensor

from torchbsvd.data.sparse_covariates import CellCovariates, SparseCovariates
from torchbsvd.engines.linear.design import Design
from torchbsvd.engines.linear.units import Units
from torchbsvd.engines.specify.problem import Problem
from torchbsvd.numerics.eigen import eigh

# Prior variances of coefficients in working units, for covariates of sd 1. On the logit or log
# scale an sd of 2.5 is wide, yet keeps a covariate that separates the outcome finite.
WIDE_VARIANCE = 100.0
LINK_SCALE_VARIANCE = 2.5**2
_LEAST_VARIANCE = 1e-3


def standardised(values: Tensor, dims: tuple[int, ...] = (-1,)) -> tuple[Tensor, Tensor, Tensor]:
    """With their means and their sds."""
    if values.numel() == 0:
        return values.double(), values.double().sum(dims), values.double().sum(dims)
    sd, mean = torch.std_mean(values.double(), dims, correction=0, keepdim=True)
    sd = torch.where(sd > 1e-12 * mean.abs(), sd, mean.abs().clamp(min=1))
    return (values - mean) / sd, mean.squeeze(dims), sd.squeeze(dims)


def shared_scaling(cells: CellCovariates) -> Tensor:
    """A `Problem.cell_scaling` for all data sets alike. Sparse ones are not centred."""
    if isinstance(cells, Tensor):
        _, means, sds = standardised(cells, (0, 2, 3))
    else:
        sds = cells.root_mean_squares()
        means = 0 * sds
    return torch.cat([means[None], torch.where(sds > 0, 1 / sds, 1).diag()])


def whitening(values: Tensor, weights: Tensor | None = None) -> Tensor:
    """[P, P]: it gives values [count, P] the mean products of the identity, and turns them least.

    A direction in which they hardly vary is stretched only so far.
    """
    weights = values.new_ones(len(values)) if weights is None else weights
    products = (values.double().T * weights) @ values.double() / weights.sum().clamp(min=1e-30)
    sds = products.diagonal().sqrt()
    sds = torch.where(sds > 0, sds, 1)
    variances, axes = eigh((products / sds / sds[:, None]).fill_diagonal_(1))
    return axes * variances.clamp(min=_LEAST_VARIANCE).rsqrt() @ axes.T / sds[:, None]


def _standardised_cells(problem: Problem) -> tuple[CellCovariates, Tensor, Tensor]:
    """With their means [D or 1, P], and the matrix [D or 1, P, P] by which they were multiplied."""
    cells = problem.cell_covariates
    if isinstance(cells, Tensor) and problem.cell_scaling is None:
        cells, means, sds = standardised(cells, (-2, -1))
        return cells, means, torch.diag_embed(1 / sds)
    scaling = shared_scaling(cells) if problem.cell_scaling is None else problem.cell_scaling
    means, matrix = scaling[:1], scaling[1:]
    if isinstance(cells, Tensor):
        cells = torch.einsum("dpij,pq->dqij", cells - means[..., None, None], matrix)
    else:
        cells = replace(cells, values=cells.values @ matrix.to(cells.values))
    return cells, means, matrix[None]


def make_design(problem: Problem, units: Units, dtype: torch.dtype) -> Design:
    """One entry a data set."""
    datasets, device = problem.data.datasets, problem.data.device
    p, q, constant = units.patterns()
    rows, row_means, row_sds = standardised(problem.row_covariates.to(device))
    columns, column_means, column_sds = standardised(problem.column_covariates.to(device))
    cells, cell_means, cell_matrix = _standardised_cells(problem)

    intercept = min(len(problem.coefficient_names), 1)
    left = torch.cat([p[:, :intercept], rows * p, p.expand(-1, len(columns), -1)], 1)
    right = torch.cat([q.expand(-1, intercept + len(rows), -1), columns * q], 1)
    table: CellCovariates
    if isinstance(cells, SparseCovariates):
        # Only the factor engine has these, and it needs none of the products below.
        table = replace(cells, values=cells.values.to(dtype)).for_datasets(datasets)
        cells = p.new_zeros(datasets, 0, *problem.data.shape[1:])
    else:
        cells = units.turn(cells * p[..., None] * q[:, :, None]).contiguous()
        table = cells.to(dtype)

    def joined(*parts: Tensor) -> Tensor:
        return torch.cat([part.expand(datasets, -1) for part in parts], 1)

    means = joined(p.new_zeros(intercept), row_means, column_means, cell_means)
    sds = joined(p.new_ones(intercept), row_sds, column_sds, 1 / cell_matrix.diagonal(0, 1, 2))
    to_user = torch.diag_embed(1 / sds)
    outer = sds.shape[1] - cell_matrix.shape[1]
    to_user[:, outer:, outer:] = cell_matrix
    to_user[:, :1] -= (means[..., None] * to_user).sum(1, keepdim=True)

    (p, q), (left, right) = units.order(p, q), units.order(left, right)
    effects = problem.effects in ("rows", "both"), problem.effects in ("columns", "both")
    return Design(
        *units.order(*effects),
        row_pattern=p.to(dtype),
        column_pattern=q.to(dtype),
        left=left.to(dtype),
        right=right.to(dtype),
        cells=table,
        prior_precision=1 / _prior_variance(problem, sds / constant[:, None]),
        gram=_gram(left, right, cells),
        row_sums=torch.cat([left * (right @ q.mT), (cells @ q[:, None].mT)[..., 0]], 1),
        column_sums=torch.cat([right * (left @ p.mT), (p[:, None] @ cells)[:, :, 0]], 1),
        to_user=to_user * constant[:, None, None],
    )


def _prior_variance(problem: Problem, scale: Tensor) -> Tensor:
    """Of the working coefficients, which are the user's times `scale`."""
    papers = WIDE_VARIANCE if problem.prior == "paper" else None
    if (given := problem.hyperparameters.get("coefficient_variance", papers)) is not None:
        return given * scale.square()
    variance = torch.full_like(scale, WIDE_VARIANCE)
    if problem.family.discrete:
        variance[:, 1:] = LINK_SCALE_VARIANCE
    return variance


def _gram(left: Tensor, right: Tensor, cells: Tensor) -> Tensor:
    flat, cross = cells.flatten(2), ((left[:, None] @ cells) * right[:, None]).sum(-1)
    top = torch.cat([(left @ left.mT) * (right @ right.mT), cross.mT], 2)
    return torch.cat([top, torch.cat([cross, flat @ flat.mT], 2)], 1)
