"""The prediction and the density of the held-out cells, over all draws."""

import math

import torch
from torch import Tensor

from torchbsvd.engines.factor.results.correlated_law import law_of
from torchbsvd.engines.factor.sums.interface import NodeTerms
from torchbsvd.engines.factor.sums.layouts import CellList
from torchbsvd.engines.linear.units import Units
from torchbsvd.engines.sampling.base import Tensors
from torchbsvd.engines.specify.problem import Problem


class HeldMeans:
    def __init__(self, problem: Problem, units: Units, covariates: Tensor) -> None:
        self.data = problem.data
        self.law = law_of(problem, units)
        tables = (covariates, covariates.mT)[: 1 + problem.couples_mirrors]
        cells = self.data.held_cells
        self.layouts = [CellList(self.data.shape, cells, x) for x in tables if len(cells)]
        self.returned = self.law.returned(cells)

    def empty(self) -> Tensors:
        """Each cell has the sum of its means, and the log of the sum of its densities."""
        y = self.data.held_values.double()
        held = torch.stack([torch.zeros_like(y), torch.full_like(y, -math.inf)], 1)
        return {"weight": y.new_zeros(self.data.datasets), "held": held}

    def add(self, sums: Tensors, nodes: NodeTerms, own: Tensor, failed: Tensor) -> None:
        """A failed chain stops counting."""
        cells = self.data.held_cells
        held = sums["held"]
        correlation = self.law.likelihood.pair_correlation(own)
        rho = nodes.rho if correlation is None else correlation
        failed, rho = (x.view(self.data.datasets, -1) for x in (failed, rho))
        sums["weight"] += (~failed).sum(1)
        if not len(cells):
            return
        terms = nodes.as_terms()
        both_ways = terms, terms._replace(left=terms.right, right=terms.left)
        eta, *mirror = (x.eta(way).T for x, way in zip(self.layouts, both_ways, strict=False))
        law = self.law.given(own)
        failed = failed[cells[:, 0]]
        rho = rho[cells[:, 0]]
        if mirror:
            rho = rho * (cells[:, 1:2] != cells[:, 2:])
            eta = law.given_mirror(eta, mirror[0], rho, self.returned[:, None])
        held[:, 0] += law.mean(cells, eta, rho).masked_fill(failed, 0).sum(1)
        density = law.log_density(cells, self.data.held_values, eta, rho)
        held[:, 1] = torch.logaddexp(
            held[:, 1], density.masked_fill_(failed, -math.inf).logsumexp(1)
        )


def join_held(parts: list[Tensors]) -> Tensors:
    held = torch.stack([part["held"] for part in parts])
    weight = torch.stack([part["weight"] for part in parts]).sum(0)
    return {
        "weight": weight,
        "held": torch.stack([held[..., 0].sum(0), held[..., 1].logsumexp(0)], 1),
    }
