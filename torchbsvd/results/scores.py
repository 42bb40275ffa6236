"""How well held-out cells were predicted."""

import math
from functools import partial

import scipy.stats
import torch
from torch import Tensor

from torchbsvd.engines.reading.signal import Signal


def area_under_roc(labels: Tensor, scores: Tensor) -> float:
    """The chance that a one outscores a zero, with ties counted half."""
    ones = (labels == 1).cpu().numpy()
    count, others = int(ones.sum()), int((~ones).sum())
    if count == 0 or others == 0:
        return math.nan
    ranks = scipy.stats.rankdata(scores.double().cpu().numpy())
    return float((ranks[ones].sum() - count * (count + 1) / 2) / (count * others))


def holdout_scores(signal: Signal) -> dict[str, Tensor]:
    """Scores [D] of each data set's held-out cells."""
    data = signal.problem.data
    dataset, y = data.held_cells[:, 0], data.held_values.double()
    predicted = signal.held_prediction().double()
    count = dataset.bincount(minlength=data.datasets)

    def mean(values: Tensor) -> Tensor:
        total = partial(values.new_zeros(len(count)).index_add, 0, dataset)
        return total(values * data.held_weights) / total(data.held_weights)

    density = mean(signal.held_log_density())
    scores = {"log_density": density, "rmse": mean((y - predicted).square()).sqrt()}
    if signal.problem.family.binary:
        parts = zip(y.split(count.tolist()), predicted.split(count.tolist()), strict=True)
        areas = torch.tensor([area_under_roc(*part) for part in parts], device="cpu").to(y)
        scores |= {"log_loss": -density, "auc": areas}
    return scores
