"""How well held-out cells were predicted."""

import math

import scipy.stats
import torch
from torch import Tensor

from ..sampling.recorder import held_out_log_density
from .record import Record


def area_under_roc(labels: Tensor, scores: Tensor) -> float:
    """The chance that a one outscores a zero, with ties counted half."""
    ones = (labels == 1).cpu().numpy()
    count, others = int(ones.sum()), int((~ones).sum())
    if count == 0 or others == 0:
        return math.nan
    ranks = scipy.stats.rankdata(scores.double().cpu().numpy())
    return float((ranks[ones].sum() - count * (count + 1) / 2) / (count * others))


def holdout_scores(record: Record, prediction: Tensor) -> dict[str, Tensor]:
    """Scores [D] of each data set's held-out cells; `prediction` is E[y] for all cells."""
    problem = record.problem
    dataset, y = problem.held_cells[:, 0], problem.held_values.double()
    predicted = prediction[problem.held_cells.unbind(1)].double()
    count = dataset.bincount(minlength=len(prediction))

    def mean(values: Tensor) -> Tensor:
        return values.new_zeros(len(count)).index_add(0, dataset, values) / count

    density = mean(held_out_log_density(problem, record.units.transposed, record.sums))
    scores = {"log_density": density, "rmse": mean((y - predicted).square()).sqrt()}
    if problem.family == "bernoulli" and problem.size is None:
        parts = zip(y.split(count.tolist()), predicted.split(count.tolist()), strict=True)
        scores |= {
            "log_loss": -density,
            "auc": torch.tensor([area_under_roc(*part) for part in parts]).to(y),
        }
    return scores
