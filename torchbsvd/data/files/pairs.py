"""Tables with one line for each edge or cell: edge lists, and long tables."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from torchbsvd.data.edges import in_its_modes, with_axis_names
from torchbsvd.data.files.cells import Row
from torchbsvd.data.files.dialect import Reading
from torchbsvd.data.files.graphs import GraphFile
from torchbsvd.data.files.grid import place_of, tidy_labels
from torchbsvd.data.files.layout import Top, end_columns, has_two_modes, settled_header, top_of
from torchbsvd.data.files.numbers import WHOLE_WITH_POINT
from torchbsvd.data.files.table import Table, as_text
from torchbsvd.data.graphs import edge_attributes, graph_table
from torchbsvd.data.listed import Listed
from torchbsvd.data.networks import (
    are_directed,
    cell_matrix,
    directions_in,
    network_matrix,
    two_modes,
)
from torchbsvd.data.roles import (
    is_outcome,
    layer_column,
    lookalikes,
    named_pairs,
    names_one_way,
    shortened,
    value_columns,
)

_MOST_COMPARED_IDS = 50_000


def chosen_columns(top: Top, reading: Reading, least: int) -> list[int]:
    """The two ends, and the value if there is one."""
    names = top.names
    if reading.columns:
        chosen = [place_of(name, names) for name in reading.columns]
    elif reading.weighted is not None:
        chosen = [0, 1, 2][: min(len(names), 2 + reading.weighted)]
    elif least == 3 == len(names) and not reading.keys:
        ends = end_columns(top)
        chosen = [*ends, *{0, 1, 2} - {*ends}]
    else:
        ends = _ends_beside_keys(top, reading)
        dropped = [place_of(name, names) for name in (*reading.drop, *reading.keys)]
        chosen = ends + value_columns(top.sample, ends + dropped, reading.notes)
    others = chosen[:2] + [place_of(name, names) for name in (*reading.drop, *reading.keys)]
    if not reading.columns and max(others) < len(names):
        place = layer_column(top.sample, others)
        reading.kinds = None if place is None else names[place]
    if not least <= len(chosen) <= 3 or max(chosen) >= len(names):
        wanted = "ROW,COLUMN,VALUE" if least == 3 else "SOURCE,TARGET[,WEIGHT]"
        example = [names[j] or str(j + 1) for j in chosen[:2] + chosen[2:][-1:] if j < len(names)]
        hint = f", as in {reading.advice(columns=example)}" if len(chosen) > 3 else ""
        raise ValueError(
            f"its columns are {shortened(names)}; {reading.how_to_choose(wanted)}{hint}"
        )
    if len(chosen) == 3 and not reading.events:
        name = names[chosen[2]]
        reading.note(f"the values are those of column {name if name.isdigit() else repr(name)}")
        reading.says_yes_or_no = is_outcome(name, top.sample.iloc[:, chosen[2]])
    return chosen


def _ends_beside_keys(top: Top, reading: Reading) -> list[int]:
    ends = end_columns(top)
    keys = [place_of(name, top.names) for name in reading.keys]
    return [j for j in range(len(top.names)) if j not in keys][:2] if {*ends} & {*keys} else ends


def _take(table: Table, top: Top, labels: list[int], value: list[int], reading: Reading) -> Any:
    def name_cell(row: Row, j: int) -> str:
        return f"line {row.line}: column {top.names[j]!r}"

    keys = [place_of(name, top.names) for name in reading.keys]
    reading.names = top.names
    ids, values = table.take(top.body, labels + keys, value, reading, name_cell, required=2)
    if value and not np.nan_to_num(values).any():
        ends = [top.names[j] for j in labels[:2]]
        raise ValueError(
            f"its values, in column {top.names[value[0]]!r}, are all 0; if each line is a tie, "
            + reading.advice(layout="edges", columns=ends)
        )
    ids, reading.lines = ids[: len(labels)], ids[len(labels) :]
    ids[:2] = map(_without_points, ids[:2])
    for each in ids[:2]:
        _note_lookalikes(each, reading)
    return ids, {top.names[j]: column for j, column in zip(value, values.T, strict=True)}


def _without_points(ids: Any) -> Any:
    if isinstance(ids, np.ndarray) or not all(map(WHOLE_WITH_POINT.fullmatch, ids.categories)):
        return ids
    numbers = ids.categories.astype(float).to_numpy()
    return numbers.astype(np.int64)[ids.codes] if (numbers % 1 == 0).all() else ids


def _note_lookalikes(ids: Any, reading: Reading, others: Any = ()) -> None:
    if isinstance(ids, np.ndarray) or any("kept apart" in note for note in reading.notes):
        return
    if twins := lookalikes([*ids.categories[:_MOST_COMPARED_IDS], *others]):
        reading.note(
            "{!r} and {!r} are kept apart, as are all ids that differ so little".format(*twins)
        )


def _frame(ids: list[Any], values: dict[str, Any]) -> pd.DataFrame:
    return pd.DataFrame(dict(enumerate([*ids[:2], *values.values()])), copy=False)


def edge_list(table: Table, rows: list[Row], reading: Reading) -> Listed:
    top = top_of(rows, settled_header(rows, reading), reading)
    types = [] if (place := directions_in(top.sample)) is None else [place]
    chosen = chosen_columns(top, reading, 2)
    ids, values = _take(table, top, chosen[:2] + types, chosen[2:], reading)
    if reading.directed and not (reading.declared or reading.two_mode):
        reading.two_mode = has_two_modes(
            [top.names[j] for j in chosen[:2]], ids[0], ids[1], reading
        )
    if not reading.two_mode and not all(isinstance(x, np.ndarray) for x in ids[:2]):
        ids[:2] = map(as_text, ids[:2])
        _note_lookalikes(ids[0], reading, ids[1].categories[:_MOST_COMPARED_IDS])
    edges = _frame(ids, values)
    reading.note(f"{'a two-mode' if reading.two_mode else 'an'} edge list of {len(edges):,} lines")
    if len(edges) < (reading.promised_lines or 0):
        raise ValueError(
            f"it is truncated: its comments promise {reading.promised_lines:,} edges, and it has "
            f"{len(edges):,}. If it is meant to be a part, take that comment out"
        )
    if reading.events and not reading.keys and edges.shape[1] > 2:
        edges = _after_removals(edges, reading)
    directed: Any = reading.directed
    if types and reading.directed and not reading.two_mode:
        directed = are_directed(ids[2])
        reading.declared, reading.directed = True, bool(directed.any())
        if count := int((~directed).sum()):
            reading.note(f"{count:,} edges are undirected, as the column Type declares")
    reading.declared |= names_one_way(top.names[j] for j in chosen[:2])
    return _network(edges, reading, directed=directed)


def ends_as_written(
    table: Table, reading: Reading, labels: Iterable[Any]
) -> tuple[list[Any], list[Any]]:
    """Of each line, whatever else it holds. A first line of known `labels` is no header."""
    rows = table.tidy(reading)
    if reading.header is None and len({*rows[0].cells} & {*map(str, labels)}) > 0:
        reading.header = None if named_pairs(rows[0].cells) else False
    top = top_of(rows, settled_header(rows, reading), reading)
    if len(top.names) < 2:
        raise ValueError("a list of pairs needs two columns")
    sources, targets = _take(table, top, end_columns(top), [], reading)[0]
    return sources.tolist(), targets.tolist()


def _after_removals(edges: pd.DataFrame, reading: Reading) -> pd.DataFrame:
    """From events of +1 and -1, each pair with 1 if it is tied in the end."""
    if not reading.directed and edges[0].dtype.kind == "i":
        edges[[0, 1]] = np.sort(edges[[0, 1]], 1)
    removals = int((edges[2] < 0).sum())
    reading.note(f"the network as it ends, after {removals:,} removals of edges")
    return (edges.groupby([0, 1], observed=True)[2].sum() > 0).astype(float).reset_index()


def _network(
    edges: pd.DataFrame, reading: Reading, nodes: Any = None, directed: Any = None
) -> Listed:
    one_mode = not reading.two_mode
    directed = reading.directed if directed is None else directed
    options = {"nodes": nodes, "directed": directed, "two_mode": reading.two_mode}
    matrix = network_matrix(edges, reading.meaning, **options)
    loops = int((matrix.matrix.row == matrix.matrix.col).sum()) if one_mode else 0
    if loops:
        reading.note(f"{loops:,} loops dropped")
    distinct = matrix.summed.nnz if reading.directed else (matrix.summed.nnz + loops) // 2
    if not reading.keys and (repeats := len(edges) - distinct) > 0:
        reading.note(
            f"{repeats:,} repeated edges {'added up' if reading.meaning.valued else 'counted once'}"
        )
    matrix = replace(matrix, kinds=reading.kinds, is_directed=reading.declared)
    return matrix if reading.one_mode or reading.declared else in_its_modes(matrix)


def adjacency_list(rows: list[Row], reading: Reading) -> Listed:
    """Each line has a node, and then those that it ties to."""
    lines = [list(filter(None, row.cells)) for row in rows]
    ends = [(line[0], other) for line in lines for other in line[1:]]
    sources = tidy_labels(line[0] for line in lines)
    edges = pd.DataFrame({k: tidy_labels(x) for k, x in enumerate(zip(*ends, strict=True))})
    reading.layout = "edges"
    if reading.directed and not edges[1].isin(sources).all():
        reading.two_mode = True
    kind = "two-mode, since some targets have no line" if reading.two_mode else "one-mode"
    reading.note(f"an adjacency list of {len(edges):,} edges, {kind}")
    nodes = (sources, None) if reading.two_mode else [*sources, *edges[1]]
    return _network(edges, reading, nodes)


def graph_matrix(found: GraphFile, reading: Reading) -> Listed:
    graph, modes = found.graph, two_modes(found.graph)
    edges, notes, kinds = graph_table(graph, reading.meaning)
    reading.kinds = None if kinds is None else str(kinds)
    if reading.keys:
        attributes = edge_attributes(graph)
        reading.names = list(attributes.columns)
        reading.lines = [attributes.iloc[:, place_of(x, reading.names)] for x in reading.keys]
    reading.notes += notes
    reading.layout, reading.declared = "edges", found.declares_direction
    reading.directed &= graph.is_directed() or reading.two_mode
    kind = (
        "two-mode"
        if modes or reading.two_mode
        else "directed"
        if reading.directed
        else "undirected"
    )
    reading.note(f"a graph of {len(edges):,} edges, {kind}")
    nodes = graph.nodes if found.declares_nodes and not reading.two_mode else None
    matrix = _network(edges, reading, nodes)
    return matrix if modes is None or reading.two_mode else matrix.part(*modes)


def sparse_network(listed: Listed, reading: Reading) -> Listed:
    entries, square = listed.matrix, listed.rows.equals(listed.columns)
    if not reading.directed and square and not (listed.summed != listed.summed.T).nnz:
        entries = scipy.sparse.triu(entries)
    edges = pd.DataFrame({0: listed.rows[entries.row], 1: listed.columns[entries.col]})
    edges[2] = entries.data
    reading.two_mode, reading.declared = reading.two_mode or not square, True
    matrix = _network(
        edges, reading, (listed.rows, listed.columns) if reading.two_mode else listed.rows
    )
    return replace(matrix, rows=listed.rows, columns=listed.columns)


def long_table(table: Table, rows: list[Row], reading: Reading) -> Listed:
    """An absent cell is missing. With `replicates`, a cell may have several entries."""
    has_header = settled_header(rows, reading)
    top = top_of(rows, has_header, reading)
    chosen = chosen_columns(top, reading, 3)
    matrix = cell_matrix(_frame(*_take(table, top, chosen[:2], chosen[2:], reading)))
    names = [top.names[j] or str(j + 1) for j in chosen]
    may_repeat = reading.replicates or reading.keys or reading.absent == "zero"
    if not may_repeat and (repeats := matrix.repeats()).any():
        entry = int((repeats > 0).argmax())
        line = f"line {top.body[entry].line}" if entry < len(top.body) else f"entry {entry + 1:,}"
        more = {} if reading.columns or len(top.names) == 3 else {"columns": names}
        remedy = "keep one for each cell, such as the last"
        if reading.family in (None, "gaussian"):
            remedy = f"if cells have replicates, run {reading.advice(**more, replicates=True)}"
        raise ValueError(f"{line} gives {matrix.name_entry(entry)} a second value; {remedy}")
    absent = "0" if reading.absent == "zero" else "missing"
    reading.note(
        f"a long table of {matrix.matrix.nnz:,} lines, in which an absent pair is {absent}"
    )
    return with_axis_names(matrix, names) if has_header else matrix
