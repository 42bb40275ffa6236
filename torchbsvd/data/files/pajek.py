"""Pajek's networks."""

import re
import shlex
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from torchbsvd.data.files.dialect import Reading, choose_one
from torchbsvd.data.memory import check_node_count

Section = tuple[list[str], list[str]]  # the words of its heading, and its lines


def parse_pajek(networkx: Any, text: str, reading: Reading) -> Any:
    """NetworkX's own reader gives all sections the direction of the first, and knows no modes."""
    (heading, vertices), *sections = _pajek_sections(text)
    count, *first_mode = map(int, heading[1:])
    check_node_count(count)
    sections = _of_one_relation(sections, reading)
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


def _of_one_relation(sections: list[Section], reading: Reading) -> list[Section]:
    """A heading such as `*Arcs :2 "visits"` starts a relation, and so may `2:` before an edge."""
    names: dict[str, str] = {}
    numbered = []
    for words, lines in sections:
        found = re.match(r':\s*(\d+)\s*"?([^"]*)', " ".join(words[1:]))
        number = found[1] if found else "1"
        if found and found[2]:
            names[number] = found[2].strip()
        by_relation = defaultdict(list)
        for line in lines:
            marked = re.match(r"\s*(\d+):\s*(.*)", line)
            by_relation[marked[1] if marked else number].append(marked[2] if marked else line)
        numbered += [(k, words, each) for k, each in by_relation.items()]
    relations = list(dict.fromkeys(names.get(k, k) for k, *_ in numbered))
    chosen = choose_one(relations, "relations", reading) if len(relations) > 1 else None
    return [(words, lines) for k, words, lines in numbered if chosen in (None, names.get(k, k))]


def _pajek_sections(text: str) -> Iterator[Section]:
    for section in re.split(r"^(?=\*)", text, flags=re.MULTILINE)[1:]:
        heading, *lines = section.splitlines()
        words = heading.split()
        words[0] = words[0].lower()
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
