"""Groups of rows or nodes that lie close together."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from torchbsvd.data.labelled import find_labels
from torchbsvd.results.mixture import Mixture, estimates_of, fitted_mixture

_MOST_GROUPS = 60
_NODES_A_GROUP = 4  # on average, at the least
_WORSE_IN_A_ROW = 3  # counts, after which no higher one is tried
SURE = 0.9


@dataclass(frozen=True)
class Groups:
    """Get one from `Posterior.groups`. The groups are numbered from 1, the largest first.

    Attributes:
        labels: the most probable group of each node.
        probabilities: a line for each node, and a column for each group.
        criterion: the Bayesian information criterion of each number of groups that was tried.
            The lowest was taken.
        distinct: whether over half of the groups are peaks of their own, with a valley of half
            their density before any higher one. If not, they only cut up a continuum.
    """

    labels: pd.Series
    probabilities: pd.DataFrame
    criterion: pd.Series
    distinct: bool = True

    def together(self, rows: Any, columns: Any) -> np.ndarray[Any, Any]:
        """[pairs]: the probability that two nodes share a group. A single one goes with each."""
        index = self.labels.index.to_flat_index()
        i, j = (
            find_labels(x, index, False, k).numpy()
            for k, x in (("rows", rows), ("columns", columns))
        )
        if len(i) != len(j) and 1 not in (len(i), len(j)):
            raise ValueError(f"rows has {len(i)} entries, and columns has {len(j)}")
        chances = self.probabilities.to_numpy()
        return np.where(i == j, 1.0, (chances[i] * chances[j]).sum(1))

    @property
    def how_many(self) -> str:
        """How the number of groups was chosen, and whether they overlap, in words."""
        return self._how_chosen() + self._overlap()

    def _overlap(self) -> str:
        if not self.distinct:
            return " Most have no gap between them, so they only cut up a continuum."
        sure = (self.probabilities.max(axis=1) >= SURE).mean()
        only = f" Only {sure:.0%} of the members are over {SURE:.0%} sure of their group"
        return f"{only}." if sure < 0.5 else ""

    def _how_chosen(self) -> str:
        count = self.probabilities.shape[1]
        groups = f"{count} group{'s' * (count > 1)}"
        if self.criterion.empty:
            return "One group, since there is no component to tell any apart."
        if len(self.criterion) == 1:
            return f"{groups}, as asked for."
        tried = f"{self.criterion.index.min()} to {self.criterion.index.max()}"
        why = f"the number from {tried} that the Bayesian information criterion prefers"
        more = " There may be more, since no higher one is tried."
        return f"{groups}, {why}." + more * (count == max(self.criterion.index))

    def __repr__(self) -> str:
        sizes = self.labels.value_counts().sort_index().tolist()
        return f"Groups of {sizes} nodes. {self.how_many}"


def find_groups(draws: Tensor, index: pd.Index, count: int | None, seed: int) -> Groups:
    """From aligned draws [draws, nodes, dimensions]."""
    nodes = len(index)
    if count is not None and count > nodes:
        raise ValueError(f"{count} groups need as many nodes, and there are {nodes}")
    found: dict[int, tuple[Mixture, float]] = {}
    probabilities, peaks = np.ones((nodes, 1)), 1
    if draws.shape[2]:
        estimates = estimates_of(draws.double().cpu().numpy())
        for number in _counts(nodes) if count is None else [count]:
            found[number] = fitted_mixture(estimates, number, seed)
            best = min(found, key=lambda k: found[k][1])
            if sum(k > best for k in found) >= _WORSE_IN_A_ROW:
                break
        probabilities, peaks = found[best][0].probabilities(estimates), found[best][0].peaks()
    probabilities = probabilities[:, np.argsort(-probabilities.sum(0), kind="stable")]
    numbers = pd.RangeIndex(1, probabilities.shape[1] + 1, name="group")
    return Groups(
        pd.Series(probabilities.argmax(1) + 1, index, name="group"),
        pd.DataFrame(probabilities, index, numbers),
        pd.Series({k: x[1] for k, x in found.items()}, name="criterion", dtype=float).rename_axis(
            "groups"
        ),
        2 * peaks > len(numbers),
    )


def _counts(nodes: int) -> list[int]:
    """Every one up to 12, and then in steps of a sixth."""
    counts = [1, 2]
    while (following := counts[-1] + max(1, counts[-1] // 6)) <= min(
        _MOST_GROUPS, nodes // _NODES_A_GROUP
    ):
        counts.append(following)
    return counts[:nodes]
