"""Pictures of the components' shares and loadings, of the coefficients, and of the layers."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from torchbsvd.api.layered import LayeredPosterior
from torchbsvd.api.posterior import Posterior
from torchbsvd.plots.estimates import one_record
from torchbsvd.plots.labels import AS_TEXT, legible
from torchbsvd.plots.lines import INCHES_A_LINE, intervals, name_lines, nothing
from torchbsvd.results.figures import BLUE, GREY, RED, panels
from torchbsvd.results.shares import clearest_drop

_MOST_LINES = 36
_MOST_PANELS = 6


def variance_explained(posterior: Posterior, level: float = 0.9) -> Figure:
    """Each component's share of the signal, and the running total."""
    one_record(posterior)
    table = posterior.variance_explained(level).iloc[: int(posterior.rank)]
    if table.empty:
        return nothing("The most probable rank is 0: there is no component to draw.")
    figure, (axes,) = panels(1, 1, (6.4, 3.8))
    axes.bar(table.index, table["share"], 0.7, color=BLUE, label="share")
    axes.vlines(table.index, table["share_lower"], table["share_upper"], "black", linewidth=1)
    axes.plot(
        table.index, table["cumulative"], "o-", color=RED, markersize=3, label="running total"
    )
    axes.fill_between(
        table.index,
        table["cumulative_lower"],
        table["cumulative_upper"],
        color=RED,
        alpha=0.2,
        linewidth=0,
    )
    axes.set(xlabel="component", ylim=(0, 1.03), title="Shares of the signal")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    figure.legend(frameon=False, ncols=2, loc="outside lower center")
    return figure


def leading_count(posterior: Posterior) -> int:
    """How many components to show: those before a clear drop, and no more than 6."""
    drop = clearest_drop(one_record(posterior))
    count = drop[0] if drop and drop[0] > 1 else posterior._rank_of_factors()
    return min(count, _MOST_PANELS)


def strongest_loadings(table: pd.DataFrame, most: int = _MOST_LINES) -> list[Hashable]:
    """The labels that load most on each component, ordered by that component."""
    means = table["mean"].unstack(sort=False).abs()
    order = pd.DataFrame({"component": means.idxmax(axis=1), "size": means.max(axis=1)})
    order = order.sort_values(["component", "size"], ascending=[True, False])
    places = order.groupby("component").cumcount()
    return list(order.index[places.rank(method="first") <= most])


def loadings(
    posterior: Posterior,
    rank: int | None = None,
    rotation: str | None = "varimax",
    level: float = 0.9,
) -> Figure:
    """`Posterior.loadings`, a panel for each component. Of many columns, the strongest are shown.

    By default the components are those before a clear drop in their shares, and at most 6.
    """
    rank = leading_count(posterior) if rank is None else rank
    if not rank:
        return nothing("The most probable rank is 0: there is no component to draw.")
    table = posterior.loadings(rank, rotation=rotation, level=level)
    shown = strongest_loadings(table)
    size = min(7.6, 3 + 1.2 * rank), 1.1 + INCHES_A_LINE * len(shown)
    figure, axes = panels(1, rank, size, sharex=True, sharey=True)
    for component, each in enumerate(axes, 1):
        intervals(each, table.xs(component, level="component").loc[shown])
        each.set_title(f"component {component}", fontsize=9)
        each.grid(axis="y", alpha=0.2)
    name_lines(figure, axes[0], shown)
    figure.suptitle("Loadings" + f", rotated by {rotation}" * (rotation is not None and rank > 1))
    if len(shown) < (count := len(table) // rank):
        figure.remarks.append(f"These are the {len(shown)} strongest of {count:,}.")
    return figure


def coefficients(posterior: Posterior, level: float = 0.9) -> Figure:
    """The covariates' coefficients with their intervals, without the intercept."""
    one_record(posterior)
    table = posterior.coefficients(level).iloc[1:]
    if table.empty:
        return nothing("The model has no covariates.")
    figure, (axes,) = panels(1, 1, (6.4, 1.1 + 1.3 * INCHES_A_LINE * len(table)))
    intervals(axes, table)
    name_lines(figure, axes, table.index, longest=44)
    axes.xaxis.set_major_locator(MaxNLocator(6))
    axes.set(title="Coefficients", xlabel="change for one unit of the covariate")
    return figure


def layer_weights(posterior: LayeredPosterior, level: float = 0.9) -> Figure:
    """The size of each leading component in each layer, or along the steps."""
    if not isinstance(posterior, LayeredPosterior):
        raise ValueError("this picture needs a fit with layers= or time=")
    table = posterior.layer_weights(level=level)
    count = min(_MOST_PANELS, table.index.get_level_values("component").nunique())
    if not count:
        return nothing("The most probable rank is 0: there is no component to draw.")
    parts = [table.xs(component + 1, level="component") for component in range(count)]
    if posterior.time_labels is not None:
        return _along_time(parts, posterior.layer_labels, posterior.time_labels)
    size = min(7.6, 3 + 1.2 * count), 1.2 + 1.2 * INCHES_A_LINE * len(parts[0])
    figure, axes = panels(1, count, size, sharex=True, sharey=True)
    for component, (each, part) in enumerate(zip(axes, parts, strict=True), 1):
        intervals(each, part)
        each.set_title(f"component {component}", fontsize=9)
    name_lines(figure, axes[0], parts[0].index)
    figure.suptitle("Components by layer")
    return figure


def _along_time(parts: list[pd.DataFrame], layers: list[Any] | None, times: list[Any]) -> Figure:
    columns = min(3, len(parts))
    rows = -(-len(parts) // columns)
    figure, axes = panels(rows, columns, (7.6, 0.9 + 2 * rows), sharex=True, sharey=True)
    steps = np.arange(len(times))
    marked = steps[:: -(-len(times) // 4)]
    for component, (each, part) in enumerate(zip(axes, parts, strict=False), 1):
        each.axhline(0, color=GREY, linewidth=0.6)
        bounds = (
            part[name].to_numpy().reshape(-1, len(times)) for name in ("mean", "lower", "upper")
        )
        for mean, lower, upper in zip(*bounds, strict=True):
            [line] = each.plot(steps, mean, linewidth=1.2)
            each.fill_between(steps, lower, upper, color=line.get_color(), alpha=0.2, linewidth=0)
        each.set_title(f"component {component}", fontsize=9)
        names = [legible(figure, str(times[k]).removesuffix(" 00:00:00"), 8)[0] for k in marked]
        each.set_xticks(
            marked, names, rotation=30 * (max(map(len, names)) > 5), fontsize=8, **AS_TEXT
        )
    for each in axes[len(parts) :]:
        each.set_axis_off()
    if layers is not None:
        legend = figure.legend(
            axes[0].lines[1:],
            [" "] * len(layers),
            frameon=False,
            ncols=3,
            loc="outside lower center",
        )
        for entry, name in zip(legend.get_texts(), layers, strict=True):
            text, font = legible(figure, name, 8)
            entry.set(text=text, fontproperties=font, **AS_TEXT)
    figure.suptitle("Components over time")
    return figure
