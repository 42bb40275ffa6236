"""Rows, columns and nodes as points in the plane of two components."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from matplotlib import colormaps
from matplotlib.collections import EllipseCollection, LineCollection
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure

from torchbsvd.api.posterior import Posterior
from torchbsvd.data.labelled import labels_of, positions
from torchbsvd.plots.estimates import one_record
from torchbsvd.plots.labels import AS_TEXT, Named, label_where_room, legible
from torchbsvd.results.figures import BLUE, GREY, RED, NotebookFigure, panels

_MOST_COLOURS = 9
_MOST_TIES = 3000
_MOST_REGIONS = 80


def _drawn_rank(posterior: Posterior, components: tuple[int, int]) -> int:
    return min(max(components), int((posterior._signal.draws.d != 0).sum(1).max()))


def _plane(
    posterior: Posterior, components: tuple[int, int], title: str
) -> tuple[NotebookFigure, Any, list[Any]]:
    """A figure, its axes, and the points of the rows and of the columns, if there are any."""
    one_record(posterior)
    if min(components) < 1:
        raise ValueError(f"components are counted from 1, not {min(components)}")
    figure, (axes,) = panels(1, 1, (7.2, 6.4))
    axes.set_title(title)
    rank = _drawn_rank(posterior, components)
    if rank == 0 or posterior.rank == 0:
        note = "The most probable rank is 0: there is no component to draw."
        axes.text(0.5, 0.5, note, ha="center")
        axes.set_axis_off()
        return figure, axes, []
    factors = posterior.factors(rank)
    axes.axhline(0, color=GREY, linewidth=0.5)
    axes.axvline(0, color=GREY, linewidth=0.5)
    negative = {k + 1 for k, value in enumerate(factors.d.tolist()) if value < 0}
    x, y = (f"component {k}, negative" if k in negative else f"component {k}" for k in components)
    axes.set(xlabel=x, ylabel=y)
    axes.margins(0.1)
    scaled = (vectors * factors.d.abs().sqrt() for vectors in (factors.u, factors.v))
    padded = (torch.nn.functional.pad(each, (0, max(components) - rank)) for each in scaled)
    return figure, axes, [each.cpu().numpy()[:, np.subtract(components, 1)] for each in padded]


def _dots(points: Any) -> dict[str, Any]:
    return {"s": 24 if len(points) < 300 else 5, "alpha": 0.85, "linewidths": 0}


def _outermost(points: Any, names: list[Any], colour: str, count: int) -> list[Named]:
    return [Named(points[i], names[i], colour) for i in np.argsort(-np.hypot(*points.T))[:count]]


def biplot(posterior: Posterior, components: tuple[int, int] = (1, 2), labels: int = 25) -> Figure:
    """Rows and columns on two components, counted from 1, each scaled by sqrt(d).

    Up to `labels` of the outermost rows, and as many columns, are named where there is room. A
    name that no installed font can draw is numbered, and `figure.key` says what each number means.
    """
    figure, axes, planes = _plane(posterior, components, "Biplot")
    sides = [
        (posterior.row_labels, BLUE, "o", "rows"),
        (posterior.column_labels, RED, "^", "columns"),
    ]
    if posterior._record.problem.undirected:
        sides = [(posterior.row_labels, BLUE, "o", "nodes")]
    named = []
    for points, (names, colour, marker, side) in zip(planes, sides, strict=False):
        axes.scatter(*points.T, color=colour, marker=marker, label=side, **_dots(points))
        named += _outermost(points, names, colour, labels)
    if planes:
        figure.legend(frameon=False, ncols=2, loc="outside lower center")
        label_where_room(figure, axes, sorted(named, key=lambda each: -np.hypot(*each.point)))
    return figure


def node_map(
    posterior: Posterior,
    color: Any = None,
    components: tuple[int, int] = (1, 2),
    labels: int = 15,
    *,
    ties: bool = False,
    uncertainty: bool = False,
) -> Figure:
    """The nodes of a network on two components. In a directed network, as senders.

    Args:
        color: a value for each node, as a Series, a dict or an array: numbers get a scale, and
            anything else a legend. Or the name of a row covariate of the fit. By default the first
            of those, if there is one.
        components, labels: as in `biplot`.
        ties: draw them as lines; of many, an even sample.
        uncertainty: draw the region that holds half of each node's aligned draws; likewise.
    """
    one_record(posterior)
    values = _colours(posterior, color)
    figure, axes, planes = _plane(posterior, components, "Map of the nodes")
    if not planes:
        return figure
    points = planes[0]
    if ties:
        _draw_ties(figure, axes, posterior, points)
    if uncertainty:
        _draw_regions(figure, axes, posterior, points, components)
    are_groups = values is not None and values.name == "group"
    if values is None:
        axes.scatter(*points.T, color=BLUE, **_dots(points))
    elif values.dtype.kind in "iuf" and values.nunique() > _MOST_COLOURS and not are_groups:
        scale = colormaps["viridis"].with_extremes(bad=GREY)
        numbers = values.to_numpy(float, na_value=np.nan)
        dots = axes.scatter(*points.T, c=numbers, cmap=scale, plotnonfinite=True, **_dots(points))
        text, font = legible(figure, values.name or "", 10)
        figure.colorbar(dots, shrink=0.6).set_label(text, fontproperties=font, **AS_TEXT)
    else:
        _by_category(figure, axes, points, values)
    if values is not None and not are_groups:
        figure.remarks.append("Colours that separate show a covariate that goes with the ties.")
    label_where_room(figure, axes, _outermost(points, posterior.row_labels, "black", labels))
    return figure


def _draw_ties(figure: NotebookFigure, axes: Any, posterior: Posterior, points: Any) -> None:
    problem = posterior._signal.problem
    if not (problem.undirected or problem.has_two_roles):
        raise ValueError("ties=True needs a network, whose rows and columns are the same nodes")
    cells, y = problem.data.coordinates()
    ends = (
        cells[(y > 0) & ((cells[:, 1] < cells[:, 2]) | (not problem.undirected)), 1:].cpu().numpy()
    )
    shown = ends[:: 1 + len(ends) // _MOST_TIES]
    faintness = min(0.3, 6 / max(1, len(shown)) ** 0.5)
    axes.add_collection(
        LineCollection(points[shown], colors=GREY, linewidths=0.4, alpha=faintness, zorder=0)
    )
    figure.remarks.append(
        "The lines are "
        + ("the ties." if len(shown) == len(ends) else f"{len(shown):,} of the {len(ends):,} ties.")
    )


def _draw_regions(
    figure: NotebookFigure,
    axes: Any,
    posterior: Posterior,
    points: Any,
    components: tuple[int, int],
) -> None:
    rank = _drawn_rank(posterior, components)
    some = slice(None, None, 1 + len(points) // _MOST_REGIONS)
    draws = torch.nn.functional.pad(
        posterior._positions(rank, (0,))[:, some], (0, max(components) - rank)
    )
    gaps = (draws - draws.mean(0)).double().cpu().numpy()[..., np.subtract(components, 1)]
    variances, directions = np.linalg.eigh(np.einsum("sni,snj->nij", gaps, gaps) / len(gaps))
    # Half of a normal law lies within sqrt(2 log 2) sds.
    widths, heights = 2 * np.sqrt(2 * np.log(2) * variances.clip(min=0)).T
    angles = np.degrees(np.arctan2(directions[:, 1, 0], directions[:, 0, 0]))
    style: dict[str, Any] = {
        "units": "xy",
        "facecolors": GREY,
        "alpha": 0.05,
        "linewidths": 0,
        "zorder": 0.5,
    }
    axes.add_collection(
        EllipseCollection(
            widths, heights, angles, offsets=points[some], offset_transform=axes.transData, **style
        )
    )
    which = "A node" if len(widths) == len(points) else f"Each of {len(widths)} nodes"
    figure.remarks.append(f"{which} lies in its pale ellipse with a probability of one half.")


def _by_category(figure: NotebookFigure, axes: Any, points: Any, values: pd.Series) -> None:
    common = sorted(values.value_counts().index[:_MOST_COLOURS], key=str)
    palette = [colormaps["tab10"](k) for k in range(10) if k != 7]  # its grey is for the rest
    groups = [(x, values.isin([x]), shade) for x, shade in zip(common, palette, strict=False)]
    if not values.isin(common).all():
        groups.insert(0, ("other", ~values.isin(common), to_rgba("lightgrey")))
    dots = [axes.scatter(*points[x.to_numpy()].T, color=c, **_dots(points)) for _, x, c in groups]
    legend = figure.legend(
        dots, [" "] * len(dots), frameon=False, loc="outside right upper", markerscale=1.5
    )
    legend.set_title(" ")
    names = [values.name or "", *(group[0] for group in groups)]
    for entry, name in zip([legend.get_title(), *legend.get_texts()], names, strict=True):
        text, font = legible(figure, name, 9)
        entry.set(text=text, fontproperties=font, **AS_TEXT)


def _colours(posterior: Posterior, color: Any) -> pd.Series | None:
    """A value for each row, in their order."""
    if color is None or isinstance(color, str):
        table = _row_covariates(posterior)
        if color is not None and color not in table:
            known = ", ".join(map(repr, table)) or "none"
            raise ValueError(f"color={color!r} is no row covariate of this fit, which has {known}")
        return table[color] if color else next(iter(table.values()), None)
    labelled = isinstance(color, pd.Series | Mapping)
    values = pd.Series(color.cpu() if isinstance(color, torch.Tensor) else color)
    own, data = labels_of(values.index) if labelled else None, posterior._signal.problem.data
    return values.iloc[positions(own, data.rows, len(values), data.shape[1], "color")]


def _row_covariates(posterior: Posterior) -> dict[str, pd.Series]:
    """The indicators of a category, such as "club[B]", become one column again."""
    problem, table = posterior._record.problem, dict[str, pd.Series]()
    columns = problem.row_covariates.cpu().numpy()
    for full, column in zip(problem.coefficient_names[1:], columns, strict=False):
        name, _, level = full.removeprefix("row:").partition("[")
        if level.endswith("]") and np.isin(column, (0, 1)).all():
            first = problem.first_levels.get(name, "the first level")  # older runs lack its name
            others = pd.Series([first] * len(column), name=name)
            table[name] = table.get(name, others).mask(column == 1, level[:-1])
        else:
            table[full.removeprefix("row:")] = pd.Series(column, name=full.removeprefix("row:"))
    return table
