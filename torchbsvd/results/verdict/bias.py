"""Whether the ties that a fit expects add up to the real ones: in all, and by degree.

Rows that are picked for having few ties have fewer than even an exact posterior expects. So the
columns are split at random, and each half of a row is filed under the degree of its other half.
"""

from typing import NamedTuple

import numpy as np
import torch

from torchbsvd.engines.reading.signal import Signal, rows_a_block

_ROWS = 1000
_IN_ALL = 0.05
_BY_DEGREE = 0.15  # and one tie a node, since a list of edges shows only nodes that have one
_STANDARD_ERRORS = 3


class Totals(NamedTuple):
    """Of the halves [rows, 2] of some rows, summed over the seen cells of all matrices of a fit."""

    real: np.ndarray
    expected: np.ndarray
    weight: np.ndarray  # [rows]: the rows for which each stands
    tenth: np.ndarray  # of all rows, by the degree of the other half

    def excess(self, tenth: int | None = None) -> tuple[float, float, float]:
        """Expected over real ties, less 1; its standard error; and the ties a row."""
        among = np.ones_like(self.tenth) if tenth is None else self.tenth == tenth
        real, expected = ((x * among).sum(1) for x in (self.real, self.expected))
        total = max(self.weight @ real, 1)
        ratio = self.weight @ expected / total
        variance = self.weight**2 @ (expected - ratio * real) ** 2 + self.weight @ expected
        return ratio - 1, variance**0.5 / total, total / max(self.weight @ among.mean(1), 1)


def totals_of(signal: Signal, count: int = _ROWS) -> Totals:
    """Rows are drawn by their degree, so that few of them tell the total."""
    data = signal.problem.data
    _, m, n = data.shape
    rng = np.random.default_rng(0)
    half = rng.permutation(n) % 2
    cells, y = (x.cpu() for x in data.coordinates())
    keys = 2 * cells[:, 1].numpy() + half[cells[:, 2].numpy()]
    real = np.bincount(keys, y.nan_to_num(), 2 * m).reshape(m, 2)
    degree = real.sum(1)
    chance = np.minimum(1, count * (degree + degree.mean()) / (2 * degree.sum() + 1))
    chance = chance if m > count else np.ones(m)
    rows = np.flatnonzero(rng.random(m) < chance)
    expected, in_half = [], torch.from_numpy(np.eye(2)[half])
    for part in torch.from_numpy(rows).to(data.device).split(16 * rows_a_block(data)):
        means = signal.rough_means(part).masked_fill_(data.of_rows(part).isnan(), 0)
        expected.append((means @ in_half.to(means)).sum(0).double().cpu().numpy())
    places = np.lexsort([rng.random((m, 2)), real[:, ::-1]], axis=0).argsort(0)
    return Totals(real[rows], np.concatenate(expected), 1 / chance[rows], places[rows] * 10 // m)


def disagreement(totals: Totals) -> str | None:
    excess, error, _ = totals.excess()
    if abs(excess) > max(_IN_ALL, _STANDARD_ERRORS * error):
        more = "more" if excess > 0 else "fewer"
        return f"The fit expects {abs(excess):.0%} {more} ties than there are"
    for tenth in range(10):
        excess, error, degree = totals.excess(tenth)
        if abs(excess) > max(_BY_DEGREE + 1 / degree, _STANDARD_ERRORS * error):
            expected = degree * (1 + excess)
            return f"For nodes with about {degree:.1f} ties the fit expects {expected:.1f}"
    return None
