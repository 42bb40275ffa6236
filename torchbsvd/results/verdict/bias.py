"""Whether the ties that a fit expects add up to the real ones: in all, and by degree."""

from typing import NamedTuple

import numpy as np
import torch

from torchbsvd.engines.reading.signal import Signal, rows_a_block

_ROWS = 1000
_IN_ALL = 0.05
_BY_DEGREE = 0.15  # and one tie a node, by which the prior may rightly pull it
_STANDARD_ERRORS = 3


class Totals(NamedTuple):
    """Of some rows, summed over the seen cells of all the matrices of one fit."""

    real: np.ndarray
    expected: np.ndarray
    weight: np.ndarray  # the rows for which each stands
    tenth: np.ndarray  # of all rows, by their degree

    def excess(self, among: np.ndarray | slice = slice(None)) -> tuple[float, float, float]:
        """Expected over real ties, less 1; its standard error; and the ties a row."""
        real, expected, weight = (x[among] for x in self[:3])
        total = max(weight @ real, 1)
        ratio = weight @ expected / total
        variance = weight**2 @ (expected - ratio * real) ** 2 + weight @ expected
        return ratio - 1, variance**0.5 / total, total / max(weight.sum(), 1)


def totals_of(signal: Signal, count: int = _ROWS) -> Totals:
    """Rows are drawn by their degree, so that few of them tell the total."""
    data = signal.problem.data
    cells, y = data.coordinates()
    degree = np.bincount(cells[:, 1].cpu(), y.nan_to_num().cpu(), data.shape[1])
    rng = np.random.default_rng(0)
    chance = np.minimum(1, count * (degree + degree.mean()) / (2 * degree.sum() + 1))
    chance = chance if len(degree) > count else np.ones(len(degree))
    rows = np.flatnonzero(rng.random(len(degree)) < chance)
    expected = []
    for part in torch.from_numpy(rows).to(data.device).split(16 * rows_a_block(data)):
        means = signal.rough_means(part).masked_fill_(data.of_rows(part).isnan(), 0)
        expected.append(means.sum(2).sum(0).double().cpu().numpy())
    places = np.lexsort([rng.random(len(degree)), degree]).argsort()
    tenth = places[rows] * 10 // len(degree)
    return Totals(degree[rows], np.concatenate(expected), 1 / chance[rows], tenth)


def disagreement(totals: Totals) -> str | None:
    excess, error, _ = totals.excess()
    if abs(excess) > max(_IN_ALL, _STANDARD_ERRORS * error):
        return f"The fit expects {_in_words(excess)} ties than there are"
    for tenth in range(10):
        excess, error, degree = totals.excess(totals.tenth == tenth)
        if abs(excess) > max(_BY_DEGREE + 1 / degree, _STANDARD_ERRORS * error):
            return (
                f"For nodes with about {degree:.0f} ties the fit expects {_in_words(excess)} than "
                "they have"
            )
    return None


def _in_words(excess: float) -> str:
    return f"{abs(excess):.0%} {'more' if excess > 0 else 'fewer'}"
