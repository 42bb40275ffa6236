"""Formats made for graphs: GML, GraphML, GEXF, Pajek and NetworkX's edge list."""

import io
import re
import shlex
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from torchbsvd.data.files.dialect import Reading
from torchbsvd.data.files.grid import tidy_labels
from torchbsvd.optional import require

Parser = Callable[[Any, str], Any]  # from NetworkX and the text, to a graph


class GraphFile(NamedTuple):
    graph: Any
    declares_nodes: bool  # and whether it is directed


def parser_for(top: str) -> Parser | None:
    plain = re.sub(r"^\s*[#%].*\n", "", top[:20_000], flags=re.MULTILINE).lstrip()
    marks: dict[str, Parser] = {
        r"(?s)<.*<graphml": _graphml,
        r"(?s)<.*<gexf": _gexf,
        r"(\w+[ \t]+(\".*\"|[\d.]+)\s+)*graph\s*\[": _gml,
        r"(?i)(\*network.*\s+)?\*vertices\s+\d": _pajek,
        r"\S+[ \t,]\S+[ \t,]\{.*\}[ \t]*(\n|$)": _edge_list,
    }
    return next((parser for mark, parser in marks.items() if re.match(mark, plain)), None)


def parse(parser: Parser, text: str, reading: Reading) -> GraphFile:
    networkx = require("networkx", "networks")
    try:
        graph = parser(networkx, text)
    except (networkx.NetworkXError, SyntaxError, KeyError, IndexError, TypeError) as error:
        raise ValueError(f"its graph is truncated or damaged: {error}") from None
    names = {node: str(data.get("label", node)) for node, data in graph.nodes(data=True)}
    if len(set(names.values())) < len(names):
        label = Counter(names.values()).most_common(1)[0][0]
        reading.note(f"several nodes have the label {label!r}, so all go by their ids")
        names = {node: str(node) for node in graph}
    labels = dict(zip(names, tidy_labels(names.values()), strict=True))
    return GraphFile(networkx.relabel_nodes(graph, labels), parser is not _edge_list)


def _without_declaration(text: str) -> str:
    """It may name an encoding that the text no longer has."""
    return re.sub(r"^\s*<\?xml.*?\?>", "", text)


def _graphml(networkx: Any, text: str) -> Any:
    graph = networkx.parse_graphml(_without_declaration(text))
    for *_, attributes in graph.edges(data=True):
        attributes.update(graph.graph.get("edge_default", {}) | attributes)
    return graph


def _gexf(networkx: Any, text: str) -> Any:
    graph = networkx.read_gexf(io.BytesIO(_without_declaration(text).encode()))
    for node, data in graph.nodes(data=True):
        data["label"] = data.get("label") or node
    return graph


def _gml(networkx: Any, text: str) -> Any:
    # Many files repeat an edge, or use other scripts, without saying so.
    text = re.sub(r"\bmultigraph\s+\d", "", text.encode("ascii", "xmlcharrefreplace").decode())
    return networkx.parse_gml(re.sub(r"\bgraph\s*\[", "graph [ multigraph 1 ", text, count=1), None)


def _edge_list(networkx: Any, text: str) -> Any:
    lines = (re.sub(r"^(\S+?),(\S+?),\{", r"\1 \2 {", x) for x in text.splitlines() if x[:1] != "#")
    return networkx.parse_edgelist(lines, comments=None, create_using=networkx.MultiDiGraph)


def _pajek(networkx: Any, text: str) -> Any:
    """NetworkX's own reader gives all sections the direction of the first, and knows no modes."""
    (heading, vertices), *sections = _pajek_sections(text)
    count, *first_mode = map(int, heading[1:])
    arcs = any(lines and not words[0].startswith("*edges") for words, lines in sections)
    graph = networkx.MultiDiGraph() if arcs and not first_mode else networkx.MultiGraph()
    graph.add_nodes_from(range(1, count + 1))
    for line in vertices:
        number, *label = shlex.split(line, posix=False)[:2]
        graph.nodes[int(number)]["label"] = label[0].strip('"') if label else number
    for node in graph if first_mode else ():
        graph.nodes[node]["bipartite"] = int(node > first_mode[0])
    for (kind, *_), lines in sections:
        for i, j, weight in _pajek_edges(kind, lines, sum(first_mode)):
            if not (1 <= i <= count and 1 <= j <= count):
                raise ValueError(f"its edge {i} {j} is not among its {count} vertices")
            both = kind.startswith("*edges") and graph.is_directed() and i != j
            graph.add_weighted_edges_from([(i, j, weight), (j, i, weight)][: 1 + both])
    return graph


def _pajek_sections(text: str) -> Iterator[tuple[list[str], list[str]]]:
    for section in re.split(r"^(?=\*)", text, flags=re.MULTILINE)[1:]:
        heading, *lines = section.splitlines()
        words = heading.lower().split()
        if words[0] in ("*partition", "*vector", "*permutation", "*cluster"):
            return
        if words[0] != "*network":
            yield words, [line for line in lines if line.strip() and not line.startswith("%")]


def _pajek_edges(kind: str, lines: list[str], first_mode: int) -> Iterator[tuple[int, int, float]]:
    for row, cells in enumerate(map(str.split, lines), 1):
        if kind == "*matrix":
            values = enumerate(map(float, cells), first_mode + 1)
            yield from ((row, j, value) for j, value in values if value)
        elif kind in ("*arcslist", "*edgeslist"):
            yield from ((int(cells[0]), int(j), 1.0) for j in cells[1:])
        elif kind in ("*arcs", "*edges"):
            weighted = len(cells) > 2 and re.match(r"[-+.\d]", cells[2])
            yield int(cells[0]), int(cells[1]), float(cells[2]) if weighted else 1.0
        else:
            raise ValueError(f"it has a section {kind}, which torchbsvd does not read")
