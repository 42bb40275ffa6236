"""What all figures share, and the two that need only a run's record."""

import io
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torchbsvd.engines.reading.record import Record
from torchbsvd.results.convergence import monitored, plain_name
from torchbsvd.results.verdict.rank import stuck_apart

BLUE, RED, GREY = "#2166ac", "#d6604d", "#777777"
_MOST_TRACED_CHAINS = 4
_MOST_TRACED_DRAWS = 2000


class NotebookFigure(Figure):
    """A notebook shows a plain Figure as text, until pyplot has been used in it."""

    key: dict[str, str]  # the names for which a number stands in
    remarks: list[str]  # for a caption, on what only some pictures of its kind show

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()


def panels(
    rows: int, columns: int, size: tuple[float, float], **options: Any
) -> tuple[NotebookFigure, list[Any]]:
    """A figure that is independent of pyplot, and so of any screen or global state."""
    figure = NotebookFigure(figsize=size, layout="constrained")
    figure.key, figure.remarks = {}, []
    FigureCanvasAgg(figure)
    axes = list(figure.subplots(rows, columns, squeeze=False, **options).flat)
    for each in axes:
        each.spines[["top", "right"]].set_visible(False)
    return figure, axes


def pixels(figure: Figure) -> Any:
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3]


def rank_posterior(record: Record) -> Figure:
    figure, (axes,) = panels(1, 1, (6.4, 3.6))
    rank, detected = (record.probabilities(k)[0].cpu().numpy() for k in ("rank", "detected_rank"))
    shown = np.flatnonzero(np.maximum(rank, detected) >= 0.002)
    ranks = np.arange(max(0, shown[0] - 1), min(len(rank), shown[-1] + 2))
    if np.array_equal(rank, detected):
        axes.bar(ranks, rank[ranks], 0.6, color=BLUE)
    else:
        axes.bar(ranks - 0.2, rank[ranks], 0.4, color=BLUE, label="all components")
        axes.bar(ranks + 0.2, detected[ranks], 0.4, color=RED, label="those above the noise edge")
        figure.legend(frameon=False, ncols=2, loc="outside lower center")
        figure.remarks.append("Blue also counts components too weak to be seen, so read the red.")
    height = "posterior probability"
    if stuck_apart(record).any():
        height = "share of the draws"
        figure.remarks.append("The chains disagree, so these bars are no probabilities.")
    axes.set(xlabel="number of components", ylabel=height, title="Rank posterior")
    axes.set_ylim(0, min(1, 1.1 * max(rank.max(), detected.max())))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return figure


def traces(record: Record) -> Figure:
    second = "noise_sd" if record.problem.family.noise_name else "top_singular_value"
    quantities = monitored(record)
    second = second if second in quantities else "detected_rank"
    figure, axes = panels(3, 1, (6.4, 5.2), sharex=True)
    sound = (~record.failed[0]).nonzero()[:, 0]
    # Neighbouring chains may share their start.
    shown = sound[:: max(1, len(sound) // _MOST_TRACED_CHAINS)][:_MOST_TRACED_CHAINS]
    for each, name in zip(axes, ("rank", second, "log_likelihood"), strict=True):
        values = quantities[name][0, shown].cpu().numpy()
        steps = np.arange(0, values.shape[1], 1 + values.shape[1] // _MOST_TRACED_DRAWS)
        each.plot(steps, values[:, steps].T, linewidth=0.7, alpha=0.8)
        each.set_ylabel(plain_name(name), fontsize=9)
        if name.endswith("rank"):
            each.yaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
    chains = record.failed.shape[1]
    axes[0].set_title(
        "Traces" if len(shown) == chains else f"Traces of {len(shown)} of {chains} chains"
    )
    axes[-1].set_xlabel("draw")
    return figure
