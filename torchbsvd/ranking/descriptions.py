"""All that the networks know of a pair."""

from typing import Any

import numpy as np

from torchbsvd.ranking.cooccurrence import MOST_COLUMNS, Cooccurrence
from torchbsvd.ranking.graph import Graph
from torchbsvd.ranking.surroundings import Surroundings, steps_from_each_end


def choose_descriptions(graph: Graph) -> tuple[int, bool]:
    """The steps of the walks, and whether co-occurrence counts. If it is whole, it suffices."""
    suffices = not graph.one_mode and graph.shape[1] <= MOST_COLUMNS and graph.features is None
    return 0 if suffices else steps_from_each_end(graph), not graph.one_mode


class Descriptions:
    def __init__(self, graph: Graph, steps: int, cooccurrence: bool) -> None:
        self.parts: list[Surroundings | Cooccurrence] = []
        self.parts += [Surroundings(graph, steps)] if steps else []
        self.parts += [Cooccurrence(graph)] if cooccurrence else []

    def describe(self, pairs: Any) -> Any:
        return np.concatenate([part.describe(pairs) for part in self.parts], 1)

    def nearest(self, row: int, count: int) -> Any:
        """Columns that are worth scoring for a row."""
        return np.concatenate([part.nearest(row, count) for part in self.parts])
