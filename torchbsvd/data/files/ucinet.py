"""UCINET's DL language: full matrices, edge lists and node lists, of one mode or two."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from torchbsvd.data.files.dialect import Reading, choose_one
from torchbsvd.data.memory import check_node_count

_LABELS = re.compile(r"\b(row|col(?:umn)?|level|matrix)?\s*labels\s*:", re.IGNORECASE)
Edge = tuple[Any, Any, float]


def parse_ucinet(networkx: Any, text: str, reading: Reading) -> Any:
    head, *rest = re.split(r"(?i)\bdata\s*:", text, maxsplit=1)
    if not rest:
        raise ValueError("it is a UCINET DL file without its DATA:")
    embedded = re.findall(r"(?i)(row|col)?\w*\s*labels\s+embedded", head)
    keywords = r"(?i)(row|col\w*)?\s*labels\s+embedded:?|\b(format|diagonal)\s*[=\s]\s*\w+"
    settings, *parts = _LABELS.split(re.sub(keywords, "", head))
    labels = {
        (k or "").lower()[:3]: _words(x) for k, x in zip(parts[::2], parts[1::2], strict=True)
    }
    sizes = {
        k.lower(): int(x) for k, x in re.findall(r"(?i)\b(n[rcm]?)\s*[=,\s]\s*(\d+)", settings)
    }
    m, n = (sizes.get(key, sizes.get("n", 0)) for key in ("nr", "nc"))
    check_node_count(max(m, n, sizes.get("nm", 1)))
    found = re.search(r"(?i)format\s*[=\s]\s*(\w+)", head)
    form = found[1].lower() if found else "fullmatrix"
    relations = (
        labels.get("lev") or labels.get("mat") or [str(k + 1) for k in range(sizes.get("nm", 1))]
    )
    which = (
        relations.index(choose_one(relations, "relations", reading)) if len(relations) > 1 else 0
    )
    rows, columns = (labels.get(side) or labels.get("") or [] for side in ("row", "col"))
    if form in ("fullmatrix", "fm") and not re.search(r"(?i)diagonal\s*=?\s*absent", head):
        in_rows, in_columns = (
            any(x.lower() in ("", side) for x in embedded) for side in ("row", "col")
        )
        cells = _words(rest[0].replace("!", " "))
        each = n * in_columns + m * (n + in_rows)
        if len(cells) != each * len(relations):
            raise ValueError(
                f"its UCINET data have {len(cells):,} entries, and need {each * len(relations):,}"
            )
        cells = cells[which * each : (which + 1) * each]
        table = np.array(cells[n * in_columns :]).reshape(m, -1)
        rows = table[:, 0].tolist() if in_rows else rows
        columns = cells[:n] if in_columns else columns
        values = np.where(np.isin(table, [".", "na", "NA"]), "nan", table)[:, in_rows:].astype(
            float
        )
        edges: list[Edge] = [
            (i + 1, j + 1, values[i, j]) for i, j in np.argwhere(values != 0).tolist()
        ]
    elif re.fullmatch(r"(edgelist|nodelist|el|nl)[12]", form):
        edges = list(_listed(rest[0].split("!")[which], form.startswith("e")))
    else:
        raise ValueError(f"it is UCINET DL as {form}, or without a diagonal; export a full matrix")
    two_mode = form.endswith("2") or m != n or bool(rows and columns and {*rows} != {*columns})
    if not two_mode:
        rows, columns = rows or columns, columns or rows
    by_label = bool(embedded) and form[0] != "f"
    sides = [x or ([] if by_label else range(1, k + 1)) for x, k in ((rows, m), (columns, n))]
    return _graph(networkx, edges, sides, two_mode, by_label)


def _words(text: str) -> list[str]:
    return [quoted or bare for quoted, bare in re.findall(r'"([^"]*)"|([^\s,]+)', text)]


def _listed(text: str, are_edges: bool) -> Iterator[Edge]:
    for source, *others in filter(None, map(_words, text.splitlines())):
        if are_edges:
            yield source, others[0], float(others[1]) if others[1:] else 1.0
        else:
            yield from ((source, target, 1.0) for target in others)


def _graph(
    networkx: Any, edges: list[Edge], sides: list[Any], two_mode: bool, by_label: bool
) -> Any:
    """A node is its side and its label. The ends of an edge are labels, or numbers from 1."""
    graph = networkx.MultiGraph() if two_mode else networkx.MultiDiGraph()
    if by_label:
        sides = [[*sides[k], *(edge[k] for edge in edges)] for k in (0, 1)]
    for side, labels in enumerate(sides):
        marks = {"bipartite": side} if two_mode else {}
        graph.add_nodes_from(((side * two_mode, x), marks | {"label": x}) for x in labels)
    for *ends, weight in edges:
        if not by_label and min(map(int, ends)) < 1:
            raise ValueError("its UCINET data have a node under 1, where their numbers start")
        ends = ends if by_label else [sides[k][int(end) - 1] for k, end in enumerate(ends)]
        graph.add_edge((0, ends[0]), (int(two_mode), ends[1]), weight=weight)
    return graph
