"""JSON: graphs of nodes and links, Cytoscape's graphs, BIOM 1 tables, and lists of records."""

import json
import re
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from torchbsvd.data.files.dialect import Reading
from torchbsvd.data.files.graphs import GraphFile, with_names
from torchbsvd.data.files.spreadsheets import frame_table
from torchbsvd.data.listed import listed_matrix
from torchbsvd.optional import require

_OF_CYTOSCAPE = "selected", "SUID", "shared_name", "shared_interaction", "key"


def is_json(top: str) -> bool:
    return bool(re.match(r'\s*(\{\s*"[^"\n]*"\s*:|\[\s*[\[{])', top))


def from_json(text: str, reading: Reading) -> Any:
    """A graph, a table or a matrix."""
    try:
        document = _parsed(text)
    except json.JSONDecodeError as error:
        raise ValueError(f"its JSON is truncated or damaged: {error}") from None
    try:
        return _contents(document, reading)
    except (KeyError, IndexError, AttributeError) as error:
        raise ValueError(f"its JSON lacks something that such a file needs: {error}") from None


def _parsed(text: str) -> Any:
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        if error.msg != "Extra data":
            raise
    return [json.loads(line) for line in text.splitlines() if line.strip()]


def _contents(document: Any, reading: Reading) -> Any:
    if isinstance(document, list):
        if all(isinstance(x, list) for x in document):
            return np.array(document, float)
        if "data" not in document[0]:
            return frame_table(pd.DataFrame(document), reading)
        document = {"elements": document}
    if "matrix_type" in document:
        return _biom(document, reading)
    if "elements" in document:
        return _graph(_from_cytoscape(document), reading)
    if "nodes" in document and "adjacency" in document:
        return _graph(_from_adjacency(document), reading)
    if "nodes" in document and ("links" in document or "edges" in document):
        return _graph(document, reading)
    raise ValueError("it is JSON, but no graph of nodes and links, BIOM table or list of records")


def _biom(document: dict[str, Any], reading: Reading) -> Any:
    rows, columns = (pd.Index([x["id"] for x in document[axis]]) for axis in ("rows", "columns"))
    reading.note("a BIOM table: rows are observations and columns are samples")
    if document["matrix_type"] == "dense":
        return pd.DataFrame(document["data"], rows, columns, float)
    i, j, values = np.array(document["data"], float).reshape(-1, 3).T
    places = i.astype(int), j.astype(int)
    entries = scipy.sparse.coo_array((values, places), shape=(len(rows), len(columns)))
    return replace(listed_matrix(entries), rows=rows, columns=columns)


def _from_cytoscape(document: dict[str, Any]) -> dict[str, Any]:
    elements = document["elements"]
    if not isinstance(elements, dict):
        are_edges = [
            {"source", "target"} <= {*x["data"]} and x.get("group") != "nodes" for x in elements
        ]
        edges = list(compress(elements, are_edges))
        elements = {"edges": edges, "nodes": compress(elements, (not x for x in are_edges))}
    nodes, links = (
        [
            {k: x for k, x in each["data"].items() if k not in _OF_CYTOSCAPE}
            for each in elements.get(part, ())
        ]
        for part in ("nodes", "edges")
    )
    return document | {"nodes": nodes, "links": links}


def _from_adjacency(document: dict[str, Any]) -> dict[str, Any]:
    """NetworkX's form, in which an undirected edge stands at both of its ends."""
    place = {_as_id(node["id"]): k for k, node in enumerate(document["nodes"])}
    links = [
        link | {"source": source, "target": link["id"]}
        for source, neighbours in zip(place, document["adjacency"], strict=True)
        for link in neighbours
        if document.get("directed", True) or place[source] <= place[_as_id(link["id"])]
    ]
    return document | {"links": links}


def _as_id(value: Any) -> str:
    """JSON has turned a tuple into a list."""
    return str(tuple(value) if isinstance(value, list) else value)


def _graph(document: dict[str, Any], reading: Reading) -> GraphFile:
    """Links name their ends by id, or as in D3 by position."""
    networkx = require("networkx", "networks")
    is_declared = "directed" in document
    graph = networkx.MultiDiGraph() if document.get("directed", True) else networkx.MultiGraph()
    nodes = [x if isinstance(x, dict) else {"id": x} for x in document["nodes"]]
    ids = [_as_id(node.get("id", node.get("name", k))) for k, node in enumerate(nodes)]
    graph.add_nodes_from(zip(ids, nodes, strict=True))
    links = document["links" if "links" in document else "edges"]
    ends = [(x.pop("source"), x.pop("target")) for x in links]
    strays = [end for pair in ends for end in pair if _as_id(end) not in graph]
    are_places = all(isinstance(end, int) and 0 <= end < len(ids) for x in ends for end in x)
    if strays and (not are_places or any(isinstance(x.get("id"), int) for x in nodes)):
        raise ValueError(f"its JSON has a link to {strays[0]!r}, which is not among its nodes")
    for pair, link in zip(ends, links, strict=True):
        source, target = (ids[end] if strays else _as_id(end) for end in pair)
        graph.add_edges_from([(source, target, link)])
    return GraphFile(with_names(graph, reading), True, is_declared)
