"""How well the held-out cells of binary data were predicted."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.special import expit, logit

from torchbsvd.api.posterior import Posterior
from torchbsvd.plots.estimates import one_record
from torchbsvd.results.figures import BLUE, GREY, panels

_BINS, _LEAST_EXPECTED = 12, 3


def _held_out(posterior: Posterior) -> tuple[Any, Any, Any]:
    """Each cell's value, its predicted chance, and how many cells it stands for."""
    problem = one_record(posterior).problem
    if not problem.family.binary or not len(problem.data.held_cells):
        raise ValueError("this picture needs binary data, fitted with holdout=")
    parts = (
        problem.data.held_values,
        posterior._signal.of_cells.held_prediction(),
        problem.data.held_weights,
    )
    y, chance, weight = (x.double().cpu().numpy() for x in parts)
    return y, chance, weight


def roc(posterior: Posterior) -> Figure:
    """The share of the held-out ones that are found, against that of the zeros taken for ones."""
    y, chance, weight = _held_out(posterior)
    level = np.unique(-chance, return_inverse=True)[1]
    wrong, found = (np.r_[0, np.bincount(level, weight * (y == k)).cumsum()] for k in (0, 1))
    figure, (axes,) = panels(1, 1, (4.6, 4.4))
    axes.plot([0, 1], [0, 1], color=GREY, linestyle=":")
    axes.plot(wrong / max(wrong[-1], 1), found / max(found[-1], 1), color=BLUE)
    axes.set(xlabel="share of zeros taken for ties", ylabel="share of ties found")
    axes.set_title(f"Held-out ROC curve: AUC {float(posterior.holdout_scores()['auc']):.3f}")
    return figure


def calibration(posterior: Posterior) -> Figure:
    """The share of ones among held-out cells of like predictions, with two standard errors."""
    y, chance, weight = _held_out(posterior)
    # Bins are even in the log odds, since most chances in a sparse network are tiny.
    low = np.clip(_LEAST_EXPECTED / weight.sum(), 1e-9, 0.1)
    edges = expit(np.linspace(logit(low), logit(0.95), _BINS))
    place = np.digitize(chance, edges)
    cells, expected, ones = (np.bincount(place, weight * x) for x in (1, chance, y))
    shown = expected >= min(_LEAST_EXPECTED, expected.max())
    cells, predicted, seen = (
        cells[shown],
        expected[shown] / cells[shown],
        ones[shown] / cells[shown],
    )
    error = 2 * np.sqrt(predicted * (1 - predicted) / cells)
    figure, (axes,) = panels(1, 1, (4.6, 4.4))
    axes.plot([0, 1], [0, 1], color=GREY, linestyle=":")
    axes.vlines(predicted, predicted - error, predicted + error, color=GREY, alpha=0.5, linewidth=3)
    axes.plot(predicted, seen, "o", color=BLUE, clip_on=False)
    if predicted.min() < 0.01:
        linear = 10 ** np.floor(np.log10(predicted.min()))
        axes.set_xscale("symlog", linthresh=linear, linscale=0.3)
        axes.set_yscale("symlog", linthresh=linear, linscale=0.3)
    axes.set(xlabel="predicted chance", ylabel="share that are ties", xlim=(0, 1), ylim=(0, 1))
    axes.set_title("Held-out calibration")
    return figure
