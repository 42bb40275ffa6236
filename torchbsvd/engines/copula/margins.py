"""Between the values of a column and its latent normal scale.

A column's levels are its distinct values. Each stands for an interval of that scale, which has the
level's share of a standard normal. So only the order of the values enters the model, and every
draw is a possible value.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy
import torch
from torch import Tensor

from torchbsvd.families.mixed import Variable, law_of_counts
from torchbsvd.numerics.trees import join

STEPS = 32  # of the staircase that stands for a column's values in its mean


class Margins(NamedTuple):
    """Of each data set and column, [D, P, ...]. What lies past a `level_count` is padding."""

    level_count: Tensor
    levels: Tensor  # rising
    cuts: Tensor  # one more than the levels, from minus infinity on
    top_share: Tensor  # of the highest level
    # The correlation of the latent value with what the data tell of it, gaps allowed for.
    sharpness: Tensor
    step_cuts: Tensor
    rises: Tensor  # the first is the mean of the lowest step

    def level_of(self, at: tuple[Tensor, Tensor], y: Tensor) -> Tensor:
        """The nearest. `at` holds the data sets and the columns, which broadcast against y."""
        last = self.level_count[at] - 1
        above = _count_below(self.levels, at, 0, last, y)
        below = (above - 1).clamp(min=0)
        is_nearer = y - self.levels[*at, below] < self.levels[*at, above] - y
        return torch.where(is_nearer, below, above)

    def level_at(self, at: tuple[Tensor, Tensor], z: Tensor) -> Tensor:
        """The one whose interval holds a latent value."""
        return _count_below(self.cuts, at, 1, self.level_count[at] - 1, z)


def _count_below(
    table: Tensor, at: tuple[Tensor, Tensor], first: int, count: Tensor, x: Tensor
) -> Tensor:
    """Among `count` entries from the `first` on, by bisection."""
    width = table.shape[2]
    start = (at[0] * table.shape[1] + at[1]) * width + first - 1
    found = torch.zeros_like(x, dtype=torch.long)
    for power in reversed(range(width.bit_length())):
        trial = (found + 2**power).minimum(count)
        found = torch.where(table.take(start + trial) < x, trial, found)
    return found


def make_margins(values: Tensor, variables: Sequence[Variable]) -> Margins:
    """From [D, m, P], with NaN in the gaps."""
    of_columns = [x for x in variables for _ in range(x.width)]
    tables = []
    for table in values.double().cpu().numpy():
        columns = [_margin(*each) for each in zip(table.T, of_columns, strict=True)]
        tables.append(
            join([{k: x[None, None, None] for k, x in each.items()} for each in columns], 2)
        )
    return Margins(**{name: x[:, 0].to(values.device) for name, x in join(tables, 0).items()})


def _margin(column: Any, variable: Variable) -> dict[str, Tensor]:
    seen = column[~np.isnan(column)]
    if variable.is_category:
        # A level that no row has keeps a small chance.
        levels, weights = np.arange(2.0), np.array([(seen == 0).sum(), seen.sum()]) + 0.5
    else:
        levels, weights = law_of_counts(variable, seen) or np.unique(seen, return_counts=True)
    shares = weights / weights.sum()
    cuts = np.r_[-np.inf, scipy.special.ndtri(shares.cumsum()[:-1].clip(1e-12, 1 - 1e-12)), np.inf]
    density = np.exp(-(cuts**2) / 2) / math.sqrt(2 * math.pi)
    explained = (np.diff(density) ** 2 / shares.clip(1e-12)).sum()
    starts = np.arange(len(levels))
    if len(levels) > STEPS:
        starts = np.unique(np.r_[0, cuts.searchsorted(np.linspace(cuts[1], cuts[-2], STEPS - 1))])
    means = np.add.reduceat(levels * shares, starts) / np.add.reduceat(shares, starts)
    if len(levels) == 2:
        cuts[1] = 0  # the intercept takes its place, so that the scale can stretch around it
    padding = 0, STEPS - len(starts)
    parts = {
        "level_count": len(levels),
        "levels": levels,
        "cuts": cuts,
        "top_share": shares[-1],
        "sharpness": np.sqrt(explained * len(seen) / len(column)),
        "step_cuts": np.pad(cuts[starts], padding),
        "rises": np.pad(np.diff(means, prepend=0), padding),
    }
    return {name: torch.from_numpy(np.array(x)) for name, x in parts.items()}
