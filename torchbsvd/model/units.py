"""Between the user's matrix and the working one, which is tall, of size 1 and evenly noisy."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..inputs.problem import Problem, interior_shape
from .estimates import noise_scales


@dataclass(frozen=True)
class Units:
    """y_ij = unit * sqrt(row_scale_i * column_scale_j) * working value. All float64.

    The scales are in the user's orientation, and ones unless the noise is scaled.
    """

    transposed: bool
    unit: Tensor  # [D]
    row_scales: Tensor  # [D, m]
    column_scales: Tensor  # [D, n]
    replicates: Tensor  # [D]: the working matrix is a mean of this many

    def turn(self, matrix: Tensor) -> Tensor:
        """From either orientation to the other."""
        return matrix.mT if self.transposed else matrix

    def order(self, rows: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
        """`turn` for a pair of things that belong to the two axes."""
        return (columns, rows) if self.transposed else (rows, columns)

    def cell_units(self) -> Tensor:
        """[D, m, n]: the size of one working unit in each of the user's cells."""
        return (self.unit[:, None] * self.row_scales.sqrt())[..., None] * self.column_scales.sqrt()[
            :, None
        ]

    def patterns(self) -> tuple[Tensor, Tensor, Tensor]:
        """A constant matrix in working units, as rows [D, 1, m] times columns [D, 1, n].

        Both have mean square 1, and are in the user's orientation. Third comes the constant.
        """
        rows, columns = (
            scales.reciprocal().mean(1) for scales in (self.row_scales, self.column_scales)
        )
        return (
            (self.row_scales * rows[:, None]).rsqrt()[:, None],
            (self.column_scales * columns[:, None]).rsqrt()[:, None],
            self.unit * (rows * columns).rsqrt(),
        )

    def log_jacobian(self, problem: Problem, shape: tuple[int, int]) -> Tensor:
        """[D]: what a log likelihood in working units needs to be one of the user's data."""
        if problem.family != "gaussian":
            return torch.zeros_like(self.unit)
        seen = ~problem.values.isnan()
        rows, columns = seen.sum(2), seen.sum(1)
        scales = (rows * self.row_scales.log()).sum(1) + (columns * self.column_scales.log()).sum(1)
        return -scales / 2 - self.unit.log() * (
            rows.sum(1) if problem.needs_theta else shape[0] * shape[1]
        )

    def working_values(self, problem: Problem) -> Tensor:
        """The data, with zeros in their missing cells."""
        values = problem.values.nan_to_num()
        if problem.family == "gaussian":
            values /= self.cell_units() if problem.scaled_noise else self.unit[:, None, None]
        return self.turn(values)


def choose_units(problem: Problem) -> Units:
    datasets, m, n = problem.values.shape
    rows, columns = interior_shape(m, n, problem.effects)
    ones = torch.ones(datasets, dtype=torch.float64, device=problem.values.device)
    scales = ones[:, None].repeat(1, m), ones[:, None].repeat(1, n)
    if problem.family != "gaussian":
        return Units(rows < columns, ones, *scales, ones)

    seen, values = ~problem.values.isnan(), problem.values.nan_to_num()
    largest = values.abs().amax((1, 2))
    empty = largest == 0
    values /= (largest + empty)[:, None, None]
    if problem.row_scales is not None and problem.column_scales is not None:
        scales = problem.row_scales, problem.column_scales
    elif problem.scaled_noise and not empty.any():
        scales = noise_scales(values, seen)
    if problem.scaled_noise:
        values /= (scales[0][..., None] * scales[1][:, None]).sqrt()
    unit = (
        largest * torch.linalg.vector_norm(values, dim=(1, 2)) / seen.sum((1, 2)).double().sqrt()
        + empty
    )
    replicates = ones if problem.size is None else (problem.size * seen).amax((1, 2))
    return Units(rows < columns, unit, *scales, replicates)
