"""The joint Gaussian conditional of the coefficients and the row and column effects."""

import torch
from torch import Tensor

from torchbsvd.engines.linear.design import Design
from torchbsvd.numerics.random import Random

Linear = tuple[Tensor, Tensor, Tensor]  # beta, row effects, column effects


def conditional(
    design: Design,
    current: Linear,
    residual_sums: Linear,
    phi: Tensor,
    effect_precision: Tensor,
    rng: Random | None,
) -> Linear:
    """Draw beta with both effects integrated out, then the row effects, then the column effects.

    `residual_sums` is `Design.linear_gradient` of theta - eta at `current`. No `rng` gives the
    mean. A joint draw keeps a row covariate from sticking to the row effects that it resembles.
    """

    def noise(like: Tensor) -> Tensor:
        return torch.zeros_like(like) if rng is None else rng.normal(*like.shape)

    beta, a, b = (part.double()[:, None] for part in current)
    total, by_row, by_column = (part.double()[:, None] for part in residual_sums)
    p, q = design.row_pattern.double(), design.column_pattern.double()
    m, n = p.shape[-1], q.shape[-1]
    phi = phi.double()[:, None, None]
    row_precision, column_precision = effect_precision.double()[:, None].split(1, -1)

    # Sums of the residual with the effects put back.
    total = total + a @ design.row_sums.mT + b @ design.column_sums.mT
    by_row = by_row + n * a + p * (b @ q.mT)
    by_column = by_column + m * b + q * (a @ p.mT)

    # Its covariance has four eigenvalues: of interactions, row means, column means, grand mean.
    row_part = design.has_row_effects * n / row_precision
    column_part = design.has_column_effects * m / column_precision
    on_rows, on_columns = 1 / (1 / phi + row_part), 1 / (1 / phi + column_part)
    on_grand = 1 / (1 / phi + row_part + column_part)
    grand_sums = design.row_sums @ p.mT

    def weigh(whole: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
        return (
            phi * whole
            + (on_rows - phi) / n * (rows @ design.row_sums.mT)
            + (on_columns - phi) / m * (columns @ design.column_sums.mT)
            + (on_grand - on_rows - on_columns + phi) / (m * n) * (rows @ p.mT) * grand_sums.mT
        )

    precision = weigh(design.gram, design.row_sums, design.column_sums)
    factor = torch.linalg.cholesky_ex(precision + torch.diag_embed(design.prior_precision)).L
    slope = weigh(total, by_row, by_column) - design.prior_precision[:, None] * beta
    white = torch.linalg.solve_triangular(factor, slope.mT, upper=False)
    step = torch.linalg.solve_triangular(factor.mT, white + noise(white), upper=True).mT
    by_row, by_column = by_row - step @ design.row_sums, by_column - step @ design.column_sums

    if design.has_row_effects:
        shock = noise(a)
        across, along = (
            weight * by_row / (row_precision + n * weight)
            + shock / (row_precision + n * weight).sqrt()
            for weight in (phi, on_columns)
        )
        a = across + p * ((along - across) @ p.mT) / m
    if design.has_column_effects:
        precision = column_precision + m * phi
        b = phi * (by_column - q * (a @ p.mT)) / precision + noise(b) * precision.rsqrt()
    dtype = current[0].dtype
    return (beta + step)[:, 0].to(dtype), a[:, 0].to(dtype), b[:, 0].to(dtype)


def least_squares(design: Design, matrix: Tensor) -> Linear:
    """Fit coefficients and effects to complete matrices [B, m, n], with almost no shrinkage."""
    datasets, m, n = matrix.shape
    zeros = matrix.new_zeros
    zero = zeros(design.prior_precision.shape), zeros(datasets, m), zeros(datasets, n)
    predictor = design.predictor(*zero)
    sums = predictor.zero_gradient()
    predictor.add_gradient(sums, matrix.unflatten(0, (len(design.cells), -1)))
    phi, precision = matrix.new_full((datasets,), 1e6), matrix.new_full((datasets, 2), 1e2)
    return conditional(design, zero, design.linear_gradient(sums), phi, precision, None)
