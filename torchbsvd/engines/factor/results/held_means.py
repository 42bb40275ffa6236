"""The prediction and the density of the held-out cells, over all draws."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchbsvd.engines.factor.cells.blocks import EtaAt
from torchbsvd.engines.factor.cells.likelihood import by_chain
from torchbsvd.engines.factor.model.terms import Eta
from torchbsvd.engines.factor.results.correlated_law import law_of
from torchbsvd.engines.linear.units import Units
from torchbsvd.engines.sampling.base import Tensors
from torchbsvd.engines.specify.problem import Problem


class HeldMeans:
    def __init__(self, problem: Problem, units: Units, covariates: Tensor) -> None:
        self.data = problem.data
        self.law = law_of(problem, units)
        cells = self.data.held_cells
        ways = (False, True)[: 1 + problem.couples_mirrors] if len(cells) else ()
        self.etas = [EtaAt(self.data.shape, cells, covariates, mirror) for mirror in ways]
        self.returned = self.law.returned(cells)

    def empty(self) -> Tensors:
        """Each cell has the sum of its means, and the log of the sum of its densities."""
        y = self.data.held_values.double()
        held = torch.stack([torch.zeros_like(y), torch.full_like(y, -math.inf)], 1)
        return {"weight": y.new_zeros(self.data.datasets), "held": held}

    def add(self, sums: Tensors, failed: Tensor, terms: Callable[[], Tensor]) -> None:
        """A failed chain stops counting. `failed` is [fits, chains]."""
        sums["weight"] += (~failed).sum(1)
        if len(self.data.held_cells):
            (means, densities), (more, other) = sums["held"].unbind(1), terms()
            means += more
            densities.copy_(torch.logaddexp(densities, other))

    def terms(self, draw: Eta, parameters: Tensor, failed: Tensor) -> Tensor:
        """[2, cells]: those of one scan."""
        cells = self.data.held_cells
        datasets = self.data.datasets
        parameters = by_chain(parameters, datasets)
        correlation = self.law.likelihood.pair_correlation(parameters)
        rho = by_chain(draw.rho, datasets)[..., 0] if correlation is None else correlation
        eta, *mirror = (x(draw).T for x in self.etas)
        law = self.law.given(parameters.transpose(0, 1).flatten(0, 1))
        failed = failed.expand(datasets, -1)[cells[:, 0]]
        rho = rho.T[cells[:, 0]]
        if mirror:
            rho = rho * (cells[:, 1:2] != cells[:, 2:])
            eta = law.given_mirror(eta, mirror[0], rho, self.returned[:, None])
        means = law.mean(cells, eta, rho).masked_fill(failed, 0).sum(1)
        density = law.log_density(cells, self.data.held_values, eta, rho)
        return torch.stack([means, density.masked_fill_(failed, -math.inf).logsumexp(1)])


def join_held(parts: list[Tensors]) -> Tensors:
    held = torch.stack([part["held"] for part in parts])
    weight = torch.stack([part["weight"] for part in parts]).sum(0)
    return {
        "weight": weight,
        "held": torch.stack([held[..., 0].sum(0), held[..., 1].logsumexp(0)], 1),
    }
