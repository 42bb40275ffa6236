"""Panels with a named line for each estimate."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torchbsvd.plots.labels import AS_TEXT, legible
from torchbsvd.results.figures import BLUE, GREY, RED, NotebookFigure, panels

INCHES_A_LINE = 0.19


def name_lines(
    figure: NotebookFigure, axes: Any, names: Sequence[Hashable], longest: int = 24
) -> None:
    axes.set_yticks(range(len(names)), [" "] * len(names))
    axes.set_ylim(len(names) - 0.5, -0.5)
    texts = [legible(figure, name, 8, longest) for name in names]
    for label, (_, font) in zip(axes.set_yticklabels([x for x, _ in texts]), texts, strict=True):
        label.set(fontproperties=font, **AS_TEXT)


def intervals(axes: Any, table: pd.DataFrame) -> None:
    """A line each. One that holds zero is grey."""
    colours = np.where(table["lower"] > 0, BLUE, np.where(table["upper"] < 0, RED, GREY))
    axes.axvline(0, color=GREY, linewidth=0.6)
    axes.hlines(range(len(table)), table["lower"], table["upper"], colours, linewidth=2, alpha=0.6)
    axes.scatter(table["mean"], range(len(table)), 12, colours, zorder=3)
    axes.xaxis.set_major_locator(MaxNLocator(3))
    axes.tick_params(labelsize=8)


def nothing(text: str) -> Figure:
    figure, (axes,) = panels(1, 1, (6.4, 1))
    axes.text(0.5, 0.5, text, ha="center")
    axes.set_axis_off()
    return figure
