"""The law of a normal cell, whose error correlates with that of its mirror by `rho`."""

import copy

import torch
from torch import Tensor

from torchbsvd.data.observations import mirrors
from torchbsvd.engines.factor.results.law import FactorLaw
from torchbsvd.engines.linear.units import Units
from torchbsvd.engines.specify.problem import Problem
from torchbsvd.families.likelihood import Given


class CorrelatedLaw(FactorLaw):
    every_cell_knows_its_mirror = False  # and not only a missing one

    def given_mirror(self, eta: Tensor, mirror: Tensor, rho: Tensor, returned: Tensor) -> Tensor:
        return eta + torch.where(returned.isnan(), 0, rho * (returned - mirror)).to(eta.dtype)

    def narrowed(self, given: Given, rho: Tensor) -> Given:
        return (given[0] / (1 - rho.square()),)

    def returned(self, cells: Tensor) -> Tensor:
        if not self.every_cell_knows_its_mirror:
            return super().returned(cells)
        values = self.data.at(mirrors(cells)) / self.units.unit[cells[:, 0]]
        return values.masked_fill(cells[:, 1] == cells[:, 2], torch.nan)

    def _at(self, cells: Tensor, y: Tensor, dtype: torch.dtype) -> Given:
        rho = self.likelihood.pair_correlation(self.parameters.to(dtype))
        assert rho is not None
        rho = rho[:, cells[:, 0]] * ~self.returned(cells).isnan()
        return self.narrowed(super()._at(cells, y, dtype), rho)

    def log_likelihood(self, cells: Tensor, eta: Tensor, rho: Tensor, /, *mirror: Tensor) -> Tensor:
        law = copy.copy(self)
        law.every_cell_knows_its_mirror = True
        eta = law.conditional(cells, eta, rho, *mirror)
        return law.log_density(cells, self.data.at(cells), eta, rho)


def law_of(problem: Problem, units: Units) -> FactorLaw:
    return (CorrelatedLaw if problem.correlated_pairs else FactorLaw)(problem, units)
