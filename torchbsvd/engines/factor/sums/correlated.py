"""The exact sum over normal cells whose errors correlate with those of their mirrors."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchbsvd.engines.factor.sums.interface import Terms
from torchbsvd.engines.factor.sums.stored import StoredCells
from torchbsvd.families.likelihood import Evidence, PairMoments


@dataclass(frozen=True)
class CorrelatedCells(StoredCells):
    """The layout holds each cell's mirror too. A cell whose mirror is not seen stands alone."""

    @cached_property
    def _paired(self) -> Tensor:
        """1 for a cell that is seen together with its mirror."""
        seen = self.masked(torch.ones_like(self.cells.y))
        return seen * self.layout.mirrored(seen) * (self.cells.row != self.cells.column)

    @cached_property
    def _correlation(self) -> Tensor:
        assert self.own is not None
        correlation = self.likelihood.pair_correlation(self.own)
        assert correlation is not None
        return correlation[:, self.cells.dataset] * self._paired

    @cached_property
    def _precision(self) -> Tensor:
        """Of a cell given its mirror."""
        return self.masked(self.parameters[0] / (1 - self._correlation.square()))

    def scores(self, eta: Tensor, terms: Terms) -> tuple[Tensor, None]:
        error = self.cells.y - eta
        surprise = torch.addcmul(error, self._correlation, self.layout.mirrored(error), value=-1)
        return surprise.mul_(self._precision), None

    def log_density(self, eta: Tensor, terms: Terms) -> Tensor:
        constant = self._log_constant - (-self._correlation.square()).log1p() / 4
        return self.masked(constant - (self.cells.y - eta) * self.scores(eta, terms)[0] / 2)

    def evidence(self, terms: Terms) -> Evidence:
        error = self.masked(self.cells.y - self.layout.eta(terms))
        paired = self._paired.expand_as(error)
        single = self.masked(1 - paired)
        products = error * self.layout.mirrored(error) / 2
        parts = (
            paired / 2,
            paired * error.square(),
            paired * products,
            single,
            single * error.square(),
        )
        moments = PairMoments(*(self.layout.total(x, 0) for x in parts))
        return super().evidence(terms)._replace(pair_moments=lambda: moments)
