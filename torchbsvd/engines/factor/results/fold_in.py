"""New rows, placed by their own cells while everything else stays as it was drawn.

In each draw the terms of a new row are normal, with the mean and covariance of the fitted rows'.
They are set to their most probable value, so the result is approximate. With reciprocity they
include the node's other role, whose ties are taken as unknown.
"""

import math

import torch
from torch import Tensor

from torchbsvd.engines.factor.results.law import FactorLaw
from torchbsvd.engines.factor.sums.pairs import paired_log_odds
from torchbsvd.engines.reading.signal_draws import SignalDraws
from torchbsvd.engines.sampling import budgets
from torchbsvd.families.likelihood import Cells
from torchbsvd.numerics.stiefel import identity
from torchbsvd.numerics.trees import compact

_NEWTON_STEPS = 50
_LONGEST_STEP = 1.0
_SETTLED = 1e-3


def fold_in(y: Tensor, basis: Tensor, draws: SignalDraws, law: FactorLaw) -> tuple[Tensor, Tensor]:
    """For rows [count, n]: the signal times `basis`, and E[y], averaged over the draws."""
    data = law.data
    unit = float(law.units.unit)
    if draws.predictor.cells.shape[1] or (
        data.size is not None and compact(data.size).shape[1] > 1
    ):
        raise ValueError("fold_in cannot know a new row's cell covariates, trials or offset")
    signal = y.new_zeros(len(y), basis.shape[1])
    means = torch.zeros_like(y)
    step = max(1, budgets.RESULT_BLOCK_NUMBERS // (y.shape[1] * draws.predictor.weight.shape[1]))
    for draw in range(draws.count):
        placing = _Placing(draws, law, draw)
        onto_basis = (draws.v[draw] * draws.d[draw, :, None]) @ basis
        for start in range(0, len(y), step):
            rows = slice(start, start + step)
            terms, mean = placing.place(y[rows] / unit)
            signal[rows] += terms[:, -len(onto_basis) :] @ onto_basis
            means[rows] += mean
    return signal * (unit / draws.count), means * (unit / draws.count)


class _Placing:
    """One draw. A row's terms are `centre + z root`, for a standard normal z."""

    def __init__(self, draws: SignalDraws, law: FactorLaw, draw: int) -> None:
        left = draws.predictor.left[draw]
        right = draws.predictor.right[draw]
        weight = draws.predictor.weight[draw, :, None]
        self.count = len(left)
        terms = torch.cat([left, right]) if law.uses_mirrors else left
        variances, axes = torch.linalg.eigh(terms.double().cov(correction=0))
        self.centre = terms.mean(1)
        self.root = (axes * variances.clamp(min=0).sqrt()).T.to(left)
        partners = (right * weight, left * weight) if law.uses_mirrors else (right * weight,)
        self.offsets = list(map(torch.matmul, self.centre.split(self.count), partners))
        self.jacobians = list(map(torch.matmul, self.root.split(self.count, 1), partners))
        self.rho = draws.law_parameter[0, draw]
        self.likelihood = law.likelihood
        self.data = law.data
        self.own = law.likelihood.for_a_new_row(law.own[draw : draw + 1])

    def _log_odds(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """[rows, n], and their Jacobian in z."""
        eta = self.offsets[0] + z @ self.jacobians[0]
        if len(self.jacobians) == 1:
            return eta, self.jacobians[0]
        mirror = self.offsets[1] + z @ self.jacobians[1]
        gain = (mirror + self.rho).sigmoid() - mirror.sigmoid()
        eta = paired_log_odds(eta, mirror, self.rho, self.rho * math.nan)
        return eta, self.jacobians[0] + gain[:, None] * self.jacobians[1]

    def place(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """The terms of these rows, and E[y]."""
        seen, y, z = ~y.isnan(), y.nan_to_num(), y.new_zeros(len(y), len(self.root))
        column = torch.arange(y.shape[1], device=y.device)[None]
        size = y.new_ones(()) if self.data.size is None else self.data.size[0, :1].to(y)
        first = torch.zeros_like(column[:, :1])
        given = self.likelihood.at(self.own, Cells(first, first, column, y, size))
        prior = identity(len(self.root), z)
        for _ in range(_NEWTON_STEPS):
            eta, jacobian = self._log_odds(z)
            score, information = (
                (of(eta[None], y, given)[0] * seen)[:, None]
                for of in (self.likelihood.score, self.likelihood.information)
            )
            curvature = (jacobian * information) @ jacobian.mT + prior
            move = torch.linalg.solve(curvature, (score @ jacobian.mT)[:, 0] - z)
            longest = move.norm(dim=1, keepdim=True)
            z += move * (_LONGEST_STEP / longest).clamp(max=1)
            if longest.max() < _SETTLED:
                break
        terms = (self.centre + z @ self.root)[:, : self.count]
        return terms, self.likelihood.mean(self._log_odds(z)[0][None], given)[0]
