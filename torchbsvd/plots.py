"""Pictures of a posterior, as Matplotlib figures. For a batch, pass `posterior[index]`."""

import math
from collections.abc import Hashable
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torchbsvd.api.posterior import Posterior
from torchbsvd.engines.record import Record
from torchbsvd.results import figures
from torchbsvd.results.figures import BLUE, GREY, ORANGE, panels
from torchbsvd.results.summary import printable

__all__ = ["biplot", "predictive_check", "rank_posterior", "singular_values", "traces"]

_LONGEST_LABEL = 24


def _one_record(posterior: Posterior) -> Record:
    posterior._require_one_matrix("a plot")
    return posterior._record


def rank_posterior(posterior: Posterior) -> Figure:
    """The posterior of the rank, and of the detected rank."""
    return figures.rank_posterior(_one_record(posterior))


def traces(posterior: Posterior) -> Figure:
    """The rank, the noise and the log likelihood along the first chains."""
    return figures.traces(_one_record(posterior))


def singular_values(posterior: Posterior, level: float = 0.9) -> Figure:
    """The posterior's singular values with intervals and the noise edge; for complete Gaussian
    data also those of the data, before shrinkage."""
    record = _one_record(posterior)
    figure, (axes,) = panels(1, 1, (6.4, 3.8))
    likely = int((posterior.rank_probs.cumsum(0) < 0.95).sum())
    table = posterior.singular_values(level).iloc[: likely + 2]
    axes.vlines(table.index, table["lower"], table["upper"], color=BLUE, alpha=0.5, linewidth=3)
    label = f"posterior mean, {level:.0%} interval"
    axes.plot(table.index, table["mean"], "o", color=BLUE, markersize=4, label=label)
    if (spectrum := posterior._signal.data_spectrum()) is not None:
        before = spectrum[0, : likely + 5].cpu()
        axes.plot(range(1, len(before) + 1), before, "x", color=GREY, label="of the data")
    edge = float(record.masked("noise_edge").nanmean())
    axes.axhline(edge, color=ORANGE, linestyle="--", label="noise edge of a component")
    if table["mean"].max() > 30 * edge:
        axes.set_yscale("symlog", linthresh=edge)
    axes.set(xlabel="component", ylabel="singular value", title="Singular values", ylim=(0, None))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.legend(frameon=False)
    return figure


def biplot(posterior: Posterior, components: tuple[int, int] = (1, 2), labels: int = 25) -> Figure:
    """Rows and columns on two components, counted from 1, each scaled by sqrt(d).

    Up to `labels` of the outermost rows, and as many columns, are named where there is room.
    """
    _one_record(posterior)
    if min(components) < 1:
        raise ValueError(f"components are counted from 1, not {min(components)}")
    figure, (axes,) = panels(1, 1, (7.2, 6.4))
    axes.set_title("Biplot")
    rank = min(max(components), int((posterior._signal.draws.d != 0).sum(1).max()))
    if rank == 0 or posterior.rank == 0:
        note = "The most probable rank is 0: there is no component to draw."
        axes.text(0.5, 0.5, note, ha="center")
        axes.set_axis_off()
        return figure
    factors, named = posterior.factors(rank), []
    sides = (
        (factors.u, posterior.row_labels, BLUE, "o", "rows"),
        (factors.v, posterior.column_labels, ORANGE, "^", "columns"),
    )
    undirected = posterior._record.problem.undirected
    for vectors, names, colour, marker, side in (
        [(*sides[0][:-1], "nodes")] if undirected else sides
    ):
        scaled = torch.nn.functional.pad(
            vectors * factors.d.abs().sqrt(), (0, max(components) - rank)
        )
        points = scaled[:, [k - 1 for k in components]].cpu().numpy()
        area = 16 if len(points) < 300 else 5
        axes.scatter(*points.T, s=area, color=colour, marker=marker, alpha=0.6, label=side)
        distance = np.hypot(*points.T)
        outermost = np.argsort(-distance)[:labels]
        named += [(distance[i], points[i], names[i], colour) for i in outermost]
    axes.axhline(0, color=GREY, linewidth=0.5)
    axes.axvline(0, color=GREY, linewidth=0.5)
    negative = {k + 1 for k, value in enumerate(factors.d.tolist()) if value < 0}
    x, y = (f"component {k}, negative" if k in negative else f"component {k}" for k in components)
    axes.set(xlabel=x, ylabel=y)
    axes.margins(0.1)
    figure.legend(frameon=False, ncols=2, loc="outside lower center")
    _label_where_room(figure, axes, [each[1:] for each in sorted(named, key=lambda each: -each[0])])
    return figure


def _label_where_room(figure: Figure, axes: Any, named: list[tuple[Any, Hashable, str]]) -> None:
    figure.draw_without_rendering()
    taken: list[Any] = []
    for point, name, colour in named:
        text = printable(name)
        text = text if len(text) <= _LONGEST_LABEL else text[: _LONGEST_LABEL - 3] + "..."
        # A label with dollar signs is text, not mathematics.
        style = {"parse_math": False, "usetex": False, "color": colour, "fontsize": 7}
        label = axes.annotate(text, point, (0, 4), textcoords="offset points", ha="center", **style)
        label.set_in_layout(False)
        box = label.get_window_extent()
        if box.count_overlaps(taken):
            label.remove()
        else:
            taken.append(box)


def predictive_check(posterior: Posterior, count: int = 100) -> Figure:
    """Statistics of the data against those of `count` posterior predictive data sets."""
    observed, replicated = posterior.predictive_check(count)
    figure, axes = panels(math.ceil((len(observed) + 1) / 3), 3, (7.6, 4.4))
    for each, name in zip(axes, observed.index, strict=False):
        values = replicated[name].dropna()
        low, high = min(values.min(), observed[name]), max(values.max(), observed[name])
        margin = 0.05 * (high - low) + 1e-6 * abs(high) or 0.5
        bins = np.linspace(low - margin, high + margin, 25)
        each.hist(values, bins, color=BLUE, alpha=0.7, label="predictive")
        each.axvline(observed[name], color=ORANGE, linewidth=2, label="data")
        each.set(xlabel=name, yticks=[])
        each.xaxis.set_major_locator(MaxNLocator(3))
    for each in axes[len(observed) :]:
        each.set_axis_off()
    axes[-1].legend(*axes[0].get_legend_handles_labels(), frameon=False, loc="center")
    figure.suptitle("Posterior predictive checks")
    return figure
