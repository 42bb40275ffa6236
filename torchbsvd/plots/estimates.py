"""Pictures of the rank, the sizes of the components, the chains and the fit."""

import math

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torchbsvd.api.posterior import Posterior
from torchbsvd.engines.reading.record import Record
from torchbsvd.results import figures
from torchbsvd.results.figures import BLUE, GREY, RED, panels

# In a summary, "reciprocity" is the parameter of the model.
_STATISTIC_NAMES = {
    "reciprocity": "share of ties returned",
    "transitivity": "share of paths closed",
}


def one_record(posterior: Posterior) -> Record:
    posterior._require_one_matrix("a plot")
    return posterior._record


def rank_posterior(posterior: Posterior) -> Figure:
    """The posterior of the rank, and of the detected rank."""
    return figures.rank_posterior(one_record(posterior))


def traces(posterior: Posterior) -> Figure:
    """The rank, the noise and the log likelihood along a few of the chains."""
    return figures.traces(one_record(posterior))


def singular_values(posterior: Posterior, level: float = 0.9) -> Figure:
    """The posterior's singular values with intervals and the noise edge; for complete Gaussian
    data also those of the data, before shrinkage."""
    record = one_record(posterior)
    figure, (axes,) = panels(1, 1, (6.4, 4.2))
    likely = int((posterior.rank_probs.cumsum(0) < 0.95).sum())
    table = posterior.singular_values(level).iloc[: likely + 2]
    axes.vlines(table.index, table["lower"], table["upper"], color=BLUE, alpha=0.5, linewidth=3)
    label = f"posterior mean, {level:.0%} interval"
    axes.plot(table.index, table["mean"], "o", color=BLUE, markersize=4, label=label)
    if (spectrum := posterior._signal.data_spectrum()) is not None:
        before = spectrum[0, : likely + 5].cpu()
        axes.plot(range(1, len(before) + 1), before, "x", color=GREY, label="of the data")
        noise = record.masked("noise_edge").nanmean() / math.prod(record.problem.interior) ** 0.25
        reach = float(noise) * sum(map(math.sqrt, record.problem.interior))
        axes.axhline(reach, color=GREY, linestyle=":", label="what noise alone gives the data")
        figure.remarks.append(
            "The crosses are the data's own values. Noise inflates those, so hold them against "
            "the dotted line."
        )
    edge = float(record.masked("noise_edge").nanmean())
    at_the_edge = posterior._signal.counts_weak_components
    label = "noise edge of a component" if at_the_edge else "size from which a component counts"
    axes.axhline(edge, color=BLUE, linestyle="--", linewidth=1, label=label)
    if table["mean"].max() > 30 * edge:
        axes.set_yscale("symlog", linthresh=edge)
    axes.set(xlabel="component", ylabel="singular value", title="Singular values", ylim=(0, None))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    figure.legend(frameon=False, ncols=2, loc="outside lower center")
    return figure


def predictive_check(posterior: Posterior, count: int = 100) -> Figure:
    """Statistics of the data against those of `count` posterior predictive data sets."""
    observed, replicated = posterior.predictive_check(count)
    # One that cannot differ, such as the top of a scale, checks nothing.
    varies = (replicated != observed).any()
    observed = observed[varies] if varies.any() else observed
    names = _STATISTIC_NAMES
    if posterior._record.problem.undirected:
        observed = observed.drop("sd of in-degrees", errors="ignore")
        names = names | {"sd of out-degrees": "sd of degrees"}
    rows = math.ceil((len(observed) + 1) / 3)
    figure, axes = panels(rows, 3, (7.6, 1.2 + 1.6 * rows))
    for each, name in zip(axes, observed.index, strict=False):
        values = replicated[name].dropna()
        low, high = min(values.min(), observed[name]), max(values.max(), observed[name])
        margin = 0.05 * (high - low) + 1e-6 * abs(high) or 0.5
        bins = np.linspace(low - margin, high + margin, 25)
        each.hist(values, bins, color=BLUE, alpha=0.7, label="predictive")
        each.axvline(observed[name], color=RED, linewidth=2, label="data")
        each.set(xlabel=names.get(name, name), yticks=[])
        each.xaxis.label.set_size(9)
        each.xaxis.set_major_locator(MaxNLocator(3))
    for each in axes[len(observed) :]:
        each.set_axis_off()
    axes[-1].legend(*axes[0].get_legend_handles_labels(), frameon=False, loc="center")
    figure.suptitle("Posterior predictive checks")
    return figure
