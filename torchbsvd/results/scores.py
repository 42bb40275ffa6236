"""How well held-out cells were predicted."""

import math

import scipy.stats
import torch
from torch import Tensor

from torchbsvd.data.observations import Observations
from torchbsvd.engines.reading.signal import Signal
from torchbsvd.numerics.ordered_sums import add_at


def area_under_roc(labels: Tensor, scores: Tensor) -> float:
    """The chance that a one outscores a zero, with ties counted half."""
    ones = (labels == 1).cpu().numpy()
    count, others = int(ones.sum()), int((~ones).sum())
    if count == 0 or others == 0:
        return math.nan
    ranks = scipy.stats.rankdata(scores.double().cpu().numpy())
    return float((ranks[ones].sum() - count * (count + 1) / 2) / (count * others))


def mean_over_held(data: Observations, values: Tensor) -> Tensor:
    """[D]. A scored zero of a large network stands for many hidden ones."""
    totals = (
        add_at(values.new_zeros(data.datasets), 0, data.held_cells[:, 0], x)
        for x in (values * data.held_weights, data.held_weights)
    )
    return torch.div(*totals)


def holdout_scores(signal: Signal) -> dict[str, Tensor]:
    """Scores [D] of each data set's held-out cells."""
    data = signal.problem.data
    y = data.held_values.double()
    predicted = signal.held_prediction().double()
    count = data.held_cells[:, 0].bincount(minlength=data.datasets)
    density = mean_over_held(data, signal.held_log_density().double())
    scores = {"log_density": density, "rmse": mean_over_held(data, (y - predicted).square()).sqrt()}
    if signal.problem.family.binary:
        parts = zip(y.split(count.tolist()), predicted.split(count.tolist()), strict=True)
        areas = torch.tensor([area_under_roc(*part) for part in parts], device="cpu").to(y)
        scores |= {"log_loss": -density, "auc": areas}
    return scores
