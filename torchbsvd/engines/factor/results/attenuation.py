"""The coefficients, with the components that do not count averaged out.

Spare slots add a variance v to eta that the data do not have, and the rest of eta makes up for it.
Averaging over that noise gives the curve that the data follow, and so the coefficients:

    identity link   nothing changes
    log link        the intercept rises by v / 2
    logistic link   each coefficient is divided by 1 + v sum(w^2) / sum(w), with w = p (1 - p)

With reciprocity w is the covariance matrix of a pair, taken in the direction of the covariate.
A sum of w f over all cells is estimated by that of (1 - p) f over the ties, so no zero is read.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbsvd.data.sparse_covariates import SparseCovariates
from torchbsvd.engines.factor.cells.blocks import EtaAt
from torchbsvd.engines.factor.cells.likelihood import by_batch, by_chain
from torchbsvd.engines.factor.model.terms import Eta
from torchbsvd.engines.linear.design import Design
from torchbsvd.engines.specify.problem import Problem
from torchbsvd.families.likelihood import Cells
from torchbsvd.families.reciprocity import paired_log_odds

_MOST_CELLS = 2**13  # of a data set


class Attenuation(NamedTuple):
    """What warm-up has measured of the curve. All but v is then constant."""

    flattening: Tensor  # [..., coefficients]: the factor of v in the divisor
    rise: Tensor  # [..., 1]: of eta at the cells that inform, for each unit of v
    pivot: Tensor  # [..., 1]: the mean of eta there, around which the curve flattens

    def applied(self, beta: Tensor, variance: Tensor) -> Tensor:
        """To working coefficients, of which the first is the intercept."""
        shrinkage = 1 / (1 + variance * self.flattening)
        overall = shrinkage[..., :1]
        shift = overall * variance * self.rise + (1 - overall) * self.pivot
        return beta * shrinkage + pad(shift, (0, beta.shape[-1] - 1))


class AttenuationGauge:
    def __init__(self, problem: Problem, design: Design) -> None:
        self.problem = problem
        self.design = design

    def measure(self, draw: Eta, parameters: Tensor) -> Attenuation:
        """At one draw of each chain, for each part: [B, parts, ...]."""
        data = self.problem.data
        likelihood = self.problem.likelihood
        zero = torch.zeros_like(draw.rho)
        flat = zero.expand(-1, -1, self.design.count)
        if likelihood.has_log_link or self.problem.family.has_unit:
            return Attenuation(flat, zero + likelihood.has_log_link / 2, zero)
        listed, y = self._ties()
        eta_at = EtaAt(data.shape, listed, self.design.cells, mirror=False)
        dataset, row, column = listed.unbind(1)
        cells = Cells(dataset, row, column, y.to(zero), data.size_at(listed).to(zero))
        eta = eta_at(draw)
        marginal, covariance = self._of_pairs(listed, eta, draw)
        given = likelihood.at(by_chain(parameters, data.datasets), cells)
        curves = likelihood.log_odds(marginal, cells.y, given)
        assert curves is not None
        probability = curves[0].sigmoid()
        weight = curves[1] * (1 - probability)
        variance = probability * (1 - probability)

        def mean(values: Tensor) -> Tensor:
            total, count = (eta_at.cells.total(x.sum(-1)) for x in (weight * values, weight))
            return (total / count).nan_to_num().to(zero)[..., None]

        slope = (covariance[..., None] / variance).nan_to_num(0.0, 0.0, 0.0)
        symmetry = self._symmetry()
        squared = mean(variance * (1 + slope.square())) + 2 * symmetry * mean(variance * slope)
        flattening = squared / (1 + symmetry * mean(slope))
        found = flattening, mean(0.5 - probability), mean(eta[..., None])
        return Attenuation(*(by_batch(x, zero.shape[1]) for x in found))

    def _ties(self) -> tuple[Tensor, Tensor]:
        """Evenly spread, and an undirected one once."""
        data = self.problem.data
        cells, y = data.coordinates()
        chosen = ~y.isnan() & ((cells[:, 1] < cells[:, 2]) | (not self.problem.undirected))
        step = 1 + len(y) // (data.datasets * _MOST_CELLS)
        return cells[chosen][::step], y[chosen][::step]

    def _of_pairs(self, cells: Tensor, eta: Tensor, draw: Eta) -> tuple[Tensor, Tensor]:
        """The log odds of each tie by itself, and its covariance with its mirror."""
        if not self.problem.reciprocity:
            return eta, torch.zeros_like(eta)
        shape = self.problem.data.shape
        mirror = EtaAt(shape, cells, self.design.cells, mirror=True)(draw)
        rho = by_chain(draw.rho, shape[0])[:, cells[:, 0], 0]
        marginal = paired_log_odds(eta, mirror, rho, rho * torch.nan)
        variance = marginal.sigmoid() * (-marginal).sigmoid()
        return marginal, variance * ((mirror + rho).sigmoid() - mirror.sigmoid())

    def _symmetry(self) -> Tensor:
        """[D, coefficients]: the correlation of each covariate with its mirror."""
        cells = self.design.cells
        found = self.design.left.new_zeros(cells.shape[:2])
        if self.problem.reciprocity and isinstance(cells, SparseCovariates):
            found += (cells.mirror_products() / cells.values.square().sum(0)).nan_to_num()
        elif self.problem.reciprocity:
            found = ((cells * cells.mT).sum((2, 3)) / cells.square().sum((2, 3))).nan_to_num()
        return pad(found, (self.design.outer, 0))
