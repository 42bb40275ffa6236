"""New rows, placed by their own cells and features while everything else stays as it was drawn.

In each draw the terms of a new row are normal around what its features say, with the covariance
that the fitted rows have around theirs. They are set to their most probable value, so the result
is approximate. With reciprocity they include the node's other role, whose ties are unknown.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbsvd.engines.factor.results.law import FactorLaw
from torchbsvd.engines.reading.signal_draws import SignalDraws
from torchbsvd.engines.sampling import budgets
from torchbsvd.families.likelihood import Cells
from torchbsvd.families.reciprocity import paired_log_odds
from torchbsvd.numerics.eigen import eigh
from torchbsvd.numerics.stiefel import identity
from torchbsvd.numerics.trees import compact

_NEWTON_STEPS = 50
_LONGEST_STEP = 1.0
_SETTLED = 3e-3
# Only the curvature rests on a sample of the columns, so the point that is reached does not.
_CURVATURE_COLUMNS = 1024
_LEADING = 2  # terms before the factors: an effect, and a constant


class Placing:
    """Of one matrix. A row's terms in each draw are `centre + z root`, for a standard normal z."""

    def __init__(self, draws: SignalDraws, law: FactorLaw) -> None:
        data = law.data
        predictor = draws.predictor
        if predictor.cells.shape[1] or (data.size is not None and compact(data.size).shape[1] > 1):
            raise ValueError("fold_in cannot know a new row's cell covariates, trials or offset")
        roles = (predictor.left, predictor.right)[: 1 + draws.problem.reciprocity]
        self.partners = (predictor.right, predictor.left)[: len(roles)]
        terms = torch.cat(roles, 1)
        self.factors = slice(_LEADING, _LEADING + draws.d.shape[1])
        means = predictor.left[:, None, self.factors].mean(3)
        self.factor_means = means * draws.design.has_column_effects
        self.slopes = _slopes(draws, len(roles))  # [draws, scores, terms]
        if (features := draws.problem.row_features) is not None:
            terms = terms - (features.scores.to(terms) @ self.slopes).mT
        self.centre = terms.mean(2)[:, None]
        covariances = torch.stack([x.double().cov(correction=0) for x in terms])
        variances, axes = eigh(covariances)
        self.root = (axes * variances.clamp(min=0).sqrt()[:, None]).mT.to(terms)
        self.by_column = [x.mT.contiguous() for x in self.partners]
        self.rho = draws.law_parameter[0, :, None, None]
        self.unit = float(law.units.unit)
        self.size = terms.new_ones(()) if data.size is None else data.size[0, :1].to(terms)
        self.likelihood = law.likelihood
        self.parameters = law.likelihood.for_a_new_row(law.parameters)

    def __call__(self, y: Tensor, scores: Tensor | None, basis: Tensor) -> tuple[Tensor, Tensor]:
        """For rows [count, n]: the signal times `basis`, and E[y], averaged over the draws."""
        draws, terms, n = self.partners[0].shape
        onto_basis = self.partners[0][:, self.factors] @ basis
        numbers = draws * max(n, min(n, _CURVATURE_COLUMNS) * terms)
        step = max(1, budgets.RESULT_BLOCK_NUMBERS // numbers)
        scores = y.new_zeros(len(y), self.slopes.shape[1]) if scores is None else scores.to(y)
        signals = []
        means = []
        for rows, own_scores in zip(y.split(step), scores.split(step), strict=True):
            placed, mean = self._place(rows / self.unit, self.centre + own_scores @ self.slopes)
            signals.append(((placed[..., self.factors] - self.factor_means) @ onto_basis).mean(0))
            means.append(mean.mean(0))
        return torch.cat(signals) * self.unit, torch.cat(means) * self.unit

    def _log_odds(self, terms: Tensor) -> tuple[Tensor, Tensor | None]:
        """[draws, rows, n], and their derivative in the mirrors' eta."""
        eta, *mirror = map(torch.bmm, terms.chunk(len(self.partners), 2), self.partners)
        if not mirror:
            return eta, None
        gain = (mirror[0] + self.rho).sigmoid() - mirror[0].sigmoid()
        return paired_log_odds(eta, mirror[0], self.rho, self.rho * math.nan), gain

    def _curvature(self, information: Tensor, gain: Tensor | None) -> Tensor:
        """[draws, rows, terms, terms]. Of many columns, a sample in proportion to information."""
        n = information.shape[2]
        columns = torch.arange(n, device=information.device).expand_as(information)
        if n > _CURVATURE_COLUMNS:
            ends = information.cumsum(2)
            information = ends[..., -1:] / _CURVATURE_COLUMNS
            points = (columns[..., :_CURVATURE_COLUMNS] + 0.5) * information
            columns = torch.searchsorted(ends, points).clamp_(max=n - 1)
        draw = torch.arange(len(columns), device=columns.device)[:, None, None]
        jacobian = self.by_column[0][draw, columns]
        if gain is not None:
            back = self.by_column[1][draw, columns] * gain.gather(2, columns)[..., None]
            jacobian = torch.cat([jacobian, back], 3)
        return (jacobian * information[..., None]).mT @ jacobian

    def _place(self, y: Tensor, centre: Tensor) -> tuple[Tensor, Tensor]:
        """The terms of these rows and E[y], both [draws, rows, ...]."""
        seen = ~y.isnan()
        y = y.nan_to_num()
        column = torch.arange(y.shape[1], device=y.device)[None]
        first = torch.zeros_like(column[:, :1])
        given = self.likelihood.at(self.parameters, Cells(first, first, column, y, self.size))
        z = torch.zeros_like(centre)
        root = self.root[:, None]
        for _ in range(_NEWTON_STEPS if seen.any() else 0):
            eta, gain = self._log_odds(centre + z @ self.root)
            score = self.likelihood.score(eta, y, given) * seen
            information = self.likelihood.information(eta, y, given) * seen
            by_role = [score] if gain is None else [score, score * gain]
            gradient = torch.cat([x @ p.mT for x, p in zip(by_role, self.partners, strict=True)], 2)
            curvature = root @ self._curvature(information, gain) @ root.mT
            move = torch.linalg.solve(
                curvature + identity(z.shape[2], z), gradient @ self.root.mT - z
            )
            length = move.norm(dim=2, keepdim=True)
            z += move * (_LONGEST_STEP / length).clamp(max=1)
            if length.max() < _SETTLED:
                break
        terms = centre + z @ self.root
        return terms, self.likelihood.mean(self._log_odds(terms)[0], given)


def _slopes(draws: SignalDraws, roles: int) -> Tensor:
    """[draws, scores, terms]: of each role's terms on the features, as the predictor has them."""
    left = draws.predictor.left
    if "feature_weights" not in draws.parts:
        return left.new_zeros(len(left), 0, roles * left.shape[1])
    weights = draws.parts["feature_weights"].permute(2, 0, 3, 1)
    effects, factors = weights[..., :1], weights[..., 1:]
    as_row = torch.cat([pad(effects[0], (0, 1)), factors[0]], 2)
    as_column = torch.cat([pad(effects[-1], (1, 0)), factors[-1] * draws.d[:, None]], 2)
    return pad(torch.cat([as_row, as_column][:roles], 2), (0, len(draws.problem.slope_names)))
