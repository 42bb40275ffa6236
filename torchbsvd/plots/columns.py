"""Pictures of the columns' own slopes, of the fourth corner, and of what the covariates leave."""

from typing import Any

import numpy as np
import pandas as pd
import scipy
from matplotlib.figure import Figure

from torchbsvd.api.posterior import Posterior
from torchbsvd.plots.estimates import one_record
from torchbsvd.plots.labels import AS_TEXT, legible
from torchbsvd.plots.lines import INCHES_A_LINE, intervals, name_lines, nothing
from torchbsvd.results.figures import NotebookFigure, panels

_MOST_COLUMNS = 45
_MOST_PANELS = 6


def slopes(posterior: Posterior, level: float = 0.9) -> Figure:
    """`Posterior.slopes`, a panel for each covariate. Of many, the clearest are shown."""
    one_record(posterior)
    table = posterior.slopes(level)
    clarity = (table["mean"] / table["sd"]).abs().unstack(sort=False)
    covariates = clarity.columns[
        clarity.mean().rank(ascending=False, method="first") <= _MOST_PANELS
    ]
    shown = clarity[covariates].max(axis=1).nlargest(_MOST_COLUMNS).index
    shown = table["mean"].unstack(sort=False).loc[shown, covariates[0]].sort_values().index
    size = min(7.6, 3 + 1.2 * len(covariates)), 1.1 + INCHES_A_LINE * len(shown)
    figure, axes = panels(1, len(covariates), size, sharey=True)
    for name, each in zip(covariates, axes, strict=True):
        intervals(each, table.xs(name, level="covariate").loc[shown])
        text, font = legible(figure, name, 9, 16)
        each.set_title(text, fontproperties=font, **AS_TEXT)
    name_lines(figure, axes[0], list(shown))
    figure.suptitle("Slopes")
    if len(shown) * len(covariates) < len(table):
        figure.remarks.append("Only the clearest are shown.")
    return figure


def fourth_corner(posterior: Posterior, level: float = 0.9) -> Figure:
    """How each trait changes the slope on each covariate, in sds of both."""
    problem = one_record(posterior).problem
    covariates, traits = problem.slope_names, problem.node_names[1]
    if not (covariates and traits):
        return nothing("The fit has no traits and slopes, so it has no fourth corner.")
    table = posterior.coefficients(level).iloc[-len(covariates) * len(traits) :]
    sds = [x.std(1).cpu().numpy() for x in (problem.row_covariates, problem.column_covariates)]
    values = table["mean"].to_numpy().reshape(len(covariates), -1) * np.outer(*sds)
    is_clear = (table["lower"] * table["upper"] > 0).to_numpy().reshape(values.shape)
    figure, axes = _grid(pd.DataFrame(values, covariates, traits), abs(values).max(), 0.4)
    axes.plot(*np.nonzero(is_clear)[::-1], "ko", markeredgecolor="white")
    axes.set_title("The fourth corner")
    return figure


def residual_correlations(posterior: Posterior, level: float = 0.9) -> Figure:
    """Those whose interval holds 0 are left white. Columns that go together stand together."""
    table = posterior.residual_correlations(level)
    clear = table["mean"].where(table["lower"] * table["upper"] > 0, 0).unstack(sort=False)
    shown = clear.abs().sum().nlargest(_MOST_COLUMNS).index
    means = table["mean"].unstack(sort=False).loc[shown, shown]
    if len(shown) > 2:
        tree = scipy.cluster.hierarchy.linkage(means.to_numpy(), "average", optimal_ordering=True)
        shown = shown[scipy.cluster.hierarchy.leaves_list(tree)]
    figure, axes = _grid(clear.loc[shown, shown], 1, 0.12)
    axes.set_title("Residual correlations")
    if len(shown) < len(clear):
        figure.remarks.append("Only the columns with the clearest are shown.")
    return figure


def _grid(values: pd.DataFrame, reach: float, inches: float) -> tuple[NotebookFigure, Any]:
    size = (min(7.6, 3.2 + inches * k) for k in values.shape[::-1])
    figure, (axes,) = panels(1, 1, (next(size) + 0.4, next(size) - 0.6))
    image = axes.imshow(values.to_numpy(), cmap="RdBu", vmin=-reach, vmax=reach, aspect="auto")
    figure.colorbar(image, shrink=0.7)
    name_lines(figure, axes, list(values.index))
    texts = [legible(figure, name, 8) for name in values.columns]
    axes.set_xticks(range(len(texts)), [text for text, _ in texts], rotation=90)
    for label, (_, font) in zip(axes.get_xticklabels(), texts, strict=True):
        label.set(fontproperties=font, **AS_TEXT)
    return figure, axes
