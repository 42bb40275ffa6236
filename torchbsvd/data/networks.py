"""Graphs and tables of pairs, as the matrix that a family expects."""

import warnings
from collections.abc import Hashable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from torch import Tensor

from torchbsvd.data.arrays import is_of
from torchbsvd.data.edges import listed_edges, sorted_ids, weights_in, with_axis_names
from torchbsvd.data.labelled import caution
from torchbsvd.data.listed import Listed
from torchbsvd.data.roles import Pairs, named_pairs, names_a_count, value_columns


class Meaning(NamedTuple):
    """How a list of pairs is to be read."""

    valued: bool | None = True  # whether weights fill the cells; None makes them ties, and says so
    absent: str | None = None  # "zero" or "missing", if the user has said


def meaning_for(family: str | None, absent: str | None, trials: bool = False) -> Meaning:
    if trials or (family is None and absent == "missing"):
        return Meaning(True, absent)
    return Meaning(None if family is None else family != "bernoulli", absent)


def is_graph(data: Any) -> bool:
    return is_of(data, "networkx", "Graph")


def _is_geometric(data: Any) -> bool:
    """Whether it is a graph as PyG holds one."""
    return not isinstance(data, pd.DataFrame) and isinstance(getattr(data, "edge_index", 0), Tensor)


def pairs_of(data: Any, meaning: Meaning) -> Pairs | None:
    """What marks a table as a list of pairs: its names, or else `absent` and a narrow shape."""
    if not isinstance(data, pd.DataFrame):
        return None
    named = named_pairs(data.columns)
    if named is None and meaning.absent and 3 <= data.shape[1] <= 5:
        return (
            Pairs([0, 1], "cells")
            if value_columns(data, [0, 1], []) == [2] or data.shape[1] == 3
            else None
        )
    if (
        named is not None
        and named.kind == "ratings"
        and len(value_columns(data, named.ends, [])) > 2
    ):
        return None
    return named


def lists_ties(data: Any, meaning: Meaning) -> bool:
    """Whether it is a graph or an edge list, and not a table of values."""
    if is_graph(data) or _is_geometric(data):
        return True
    pairs = pairs_of(data, meaning)
    if pairs is None or pairs.kind != "ratings":
        return pairs is not None and pairs.kind == "network"
    return all(names_a_count(data.columns[j]) for j in value_columns(data, pairs.ends, []))


def listed_pairs(data: Any, meaning: Meaning) -> Listed | None:
    """None if the data are neither a graph nor a list of pairs. Repeats are not yet refused."""
    if is_graph(data):
        table, notes = graph_table(data)
        matrix = network_matrix(table, meaning, nodes=data.nodes, directed=data.is_directed())
        return replace(matrix, notes=notes + matrix.notes)
    if _is_geometric(data):
        table = pd.DataFrame(data.edge_index.cpu().numpy().T)
        if (weights := getattr(data, "edge_weight", None)) is not None:
            table[2] = weights.detach().cpu().numpy()
        count = getattr(data, "num_nodes", None)
        return network_matrix(table, meaning, nodes=None if count is None else range(count))
    if (pairs := pairs_of(data, meaning)) is None:
        return None
    notes = list(data.attrs.get("notes", ()))
    plain = pairs.kind == "cells" and data.shape[1] == 3
    found = list({0, 1, 2} - {*pairs.ends}) if plain else value_columns(data, pairs.ends, notes)
    if len(found) > 1:
        hint = "choose with torchbsvd.from_edges(edges, weight=...)"
        several = data.columns[found].tolist()
        raise ValueError(f"the edge list has several further columns, {several}: {hint}")
    if meaning.valued and not found and data.shape[1] > 2 and notes:
        warnings.warn(
            f"the edges are counted, since they have no weight; {notes[-1]}", stacklevel=2
        )
    table = data.iloc[:, pairs.ends + found]
    if lists_ties(data, meaning):
        matrix = network_matrix(table, meaning, two_mode=pairs.kind != "network")
    else:
        matrix = cell_matrix(table)
    matrix = matrix if pairs.kind == "network" else with_axis_names(matrix, table.columns)
    return replace(matrix, notes=notes + matrix.notes)


def cell_matrix(table: pd.DataFrame) -> Listed:
    """From the columns row, column and value. An absent cell is missing."""
    matrix = listed_edges(table, [0, 1], weights_in(table, table.columns[2]), two_mode=True)
    return replace(matrix, absent=np.nan)


def graph_table(graph: Any) -> tuple[pd.DataFrame, list[str]]:
    """The ends of a graph's edges and any weights, which may have another name; and notes."""
    edges, notes = list(graph.edges(data=True)), list[str]()
    table = pd.DataFrame([edge[:2] for edge in edges], columns=["source", "target"])
    attributes = pd.DataFrame([edge[2] for edge in edges])
    found = list(attributes.columns[value_columns(attributes, [], [])])
    if "weight" in attributes or len(found) == 1:
        name = "weight" if "weight" in attributes else found[0]
        table["weight"] = [edge[2].get(name, 1) for edge in edges]
        notes += [] if name == "weight" else [f"the attribute {name!r} is taken for the weights"]
    elif found:
        caution(notes, f"the edges have {found}, which are left out; name one of them 'weight'")
    return table, notes


def network_matrix(table: pd.DataFrame, meaning: Meaning, **options: Any) -> Listed:
    """From the columns source, target and perhaps weight. `options` go to `listed_edges`.

    In binary data an edge of any positive weight is a tie.
    """
    notes: list[str] = []
    weights = weights_in(table, table.columns[2]) if table.shape[1] > 2 else None
    if weights is not None and not meaning.valued:
        if negative := int((weights < 0).sum()):
            hint = 'family="gaussian" (--family gaussian) fits signed weights'
            caution(notes, f"{negative:,} edges have negative weights, and are no ties; {hint}")
        elif meaning.valued is None and ((weights > 0) & (weights != 1)).any():
            hint = 'family="poisson" (--family poisson) fits counts'
            caution(notes, f"the edges have weights, which are fitted as ties of 1; {hint}")
        weights = np.sign(weights).clip(min=0)
    elif weights is None and meaning.valued:
        weights = np.ones(len(table))
    matrix = listed_edges(table, [0, 1], weights, **options)
    return replace(matrix if meaning.valued else matrix.as_ties(), notes=notes + matrix.notes)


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
