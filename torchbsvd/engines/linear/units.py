"""Between the user's matrix and the working one, which is tall, of size 1 and evenly noisy."""

from dataclasses import dataclass, replace
from typing import TypeVar

import torch
from torch import Tensor

from torchbsvd.data.observations import Observations
from torchbsvd.engines.linear.rough_fits import noise_scales
from torchbsvd.engines.specify.problem import Problem

_T = TypeVar("_T")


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

    def order(self, rows: _T, columns: _T) -> tuple[_T, _T]:
        """`turn` for a pair of things that belong to the two axes."""
        return (columns, rows) if self.transposed else (rows, columns)

    def cell_units(self) -> Tensor:
        """[D, m, n]: the size of one working unit in each of the user's cells."""
        rows = self.unit[:, None] * self.row_scales.sqrt()
        return rows[..., None] * self.column_scales.sqrt()[:, None]

    def at(self, cells: Tensor) -> Tensor:
        """[count, 1]: the same for a list of cells."""
        dataset, i, j = cells.unbind(1)
        scale = self.row_scales[dataset, i] * self.column_scales[dataset, j]
        return (self.unit[dataset] * scale.sqrt())[:, None]

    def patterns(self) -> tuple[Tensor, Tensor, Tensor]:
        """A constant matrix in working units, as rows [D, 1, m] times columns [D, 1, n].

        Both have mean square 1, and are in the user's orientation. Third comes the constant.
        """
        rows = self.row_scales.reciprocal().mean(1, keepdim=True)
        columns = self.column_scales.reciprocal().mean(1, keepdim=True)
        p, q = (self.row_scales * rows).rsqrt(), (self.column_scales * columns).rsqrt()
        return p[:, None], q[:, None], self.unit * (rows * columns).rsqrt()[:, 0]

    def log_jacobian(self, data: Observations, cells: int | None = None) -> Tensor:
        """[D]: from a working log likelihood of the seen cells, or so many, to the user's."""
        seen = data.seen()
        rows, columns = seen.sum(2), seen.sum(1)
        scales = (rows * self.row_scales.log()).sum(1) + (columns * self.column_scales.log()).sum(1)
        return -scales / 2 - self.unit.log() * (cells or rows.sum(1))

    def working_values(self, problem: Problem) -> Tensor:
        """The data, with zeros in their missing cells."""
        values = problem.data.dense().nan_to_num()
        if problem.family.has_unit:
            values /= self.cell_units() if problem.scaled_noise else self.unit[:, None, None]
        return self.turn(values)


def users_units(problem: Problem) -> Units:
    """Those that change nothing."""
    datasets, m, n = problem.data.shape
    ones = torch.ones(datasets, dtype=torch.float64, device=problem.data.device)
    return Units(False, ones, ones[:, None].repeat(1, m), ones[:, None].repeat(1, n), ones)


def choose_units(problem: Problem) -> Units:
    data, (rows, columns), plain = problem.data, problem.interior, users_units(problem)
    if not problem.family.has_unit:
        return replace(plain, transposed=rows < columns)
    ones, scales = plain.unit, (plain.row_scales, plain.column_scales)

    seen, values = data.seen(), data.dense().nan_to_num()
    largest = values.abs().amax((1, 2))
    empty = largest == 0
    values /= (largest + empty)[:, None, None]
    if problem.row_scales is not None and problem.column_scales is not None:
        scales = problem.row_scales, problem.column_scales
    elif problem.scaled_noise and not empty.any():
        scales = noise_scales(values, seen)
    if problem.scaled_noise:
        values /= (scales[0][..., None] * scales[1][:, None]).sqrt()
    length = largest * torch.linalg.vector_norm(values, dim=(1, 2))
    unit = length / seen.sum((1, 2)).double().sqrt() + empty
    replicates = ones if data.size is None else (data.size * seen).amax((1, 2))
    return Units(rows < columns, unit, *scales, replicates)
