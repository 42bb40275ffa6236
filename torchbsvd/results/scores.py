"""How well held-out cells were predicted."""

import math
from typing import Any

import numpy as np
import scipy
import torch
from torch import Tensor

from torchbsvd.engines.reading.signal import Signal
from torchbsvd.numerics.ordered_sums import add_at

RIVALS = 100  # the pairs without a tie among which a tie is placed
_HITS = 10
_RANKING = "average_precision", f"hits@{_HITS}", "mrr"


def area_under_roc(labels: Tensor, scores: Tensor) -> float:
    """The chance that a one outscores a zero, with ties counted half."""
    ones = (labels == 1).cpu().numpy()
    count, others = int(ones.sum()), int((~ones).sum())
    if count == 0 or others == 0:
        return math.nan
    ranks = scipy.stats.rankdata(scores.double().cpu().numpy())
    return float((ranks[ones].sum() - count * (count + 1) / 2) / (count * others))


def average_precision(of_ties: Any, of_others: Any, weight: float) -> float:
    """Over the ties: the share of ties among the pairs that score at least as high.

    Each of the others stands for `weight` pairs.
    """
    ties_above = len(of_ties) - np.searchsorted(np.sort(of_ties), of_ties)
    others_above = len(of_others) - np.searchsorted(np.sort(of_others), of_ties)
    return float(np.mean(ties_above / (ties_above + weight * others_above)))


def _ranking_scores(labels: Tensor, scores: Tensor, weights: Tensor) -> list[float]:
    """Those in `_RANKING`. Places are averaged over all ways to draw the rivals."""
    of_ties = scores[labels == 1].cpu().numpy()
    of_zeros = np.sort(scores[labels == 0].cpu().numpy())
    if not len(of_ties) or not len(of_zeros):
        return [math.nan] * len(_RANKING)
    below = np.searchsorted(of_zeros, of_ties) + np.searchsorted(of_zeros, of_ties, "right")
    above = 1 - below / (2 * len(of_zeros))
    hits = scipy.stats.binom.cdf(_HITS - 1, RIVALS, above)
    expected = (RIVALS + 1) * above
    reciprocal = np.divide(
        1 - (1 - above) ** (RIVALS + 1), expected, np.ones_like(above), where=above > 0
    )
    precision = average_precision(of_ties, of_zeros, float(weights[labels == 0].mean()))
    return [precision, hits.mean(), reciprocal.mean()]


def holdout_scores(signal: Signal) -> dict[str, Tensor]:
    """Scores [D] of each data set's held-out cells. Layers and steps count as one."""
    fits = len(signal.record.failed)
    signal = signal.of_cells
    data = signal.problem.data
    fit = data.held_cells[:, 0] % fits

    def mean(values: Tensor) -> Tensor:
        """A scored zero of a large network stands for many hidden ones."""
        parts = values * data.held_weights, data.held_weights
        return torch.div(*(add_at(values.new_zeros(fits), 0, fit, x) for x in parts))

    y = data.held_values.double()
    predicted = signal.held_prediction().double()
    count = fit.bincount(minlength=fits)
    density = mean(signal.held_log_density().double())
    errors = (y - predicted) / signal.error_units(data.held_cells)
    scores = {"log_density": density, "rmse": mean(errors.square()).sqrt()}
    if signal.problem.family.binary:
        once = (data.held_cells[:, 1] <= data.held_cells[:, 2]) | (not signal.problem.undirected)
        each = zip(
            *(x.split(count.tolist()) for x in (y, predicted, data.held_weights, once)), strict=True
        )
        found = [
            [area_under_roc(labels, chances), *_ranking_scores(labels[k], chances[k], weights[k])]
            for labels, chances, weights, k in each
        ]
        ranking = torch.tensor(found, dtype=y.dtype, device=y.device)
        scores |= {"log_loss": -density} | dict(zip(("auc", *_RANKING), ranking.T, strict=True))
    return scores
