"""Graphs and lists of edges, as the matrix that a family expects."""

from collections.abc import Collection, Hashable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from torch import Tensor

from torchbsvd.data.arrays import is_of
from torchbsvd.data.edges import listed_edges, sorted_ids, weights_in
from torchbsvd.data.labelled import caution
from torchbsvd.data.listed import Listed
from torchbsvd.data.roles import shortened, value_columns
from torchbsvd.optional import require


class Meaning(NamedTuple):
    """How a list of pairs is to be read."""

    valued: bool | None = True  # whether weights fill the cells; None makes them ties, and says so
    absent: str | None = None  # "zero" or "missing", if the user has said
    is_data: bool = False  # whether it is what is fitted, and not something that goes with that
    by_line: bool = False  # whether each line stays an entry, since a cell may be in several layers
    # If a matrix may be a table of variables, with words: the columns that the user has named.
    variables: Collection[Hashable] | None = None


def meaning_for(family: str | None, absent: str | None, trials: bool = False) -> Meaning:
    if trials or (family is None and absent == "missing"):
        return Meaning(True, absent, is_data=True)
    return Meaning(None if family is None else family != "bernoulli", absent, is_data=True)


def is_graph(data: Any) -> bool:
    return is_of(data, "networkx", "Graph")


def _is_geometric(data: Any) -> bool:
    """Whether it is a graph as PyG holds one."""
    if is_of(data, "torch_geometric.data", "HeteroData"):
        return True
    return not isinstance(data, pd.DataFrame) and isinstance(getattr(data, "edge_index", 0), Tensor)


def is_any_graph(data: Any) -> bool:
    return is_graph(data) or is_of(data, "igraph", "Graph") or _is_geometric(data)


def graph_matrix(graph: Any, meaning: Meaning) -> Listed:
    """Of NetworkX, igraph or PyG. One of NetworkX stays square, even if it has two modes."""
    if _is_geometric(graph):
        return _of_geometric(graph, meaning)
    modes = None
    if not is_graph(graph):
        graph = _from_igraph(graph)
        modes = two_modes(graph)
    table, notes = graph_table(graph)
    matrix = network_matrix(table, meaning, nodes=graph.nodes, directed=graph.is_directed())
    matrix = replace(matrix, notes=notes + matrix.notes)
    return matrix if modes is None else matrix.part(*modes)


def _from_igraph(graph: Any) -> Any:
    require("networkx", "networks")
    names = graph.vs["name"] if "name" in graph.vs.attributes() else []
    has_names = len(set(names)) == graph.vcount()
    converted = graph.to_networkx(vertex_attr_hashable="name" if has_names else "_nx_name")
    for _, data in converted.nodes(data=True):
        if isinstance(data.get("type"), bool):
            data["bipartite"] = int(data["type"])
    for *_, data in converted.edges(data=True):
        data.pop("_igraph_index", None)
    return converted


def _of_geometric(graph: Any, meaning: Meaning) -> Listed:
    if is_of(graph, "torch_geometric.data", "HeteroData"):
        # ToUndirected adds the reverse of each kind under such a name.
        kinds = [x for x in graph.edge_types if not x[1].startswith("rev_")]
        if len(kinds) != 1:
            hint = f"; pass one, as in data[{kinds[0]!r}]" if kinds else ""
            raise ValueError(f"the HeteroData has the kinds of edges {shortened(kinds)}{hint}")
        graph = graph[kinds[0]]
    table = pd.DataFrame(graph.edge_index.cpu().numpy().T)
    notes: list[str] = []
    weights = getattr(graph, "edge_weight", None)
    if weights is None and (attributes := getattr(graph, "edge_attr", None)) is not None:
        if attributes.numel() == len(table):
            weights = attributes.flatten()
            notes.append("edge_attr is taken for the weights")
        elif meaning.valued:
            caution(
                notes, "edge_attr has several columns, and is left out; give one as edge_weight"
            )
    if weights is not None:
        table[2] = weights.detach().cpu().numpy()
    if is_of(graph, "torch_geometric.data.storage", "EdgeStorage"):
        sides = [None if count is None else range(count) for count in graph.size()]
        two_mode = graph.is_bipartite()
        matrix = network_matrix(
            table, meaning, nodes=sides if two_mode else sides[0], two_mode=two_mode
        )
    else:
        count = getattr(graph, "num_nodes", None)
        matrix = network_matrix(table, meaning, nodes=None if count is None else range(count))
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
    remarks: list[str] = []
    found = list(attributes.columns[value_columns(attributes, [], remarks)])
    notes += [x for x in remarks if "weight" not in attributes or "fitted as one" in x]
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
    matrix = matrix if meaning.valued or meaning.by_line else matrix.as_ties()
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
