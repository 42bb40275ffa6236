"""Lists of edges, as the matrix that a family expects."""

from collections.abc import Collection, Hashable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torchbsvd.data.arrays import is_of
from torchbsvd.data.edges import listed_edges, sorted_ids, weights_in
from torchbsvd.data.labelled import caution
from torchbsvd.data.listed import Listed
from torchbsvd.data.roles import is_of_directions, shortened


class Meaning(NamedTuple):
    """How a list of pairs is to be read."""

    valued: bool | None = True  # whether weights fill the cells; None makes them ties, and says so
    absent: str | None = None  # "zero" or "missing", if the user has said
    is_data: bool = False  # whether it is what is fitted, and not something that goes with that
    # The columns of layers and times. Each line then stays an entry, since cells come again.
    keys: Sequence[Hashable] = ()
    is_scored: bool = False  # whether each pair must be among the data's
    # If a matrix may be a table of variables, with words: the columns that the user has named.
    variables: Collection[Hashable] | None = None


def meaning_for(family: str | None, absent: str | None, trials: bool = False) -> Meaning:
    if trials or (family is None and absent == "missing"):
        return Meaning(True, absent, is_data=True)
    return Meaning(None if family is None else family != "bernoulli", absent, is_data=True)


def is_graph(data: Any) -> bool:
    return is_of(data, "networkx", "Graph")


def cell_matrix(table: pd.DataFrame) -> Listed:
    """From the columns row, column and value. An absent cell is missing."""
    matrix = listed_edges(table, [0, 1], weights_in(table, table.columns[2]), two_mode=True)
    return replace(matrix, absent=np.nan)


def no_weight(columns: list[Any]) -> ValueError:
    return ValueError(
        f"a family of values needs the edges' weights, and it is unclear whether they are among "
        f"{shortened(columns)}. Name one 'weight'; or, to count the edges, leave these out"
    )


def directions_in(table: pd.DataFrame) -> int | None:
    """The place of Gephi's column Type, which says of each edge whether it is directed."""
    for j, name in enumerate(table.columns):
        if str(name).lower() == "type" and is_of_directions(table.iloc[:, j]):
            return j
    return None


def are_directed(types: Any) -> Any:
    codes, words = pd.factorize(types)
    return np.array([str(x).lower() == "directed" for x in words])[codes]


def network_matrix(table: pd.DataFrame, meaning: Meaning, **options: Any) -> Listed:
    """From the columns source, target and perhaps weight. `options` go to `listed_edges`.

    In binary data an edge of any positive weight is a tie.
    """
    notes: list[str] = []
    weights = weights_in(table, table.columns[2]) if table.shape[1] > 2 else None
    if weights is not None and not meaning.valued:
        if negative := int((weights < 0).sum()):
            hint = 'family="gaussian" (--family gaussian) fits signed weights'
            if meaning.valued is None:
                raise ValueError(
                    f"{negative:,} edges have negative weights. {hint}, and "
                    'family="bernoulli" (--family bernoulli) takes just the positive ones for ties'
                )
            notes.append(f"{negative:,} edges have negative weights, and are no ties")
        elif meaning.valued is None and ((weights > 0) & (weights != 1)).any():
            family = "gaussian" if (weights % 1 > 0).any() else "poisson"
            hint = f'family="{family}" (--family {family}) fits them'
            caution(notes, f"the edges have weights, which are fitted as ties of 1; {hint}")
        weights = np.sign(weights).clip(min=0)
    elif weights is None and meaning.valued:
        weights = np.ones(len(table))
    matrix = listed_edges(table, [0, 1], weights, **options)
    matrix = matrix if meaning.valued or meaning.keys else matrix.as_ties()
    return replace(matrix, notes=notes + matrix.notes, lists_ties=True)


def two_modes(graph: Any) -> tuple[list[Hashable], list[Hashable]] | None:
    """The rows and columns of a NetworkX graph whose nodes are all marked as `bipartite`.

    Every edge must join the two kinds, and in a directed graph all must run the same way.
    """
    side = dict(graph.nodes(data="bipartite"))
    kinds = list(sorted_ids(side.values()))
    if len(kinds) != 2 or None in side.values():
        return None
    ways = {(side[a], side[b]) for a, b in graph.edges()}
    if any(a == b for a, b in ways) or (graph.is_directed() and len(ways) > 1):
        return None
    first, second = ways.pop() if graph.is_directed() and ways else kinds
    return [x for x in side if side[x] == first], [x for x in side if side[x] == second]
