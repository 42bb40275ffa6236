"""Formats made for graphs: GML, GraphML, GEXF, NetworkX's edge list, and those with own files."""

import io
import re
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple
from xml.etree import ElementTree

from torchbsvd.data.files.dialect import Reading, choose_one
from torchbsvd.data.files.grid import tidy_labels
from torchbsvd.data.files.pajek import parse_pajek
from torchbsvd.data.files.ucinet import parse_ucinet
from torchbsvd.optional import require

Parser = Callable[[Any, str, Reading], Any]  # from NetworkX and the text, to a graph
_ATTRIBUTES = re.compile(r"[ \t,](\{\}|\{['\"].*\})[ \t]*$")


class GraphFile(NamedTuple):
    graph: Any
    declares_nodes: bool
    declares_direction: bool


def parser_for(top: str) -> Parser | None:
    plain = re.sub(r"^\s*[#%].*\n", "", top[:20_000], flags=re.MULTILINE).lstrip()
    marks: dict[str, Parser] = {
        r"(?s)(<.*)?<graphml": _graphml,
        r"(?s)(<.*)?<gexf": _gexf,
        r"(\w+[ \t]+(\".*\"|[\d.]+)\s+)*graph\s*\[": _gml,
        r"(?i)(\*network.*\s+)?\*vertices\s+\d": parse_pajek,
        r"(?i)dl[\s,]+(n[rcm]?\s*[=,\s]\s*\d|format\b)": parse_ucinet,
        r"[^{\[\n][^{\n]*[ \t,][^{\n]+[ \t,](\{\}|\{'.*\})[ \t]*(\n|$)": _edge_list,
    }
    return next((parser for mark, parser in marks.items() if re.match(mark, plain)), None)


def parse(parser: Parser, text: str, reading: Reading) -> GraphFile:
    networkx = require("networkx", "networks")
    try:
        graph = parser(networkx, text, reading)
    except (networkx.NetworkXError, SyntaxError, KeyError, IndexError, TypeError) as error:
        raise ValueError(f"its graph is truncated or damaged: {error}") from None
    is_whole = parser is not _edge_list
    return GraphFile(with_names(graph, reading), is_whole, is_whole)


def with_names(graph: Any, reading: Reading) -> Any:
    """Its nodes go by their labels, which igraph calls names."""
    nodes = graph.nodes(data=True)
    names = {node: str(data.get("label", data.get("name", node))) for node, data in nodes}
    if len(set(names.values())) < len(names):
        label = Counter(names.values()).most_common(1)[0][0]
        reading.note(f"several nodes have the label {label!r}, so all go by their ids")
        ids = range(1, len(graph) + 1) if isinstance(next(iter(graph)), tuple) else graph
        names = dict(zip(graph, map(str, ids), strict=True))
    for _, data in nodes:
        if data.get("type") in (True, False) and "bipartite" not in data:
            data["bipartite"] = int(data["type"])  # as igraph marks the two modes
    labels = dict(zip(names, tidy_labels(names.values()), strict=True))
    return require("networkx", "networks").relabel_nodes(graph, labels)


def _without_declaration(text: str) -> str:
    """It may name an encoding that the text no longer has."""
    return re.sub(r"^\s*<\?xml.*?\?>", "", text)


def _one_flat_graph(text: str, reading: Reading) -> str:
    """NetworkX reads the first graph of a file, and passes over those within its nodes."""
    if len(re.findall(r"<(?:\w+:)?graph[\s>]", text)) < 2:
        return text
    root = ElementTree.fromstring(text)
    graphs = {x.get("id") or str(k + 1): x for k, x in enumerate(root.findall("{*}graph"))}
    chosen = graphs[
        choose_one(list(graphs), "graphs", reading) if len(graphs) > 1 else next(iter(graphs))
    ]
    for other in filter(lambda x: x is not chosen, graphs.values()):
        root.remove(other)
    nested = [(node, x) for node in chosen.findall(".//{*}node") for x in node.findall("{*}graph")]
    for node, inner in nested:
        node.remove(inner)
        node.attrib.pop("yfiles.foldertype", None)
        chosen.extend([*inner.findall("{*}node"), *inner.findall("{*}edge")])
    if nested:
        reading.note(f"{len(nested):,} nested graphs are taken as part of the whole")
    return ElementTree.tostring(root, "unicode")


def _graphml(networkx: Any, text: str, reading: Reading) -> Any:
    graph = networkx.parse_graphml(_one_flat_graph(_without_declaration(text), reading))
    for *_, attributes in graph.edges(data=True):
        attributes.update(graph.graph.get("edge_default", {}) | attributes)
    return graph


def _gexf(networkx: Any, text: str, reading: Reading) -> Any:
    graph = networkx.read_gexf(io.BytesIO(_without_declaration(text).encode()))
    for node, data in graph.nodes(data=True):
        data["label"] = data.get("label") or node
    return graph


def _gml(networkx: Any, text: str, reading: Reading) -> Any:
    # Many files repeat an edge, or use other scripts, without saying so.
    text = re.sub(r"\bmultigraph\s+\d", "", text.encode("ascii", "xmlcharrefreplace").decode())
    # NetworkX takes 3e-05 for the number 3 and a key e.
    text = re.sub(r'("[^"]*")|(?<![\w.])(\d+)(?=[eE][+-]?\d)', lambda x: x[1] or f"{x[2]}.0", text)
    return networkx.parse_gml(re.sub(r"\bgraph\s*\[", "graph [ multigraph 1 ", text, count=1), None)


def _edge_list(networkx: Any, text: str, reading: Reading) -> Any:
    lines = []
    for number, line in enumerate(text.splitlines(), 1):
        if not line.strip() or line.startswith("#"):
            continue
        ends, attributes, *_ = *_ATTRIBUTES.split(line), "{}"
        separator = next(
            (x for x in "\t," if ends.count(x) == 1 and line[len(ends) :][:1] in x), None
        )
        if len(names := ends.split(separator)) != 2:
            raise ValueError(
                f"line {number} does not show where its first name ends: {ends[:60]!r}. Names with "
                "spaces need a tab or a comma between them, as write_edgelist's delimiter= gives"
            )
        lines.append("\x1f".join([*map(str.strip, names), attributes]))
    return networkx.parse_edgelist(lines, None, "\x1f", networkx.MultiDiGraph)
