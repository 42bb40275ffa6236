"""The factor engine's working units."""

from dataclasses import replace

import torch
from torch import Tensor

from torchbsvd.engines.linear.units import Units, users_units
from torchbsvd.engines.specify.problem import Problem
from torchbsvd.numerics.ordered_sums import add_at
from torchbsvd.numerics.trees import map_tensors


def factor_units(problem: Problem) -> Units:
    """Measurements are divided by their sd, or without an intercept by their root mean square."""
    units: Units = map_tensors(users_units(problem), lambda x: x[: problem.fits])
    if not problem.family.has_unit:
        return units
    mean, variance = _moments(problem)
    spread = (variance if problem.coefficient_names else variance + mean.square()).sqrt()
    is_constant = ~(spread > 1e-10 * mean.abs())
    return replace(units, unit=torch.where(is_constant, mean.abs().clamp(min=1), spread))


def for_each_matrix(units: Units, problem: Problem) -> Units:
    """Layers and steps share one unit."""
    each: Units = map_tensors(units, lambda x: x.expand(problem.data.datasets, *x.shape[1:]))
    return each


def squared_level(problem: Problem, units: Units) -> Tensor:
    """[D]: how far from zero measurements lie, in working units. For other families it is 0."""
    if not problem.family.has_unit:
        return 0 * units.unit[: problem.fits]
    return (_moments(problem)[0] / units.unit[: problem.fits]).square()


def _within_reach(y: Tensor) -> Tensor:
    """Under heavy tails, a few wild cells must not set the unit."""
    if not len(y):
        return y
    low, high = y.sort().values[[len(y) // 20, -1 - len(y) // 20]]
    return y.clamp(2 * low - high, 2 * high - low).where(high > low, y)


def _moments(problem: Problem) -> tuple[Tensor, Tensor]:
    """The mean and the variance of the cells that are seen, for each separate posterior."""
    cells, y = problem.data.coordinates()
    seen = problem.data.seen_counts.view(problem.fits, -1).sum(1)
    dataset = cells[~y.isnan(), 0] % problem.fits
    y = y[~y.isnan()].double()
    if not problem.family.normal_noise:
        parts = y.split(dataset.bincount(minlength=problem.fits).tolist())
        y = torch.cat(list(map(_within_reach, parts)))

    def total(values: Tensor) -> Tensor:
        return add_at(y.new_zeros(problem.fits), 0, dataset, values)

    mean = total(y) / seen
    of_zeros = (seen - total(torch.ones_like(y))) * mean.square()
    return mean, (total((y - mean[dataset]).square()) + of_zeros) / seen
