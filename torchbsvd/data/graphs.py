"""The graphs of NetworkX, igraph and PyG, as lists of edges."""

from collections.abc import Collection, Hashable
from dataclasses import replace
from typing import Any

import pandas as pd
from torch import Tensor

from torchbsvd.data.arrays import is_of
from torchbsvd.data.listed import Listed
from torchbsvd.data.networks import Meaning, is_graph, network_matrix, no_weight, two_modes
from torchbsvd.data.roles import layer_column, names_a_value, shortened, value_columns
from torchbsvd.optional import require


def _is_geometric(data: Any) -> bool:
    """Whether it is a graph as PyG holds one."""
    if is_of(data, "torch_geometric.data", "HeteroData"):
        return True
    return not isinstance(data, pd.DataFrame) and isinstance(getattr(data, "edge_index", 0), Tensor)


def is_any_graph(data: Any) -> bool:
    return is_graph(data) or is_of(data, "igraph", "Graph") or _is_geometric(data)


def graph_matrix(graph: Any, meaning: Meaning) -> Listed:
    """One of NetworkX stays square, even if it has two modes."""
    if _is_geometric(graph):
        return _of_geometric(graph, meaning)
    converted = as_networkx(graph)
    table, notes, kinds = graph_table(converted, meaning)
    matrix = network_matrix(table, meaning, nodes=converted.nodes, directed=converted.is_directed())
    matrix = replace(matrix, notes=notes + matrix.notes, kinds=kinds, is_directed=True)
    modes = None if converted is graph else two_modes(converted)
    return matrix if modes is None else matrix.part(*modes)


def as_networkx(graph: Any) -> Any:
    """None unless it is of NetworkX or of igraph."""
    if not is_of(graph, "igraph", "Graph"):
        return graph if is_graph(graph) else None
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


def edge_attributes(graph: Any) -> pd.DataFrame:
    return pd.DataFrame([data for *_, data in graph.edges(data=True)])


def graph_table(graph: Any, meaning: Meaning) -> tuple[pd.DataFrame, list[str], Hashable | None]:
    """The ends of the edges and any weights; notes; and the attribute that names their kinds."""
    table = pd.DataFrame(list(graph.edges()), columns=["source", "target"])
    attributes = edge_attributes(graph).drop(columns=list(meaning.keys), errors="ignore")
    notes: list[str] = []
    if (name := _weight_among(attributes, meaning, notes)) is not None:
        table["weight"] = [data.get(name, 1) for *_, data in graph.edges(data=True)]
    place = layer_column(attributes, [])
    return table, notes, None if place is None else attributes.columns[place]


def _weight_among(attributes: pd.DataFrame, meaning: Meaning, notes: list[str]) -> Hashable | None:
    """Only one whose name means a weight is taken for that."""
    if "weight" in attributes:
        return "weight"
    numbers: list[Hashable] = list(attributes.columns[value_columns(attributes, [], notes)])
    if len(numbers) == 1 and names_a_value(numbers[0]):
        notes.append(f"the attribute {numbers[0]!r} is taken for the weights")
        return numbers[0]
    if numbers and meaning.valued:
        raise no_weight(numbers)
    if numbers:
        notes.append(f"the attributes {shortened(numbers)} of the edges are no weights")
    return None


def _kinds_of_edges(graph: Any) -> list[tuple[str, str, str]]:
    """Of a HeteroData, without the reverses that ToUndirected adds."""
    kinds: Collection[tuple[str, str, str]] = graph.edge_types
    reverses = {(target, f"rev_{name}", source) for source, name, target in kinds}
    return [kind for kind in kinds if kind not in reverses]


def relations_of(graph: Any) -> dict[str, Any]:
    """The edges of a HeteroData by their names. All must join the same kinds of node."""
    kinds = _kinds_of_edges(graph)
    if len({kind[::2] for kind in kinds}) > 1:
        raise ValueError(
            f"layers share their rows and their columns, and {shortened(kinds)} join different "
            "kinds of node; pass those of one pair of kinds, as data.edge_type_subgraph gives them"
        )
    return {kind[1]: graph[kind] for kind in kinds}


def _of_geometric(graph: Any, meaning: Meaning) -> Listed:
    if is_of(graph, "torch_geometric.data", "HeteroData"):
        kinds = _kinds_of_edges(graph)
        if len(kinds) != 1:
            hint = f"; pass one, as in data[{kinds[0]!r}], or layers=True" if kinds else ""
            raise ValueError(f"the HeteroData has the kinds of edges {shortened(kinds)}{hint}")
        graph = graph[kinds[0]]
    table = pd.DataFrame(graph.edge_index.cpu().numpy().T)
    notes: list[str] = []
    attributes = _attributes_of_geometric(graph, len(table))
    if (name := _weight_among(attributes, meaning, notes)) is not None:
        table[2] = attributes[name]
    two_mode, counts = _nodes_of_geometric(graph)
    sides = [None if count is None else range(count) for count in counts]
    nodes = sides if two_mode else sides[0]
    matrix = network_matrix(table, meaning, nodes=nodes, two_mode=two_mode)
    return replace(matrix, notes=notes + matrix.notes, is_directed=True)


def _attributes_of_geometric(graph: Any, edges: int) -> pd.DataFrame:
    """A lone column of `edge_attr` is a weight by PyG's custom."""
    stored = graph.to_dict() if hasattr(graph, "to_dict") else vars(graph)
    columns: dict[str, Any] = {}
    for name, values in stored.items():
        is_of_edges = name in ("edge_attr", "edge_weight") or names_a_value(name)
        if is_of_edges and isinstance(values, Tensor) and values.shape[:1] == (edges,):
            parts = values.detach().cpu().reshape(edges, values[:1].numel()).T.numpy()
            lone = len(parts) == 1
            columns |= {name if lone else f"{name}[{k}]": x for k, x in enumerate(parts)}
    for name in ("edge_weight", "edge_attr"):
        if name in columns and (name == "edge_weight" or len(columns) == 1):
            return pd.DataFrame({"weight": columns[name]})
    return pd.DataFrame(columns)


def _nodes_of_geometric(graph: Any) -> tuple[bool, list[int | None]]:
    """Whether it has two modes, and the number of sources and of targets."""
    if is_of(graph, "torch_geometric.data.storage", "EdgeStorage"):
        return graph.is_bipartite(), list(graph.size())
    if all(getattr(graph, name, None) is not None for name in ("x_s", "x_t")):
        return True, [len(graph.x_s), len(graph.x_t)]
    return False, [getattr(graph, "num_nodes", None)]
