"""Which of several fits predicts the same held-out cells best."""

import math
from collections.abc import Hashable, Mapping

import pandas as pd
import torch
from torch import Tensor

from torchbsvd.api.posterior import Posterior
from torchbsvd.numerics.precision import shielded


@shielded
def compare(posteriors: Mapping[Hashable, Posterior]) -> pd.DataFrame:
    """Score runs that held out the same cells of the same data, as the same `holdout` does.

    Returns, by name and with the best first: the mean `log_density` of a held-out cell, its
    `standard_error`, the `difference` to the best, and `difference_error`, which is far smaller
    than the other errors where the runs agree on which cells are hard.
    """
    if not isinstance(posteriors, Mapping) or len(posteriors) < 2:
        raise ValueError("compare takes a dict of two posteriors or more, by name")
    (first_name, first), *others = posteriors.items()
    for posterior in posteriors.values():
        posterior._require_one_matrix("compare")
        posterior._require_held_cells()
    for name, other in others:
        if not _hold_the_same(first, other):
            raise ValueError(
                f"{first_name!r} and {name!r} held out different cells, or other data; fit both "
                "with the same holdout"
            )
        if first._record.problem.family.discrete != other._record.problem.family.discrete:
            raise ValueError(
                f"of {first_name!r} and {name!r}, one gives chances and the other densities, "
                "which cannot be compared; compare the rmse of holdout_scores()"
            )
    data = first._data
    cells = data.held_cells
    # The two cells of an undirected tie are one observation.
    once = (~data.symmetric[cells[:, 0]] | (cells[:, 1] <= cells[:, 2])).cpu()
    each = [x._signal.of_cells.held_log_density().double().cpu() for x in posteriors.values()]
    units = torch.arange(int(once.sum()), device="cpu")
    table = scored(torch.stack(each)[:, once], data.held_weights.cpu()[once], units)
    return table.set_axis(list(posteriors)).sort_values("log_density", ascending=False)


def _hold_the_same(one: Posterior, other: Posterior) -> bool:
    ours, theirs = one._data, other._data
    return (
        (ours.shape, ours.rows, ours.columns) == (theirs.shape, theirs.rows, theirs.columns)
        and torch.equal(ours.held_cells.cpu(), theirs.held_cells.cpu())
        and torch.equal(ours.held_values.float().cpu(), theirs.held_values.float().cpu())
    )


def scored(densities: Tensor, weights: Tensor, units: Tensor) -> pd.DataFrame:
    """From [runs, cells]. The errors count cells with the same number in `units` together."""
    weights = weights.double() / weights.sum()
    count = len(units.unique())

    def mean_and_error(values: Tensor) -> tuple[Tensor, Tensor]:
        mean = values @ weights
        parts = values.new_zeros(len(values), int(units.max()) + 1)
        parts.index_add_(1, units, (values - mean[:, None]) * weights)
        return mean, parts.norm(dim=1) * math.sqrt(count / max(1, count - 1))

    mean, error = mean_and_error(densities.double())
    gaps = mean_and_error(densities.double() - densities[mean.argmax()])
    names = "log_density", "standard_error", "difference", "difference_error"
    return pd.DataFrame({k: x.numpy() for k, x in zip(names, (mean, error, *gaps), strict=True)})
