"""The prediction and the density of the held-out cells, over all draws."""

import math

import torch
from torch import Tensor

from torchbsvd.engines.base import Tensors
from torchbsvd.engines.factor.cell_sums import Terms
from torchbsvd.engines.factor.law import FactorLaw, paired_log_odds
from torchbsvd.engines.factor.model import FactorModel
from torchbsvd.engines.problem import Problem


class HeldMeans:
    def __init__(self, problem: Problem, model: FactorModel) -> None:
        self.data, self.model, self.law = problem.data, model, FactorLaw(problem)
        self.places = model.sums.grid.by_tile(self.data.held_cells)
        self.returned = self.law.returned(self.data.held_cells)

    def empty(self) -> Tensors:
        """Each cell has the sum of its means, and the log of the sum of its densities."""
        y = self.data.held_values.double()
        held = torch.stack([torch.zeros_like(y), torch.full_like(y, -math.inf)], 1)
        return {"weight": y.new_zeros(self.data.datasets), "held": held}

    def add(self, sums: Tensors, terms: Terms, failed: Tensor) -> None:
        """A failed chain stops counting."""
        cells, held = self.data.held_cells, sums["held"]
        failed, rho = (x.view(self.data.datasets, -1) for x in (failed, terms.rho))
        sums["weight"] += (~failed).sum(1)
        if not len(cells):
            return
        eta, dataset = self.model.sums.eta_at(terms, cells[:, 0], self.places), cells[:, 0]
        log_odds, failed = eta[:, 0], failed[dataset]
        if self.model.reciprocity:
            log_odds = paired_log_odds(log_odds, eta[:, 1], rho[dataset], self.returned[:, None])
            log_odds = torch.where(cells[:, 1:2] == cells[:, 2:], eta[:, 0], log_odds)
        held[:, 0] += log_odds.sigmoid().masked_fill_(failed, 0).sum(1) * self.data.size_at(cells)
        density = self.law.log_density(cells, self.data.held_values, log_odds, log_odds)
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
