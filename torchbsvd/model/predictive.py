"""The law of a cell of the user's matrix, given the working eta and phi.

Tensors of draws are [cells, draws], and `cells` [cells, 3] holds data set, row and column.
"""

import math

import torch
from torch import Tensor

from ..inputs.problem import Problem
from ..numerics.random import Random
from .families import Bernoulli, family_of
from .reciprocity import mean_given_mirror
from .units import Units


def _size(problem: Problem, cells: Tensor) -> Tensor:
    if problem.size is None:
        return torch.ones(len(cells), 1, dtype=torch.float64, device=cells.device)
    size = problem.size[cells.unbind(1)][:, None]
    return size.masked_fill(size == 0, 1.0)


def unit_of(units: Units, cells: Tensor) -> Tensor:
    dataset, i, j = cells.unbind(1)
    return (
        units.unit[dataset]
        * (units.row_scales[dataset, i] * units.column_scales[dataset, j]).sqrt()
    )[:, None]


def _gaussian_sd(problem: Problem, units: Units, cells: Tensor, phi: Tensor) -> Tensor:
    share = _size(problem, cells) / units.replicates[cells[:, 0], None]
    return unit_of(units, cells) * (phi * share).rsqrt()


def log_density(
    problem: Problem, units: Units, cells: Tensor, y: Tensor, eta: Tensor, phi: Tensor
) -> Tensor:
    family = family_of(problem.family, problem.size is not None)
    y, eta, phi = y.double()[:, None], eta.double(), phi.double()
    if family is not None:
        return family.log_marginal(eta, phi, y, _size(problem, cells))
    sd = _gaussian_sd(problem, units, cells, phi)
    return (
        -((y - eta * unit_of(units, cells)) / sd).square() / 2 - (sd * math.sqrt(2 * math.pi)).log()
    )


def expected_value(
    problem: Problem, units: Units, cells: Tensor, eta: Tensor, phi: Tensor
) -> Tensor:
    family = family_of(problem.family, problem.size is not None)
    return (
        eta * unit_of(units, cells)
        if family is None
        else family.mean(eta, phi) * _size(problem, cells)
    )


def tie_chance(
    problem: Problem, cells: Tensor, eta: Tensor, phi: Tensor, mirror_eta: Tensor, coupling: Tensor
) -> Tensor:
    """`expected_value` with reciprocity, where a missing cell learns from a mirror that is seen."""
    dataset, i, j = cells.unbind(1)
    chance, mirror = Bernoulli().mean(eta, phi), problem.values[dataset, j, i][:, None]
    told = problem.values[dataset, i, j].isnan() & ~mirror[:, 0].isnan()
    chance[told] = mean_given_mirror(
        eta[told], mirror_eta[told], mirror[told], phi[told], coupling[dataset[told]]
    )
    return chance


def new_observation(
    problem: Problem, units: Units, cells: Tensor, eta: Tensor, phi: Tensor, rng: Random
) -> Tensor:
    family, noise = family_of(problem.family, problem.size is not None), rng.normal(*eta.shape)
    if family is None:
        return eta * unit_of(units, cells) + _gaussian_sd(problem, units, cells, phi) * noise
    return family.sample((eta + noise * phi.rsqrt()).double(), _size(problem, cells), rng)
