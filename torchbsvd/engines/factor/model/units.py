"""The factor engine's working units."""

from dataclasses import replace

import torch
from torch import Tensor

from torchbsvd.data.observations import Observations
from torchbsvd.engines.linear.units import Units, users_units
from torchbsvd.engines.specify.problem import Problem
from torchbsvd.numerics.ordered_sums import add_at


def factor_units(problem: Problem) -> Units:
    """Measurements are divided by their sd, or without an intercept by their root mean square."""
    units = users_units(problem)
    if not problem.family.has_unit:
        return units
    mean, variance = _moments(problem.data)
    spread = (variance if problem.coefficient_names else variance + mean.square()).sqrt()
    is_constant = ~(spread > 1e-10 * mean.abs())
    return replace(units, unit=torch.where(is_constant, mean.abs().clamp(min=1), spread))


def squared_level(problem: Problem, units: Units) -> Tensor:
    """[D]: how far from zero measurements lie, in working units. For other families it is 0."""
    if not problem.family.has_unit:
        return 0 * units.unit
    return (_moments(problem.data)[0] / units.unit).square()


def _moments(data: Observations) -> tuple[Tensor, Tensor]:
    """The mean and the variance [D] of the cells that are seen."""
    cells, y = data.coordinates()
    dataset = cells[~y.isnan(), 0]
    y = y[~y.isnan()].double()

    def total(values: Tensor) -> Tensor:
        return add_at(y.new_zeros(data.datasets), 0, dataset, values)

    mean = total(y) / data.seen_counts
    of_zeros = (data.seen_counts - total(torch.ones_like(y))) * mean.square()
    return mean, (total((y - mean[dataset]).square()) + of_zeros) / data.seen_counts
