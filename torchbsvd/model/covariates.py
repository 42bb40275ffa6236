"""From a problem's covariates to a standardised design, and its coefficients back again."""

import torch
from torch import Tensor

from ..inputs.problem import Problem
from .design import Design, build_design
from .units import Units

# Prior variances in working units, for covariates of sd 1. On the logit or log scale an sd of
# 2.5 is wide, yet keeps a covariate that separates the outcome finite.
_WIDE_VARIANCE = 100.0
_LINK_SCALE_VARIANCE = 2.5**2


def _standardise(values: Tensor, dims: tuple[int, ...]) -> tuple[Tensor, Tensor, Tensor]:
    if values.numel() == 0:
        return values.double(), *[values.double().sum(dims)] * 2  # type: ignore[return-value]
    sd, mean = torch.std_mean(values.double(), dims, correction=0, keepdim=True)
    sd = torch.where(sd > 1e-12 * mean.abs(), sd, mean.abs().clamp(min=1))
    return (values - mean) / sd, mean.squeeze(dims), sd.squeeze(dims)


def make_design(problem: Problem, units: Units) -> tuple[Design, Tensor]:
    """The design, one entry a data set, and [D, P, P] from its coefficients to the user's."""
    datasets, device = len(problem.values), problem.values.device
    p, q, constant = units.patterns()
    rows, row_means, row_sds = _standardise(problem.row_covariates.to(device), (-1,))
    columns, column_means, column_sds = _standardise(problem.column_covariates.to(device), (-1,))
    cells, cell_means, cell_sds = _standardise(problem.cell_covariates, (-2, -1))

    count = len(problem.coefficient_names)
    intercept = min(count, 1)
    left = torch.cat([p[:, :intercept], rows * p, p.expand(-1, len(columns), -1)], 1)
    right = torch.cat([q.expand(-1, intercept + len(rows), -1), columns * q], 1)
    cells = units.turn(cells * p[..., None] * q[:, :, None]).contiguous()

    def joined(first: float, *parts: Tensor) -> Tensor:
        return torch.cat(
            [part.expand(datasets, -1) for part in (p.new_full((intercept,), first), *parts)], 1
        )

    means, sds = (
        joined(0, row_means, column_means, cell_means),
        joined(1, row_sds, column_sds, cell_sds),
    )
    to_user = torch.diag_embed(1 / sds)
    to_user[:, :1] -= (means / sds)[:, None]

    given = problem.hyperparameters.get(
        "coefficient_variance", _WIDE_VARIANCE if problem.prior == "paper" else None
    )
    if given is not None:
        variance = given * (sds / constant[:, None]).square()
    else:
        variance = torch.full_like(
            sds, _WIDE_VARIANCE if problem.family == "gaussian" else _LINK_SCALE_VARIANCE
        )
        variance[:, :1] = _WIDE_VARIANCE
    effects = problem.effects in ("rows", "both"), problem.effects in ("columns", "both")
    design = build_design(
        effects[::-1] if units.transposed else effects,
        units.order(p, q),
        units.order(left, right),
        cells,
        1 / variance,
        problem.dtype if problem.needs_theta else torch.float64,
    )
    return design, to_user * constant[:, None, None]
