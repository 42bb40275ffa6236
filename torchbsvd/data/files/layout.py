"""Whether a table is a matrix, an edge list or a long table, from its top."""

import itertools
import math
import re
from collections import Counter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torchbsvd.data.files.cells import Row
from torchbsvd.data.files.dialect import Reading, flag
from torchbsvd.data.files.numbers import WHOLE_WITH_POINT, is_gap, is_number, is_text, parse
from torchbsvd.data.roles import (
    SAMPLE,
    named_pairs,
    names_a_count,
    names_an_id,
    plain,
    role,
    value_columns,
)

_END_NAME = re.compile(
    r"(node|vertex|id|protein|gene|user|item|actor|person|name|row|col|column|start|end|origin|"
    r"destination|ego|alter|source|target|from|to|head|tail|[uvij])[ _.]?(id)?[ _.]?[12ab]?",
    re.IGNORECASE,
)
_ONE_MODE = re.compile(
    r"source|target|src|dst|from|^to|follow|friend|cit(ing|ed)|send|rec(eiv|ipient)|trust|parent|child|"
    r"ego|alter|start|end$|origin|dest|head|tail|node|neighbo|call|winner|loser|home|away"
)
_REPLICATE = re.compile(r"rep(licate|lication)?s?|block|trial|run", re.IGNORECASE)
WIDEST_PAIRS = 8  # of a list of pairs that has to be told from its values
_BEYOND_CHANCE = 5  # so many coincidences are expected, and hardly any is there


class Unclear(ValueError):
    """A table can be read in several ways."""


class Top(NamedTuple):
    """The top of a table, taken as a list of pairs."""

    names: list[str]  # without a header, the numbers from 1
    body: list[Row]
    sample: pd.DataFrame  # numbers where a column has them, and otherwise text

    def cells(self, j: int) -> list[str]:
        return [row.cells[j] for row in self.body[:SAMPLE]]


def top_of(rows: list[Row], has_header: bool, reading: Reading) -> Top:
    body = rows[has_header:]
    if not body:
        raise ValueError("it has a header but no data")
    width = len(body[0].cells)
    padded = [""] * (width - len(rows[0].cells)) + rows[0].cells
    names, columns = padded if has_header else [str(j + 1) for j in range(width)], []
    for cells in zip(*(row.cells for row in body[:SAMPLE]), strict=False):
        known = {x: parse(x, ".") or parse(x, ",") for x in set(cells) if is_number(x)}
        columns.append([None if is_gap(x, reading) else known.get(x, x) for x in cells])
    return Top(names, body, pd.DataFrame(dict(enumerate(columns))).set_axis(names, axis=1))


def has_header(rows: list[Row], reading: Reading) -> bool | None:
    """Of a list of pairs. None if that is unclear."""
    top, body = rows[0].cells, [row.cells for row in rows[1:SAMPLE]]
    if reading.header is not None:
        return reading.header
    by_name = any(not name.isdigit() for name in reading.columns or ())
    if by_name or named_pairs(top) or (body and len(top) < len(body[0])):
        return True
    texts = [j for j, cell in enumerate(top) if is_text(cell, reading)]
    if any(all(is_number(cells[j]) for cells in body[:200]) for j in texts):
        return bool(body) and not any(top[0] in cells[:2] for cells in body)
    ids = {cell for cells in body for cell in cells[:2]}
    if any(map(is_number, top)) or not ids.isdisjoint(top[:2]):
        return False
    return (len(top) > 2 and is_text(top[-1], reading)) or _are_ends(top[:2]) or None


def settled_header(rows: list[Row], reading: Reading) -> bool:
    if (found := has_header(rows, reading)) is None:
        hint = f"say which with {flag('header')} or {flag('header', False)}"
        line = ", ".join(rows[0].cells)
        raise ValueError(f"the first line ({line}) could be a header or data; {hint}")
    return found


def _are_ends(names: list[str]) -> bool:
    return all(_END_NAME.fullmatch(plain(name)) for name in names)


def end_columns(top: Top) -> list[int]:
    """The named ends, or else the first two columns that are no time and no number of the line."""
    if (named := named_pairs(top.names)) is not None:
        return named.ends

    def is_aside(j: int) -> bool:
        column, found = top.sample.iloc[:, j], role(top.names[j], top.sample.iloc[:, j])
        return (
            top.names[j] == ""
            or found in ("a time", "a layer")
            or (found == "an id" and column.is_unique)
        )

    if _are_triples(top):
        return [0, 2]
    texts = [j for j, x in enumerate(top.names) if role(x, top.sample.iloc[:, j]) == "text"]
    if len(texts) == 2 and texts[0] and len(top.names) == 3:
        return texts
    if ends := _ends_behind_a_key(top):
        return ends
    first = 0
    while first + 2 < len(top.names) and is_aside(first):
        # Ids may look like times or count the lines, but they come back as targets.
        if top.names[first].isdigit() and _overlap(top, first, first + 1) > 0.5:
            break
        # Users may count the lines too. Their ratings are too few to be the second end.
        if top.names[first].isdigit() and 3 * len({*top.cells(first + 2)}) <= min(
            30, len({*top.cells(first + 1)}) * 2
        ):
            break
        first += 1
    return [first, first + 1]


def _ends_behind_a_key(top: Top) -> list[int] | None:
    """Without a header: time, node, node; layer, node, node; or node, layer, node."""
    if len(top.names) < 3 or not top.names[0].isdigit():
        return None

    def likeness(one: int, other: int) -> float:
        ids = [set(top.cells(j)) for j in (one, other)]
        return len(ids[0] & ids[1]) / len(ids[0] | ids[1])

    for first in (1, 0):
        sources, targets = top.cells(first), top.cells(2)
        has_no_loops = len(sources) >= 50 and not any(map(str.__eq__, sources, targets))
        are_nodes = has_no_loops or _avoids_loops(sources, targets)
        if are_nodes and likeness(first, 2) > 0.5 > likeness(0, 1) and len({*targets}) > 4:
            return [first, 2]
    return None


def _are_triples(top: Top) -> bool:
    """Whether a relation stands between the two ends, as in a knowledge graph."""
    if len(top.names) < 3:
        return False
    middle, last = (role(top.names[j], top.sample.iloc[:, j]) for j in (1, 2))
    if middle == "a layer":
        return last in ("text", "an id") or _are_ends(top.names[:3:2])
    return middle == last == "text" and _overlap(top, 0, 1) == 0 and _overlap(top, 0, 2) > 0.3


def _overlap(top: Top, one: int, other: int) -> float:
    ids = [set(top.cells(j)) for j in (one, other)]
    return len(ids[0] & ids[1]) / min(map(len, ids))


def guess_layout(rows: list[Row], reading: Reading) -> str:
    """ "edges", "long" or "matrix". Where that is unclear, the error gives a command for each."""
    named, width = named_pairs(rows[0].cells), len(rows[-1].cells)
    if named is not None and named.kind == "network":
        return "edges"
    if reading.columns or reading.replicates:
        return "edges" if len(reading.columns or "abc") == 2 else "long"
    if reading.keys and width == len(reading.keys) + 2:
        return "edges"
    if reading.row_names is not None or len(rows) < 2 or width < 2:
        return "matrix"
    if named is None and width > WIDEST_PAIRS and not _names_ends(rows[0].cells, [0, 1]):
        return "matrix"
    top = top_of(rows, has_header(rows, reading) is not False, reading)
    ends = end_columns(top)
    values = value_columns(top.sample, ends, [])
    if named is not None and (named.kind == "cells" or len(values) <= 2):
        counts = named.kind == "ratings" and all(names_a_count(top.names[j]) for j in values)
        return "edges" if counts else "long"
    return _by_values(top, ends, values, reading)


def _by_values(top: Top, ends: list[int], values: list[int], reading: Reading) -> str:
    if ends == _ends_behind_a_key(top) and len(values) < 2:
        return "edges"
    first, second = map(top.cells, ends)
    lines, pairs = len(first), len(set(zip(first, second, strict=True)))
    are_ids = all(x.isdigit() or is_text(x, reading) or not x for x in {*first, *second})
    if not (are_ids or all(map(WHOLE_WITH_POINT.fullmatch, {*first, *second}))):
        return "matrix"
    text = [sum(is_text(x, reading) for x in cells) > lines / 2 for cells in (first, second)]
    named, shared = _names_ends(top.names, ends), _overlap(top, *ends) > 0.5
    others = [j for j in range(len(top.names)) if j not in ends]
    timed = any(role(top.names[j], top.sample.iloc[:, j]) == "a time" for j in others)
    bare = top.names[0].isdigit()
    # A list of one rating for each user has a time, but no header.
    is_log = timed and bare and len(top.names) == 4 and not text[1]
    # An id of its own in each row makes a matrix, whatever the next column is.
    named &= len(set(first)) < lines or _are_ends([top.names[j] for j in ends])
    if len(set(first)) == lines and not (named or (text[1] and shared) or is_log):
        return "matrix"
    if text[1] and sum(_overlap(top, ends[1], j) > 0.5 for j in others) > 1:
        return "matrix"  # of answers in words
    words = sum(role(top.names[j], top.sample.iloc[:, j]) == "text" for j in others)
    if words > 1 and not (named or shared or timed) and 4 * pairs < lines:
        return "matrix"  # of categories

    measured = [j for j in values if not _REPLICATE.fullmatch(top.names[j])]
    crossed = _is_crossed(first, second) and (text[0] or lines >= 12)
    if len(measured) > 1:
        # Two columns of names, which only together tell the lines apart.
        keyed = all(text) and pairs == lines > 2 * max(len(set(first)), len(set(second)))
        if ((crossed or keyed) and len(measured) < 4) or (all(text) and (named or shared)):
            raise _unclear(top, ends, measured[-1:], pairs < lines, reading)
        return "matrix"
    if reading.absent is not None:
        return "long" if reading.absent == "missing" and measured else "edges"

    leading = ends[0] == 0
    like_nodes = shared and lines >= 8 and not any(map(str.__eq__, first, second))
    clues = [
        named,
        text[1],
        crossed and bool(measured),
        timed and (like_nodes or (bare and leading)),
    ]
    sure = any(clues) or _avoids_loops(first, second) or _avoids_repeats(first, second)
    likely = are_ids and leading and "" not in first + second
    likely &= timed or (len(top.names) <= 3 and pairs > 0.8 * lines and lines >= 8)
    if not (sure or likely):
        return "matrix"
    if not measured and (sure or bare):
        return "edges"
    if sure and (layout := _by_weights(top.sample.iloc[:, measured[0]], top, ends, pairs < lines)):
        return layout
    raise _unclear(top, ends, measured, pairs < lines, reading)


def _names_ends(names: list[str], ends: list[int]) -> bool:
    """gene1 and gene2 do, but not beside gene3. V1 and V2 are the columns of any table."""
    stems = [name.rstrip("0123456789").lower() for name in names]
    is_series = stems.count(stems[ends[0]]) > 2 or stems[ends[0]] in ("v", "col", "column", "item")
    chosen = [names[j] for j in ends]
    return not is_series and (_are_ends(chosen) or all(map(_is_named_id, chosen)))


def _is_named_id(name: str) -> bool:
    """Of some kind of thing, as in buyer_id."""
    return names_an_id(name) and plain(name).endswith("id") and len(plain(name)) > 3


def _is_crossed(first: list[str], second: list[str]) -> bool:
    """Whether every pair of their values stands equally often, as in a planned experiment."""
    counts, levels = Counter(zip(first, second, strict=True)), (len(set(first)), len(set(second)))
    return min(levels) > 1 and len(counts) == math.prod(levels) and len(set(counts.values())) == 1


def _avoids_loops(first: list[str], second: list[str]) -> bool:
    """Two columns of measurements would now and then be equal."""
    others = Counter(second)
    expected = sum(others[x] for x in first) / len(first)
    loops = sum(x == y for x, y in zip(first, second, strict=True))
    return (
        expected >= _BEYOND_CHANCE and loops <= expected / (2 * _BEYOND_CHANCE) and len(others) > 4
    )


def _avoids_repeats(first: list[str], second: list[str]) -> bool:
    """Two columns of measurements would now and then repeat a pair."""
    same = [sum(k * (k - 1) for k in Counter(cells).values()) for cells in (first, second)]
    expected = same[0] * same[1] / max(1, 2 * len(first) * (len(first) - 1))
    return expected >= _BEYOND_CHANCE and len(set(zip(first, second, strict=True))) == len(first)


def _by_weights(column: pd.Series, top: Top, ends: list[int], repeats: bool) -> str | None:
    """Ratings lie on a short scale, and counts are mostly 1. Other values need other clues."""
    values, shared = pd.to_numeric(column, errors="coerce").dropna(), _overlap(top, *ends)
    if values.empty:
        return None
    ones = values.mode().max() == 1 and values.min() == 1 and (values % 1 == 0).all()
    if names_a_count(column.name) or values.nunique() == 1 or set(values) == {-1, 1}:
        return "edges"
    first, second = map(top.cells, ends)
    network = _avoids_loops(first, second) or (shared > 0.3 and not first[0].isdigit())
    if network or (ones and (values == 1).mean() > 0.4):
        return "edges"
    if repeats:
        return None
    short_scale = bool(np.abs(values).max() <= 10) and values.nunique() <= 21
    loops = any(x == y for x, y in zip(first, second, strict=True))
    return (
        "long" if shared == 0 or (short_scale and loops) or _spreads_apart(first, second) else None
    )


def _spreads_apart(first: list[str], second: list[str]) -> bool:
    """Whether the two ends are too unlike to be the same nodes."""
    sizes = sorted(max(map(int, x)) if all(map(str.isdigit, x)) else 0 for x in (first, second))
    return sizes[0] > 0 and sizes[1] > 1.5 * sizes[0] and not _is_sorted(first)


def _is_sorted(ids: list[str]) -> bool:
    return len(ids) >= SAMPLE and all(int(a) <= int(b) for a, b in itertools.pairwise(ids))


def has_two_modes(names: list[str], sources: Any, targets: Any, reading: Reading) -> bool:
    """Whether the ends of an edge list, whose columns have these names, are two sets of ids."""
    if (named := named_pairs(names)) is not None:
        return named.kind != "network"
    ids = [
        pd.Index(pd.unique(x) if isinstance(x, np.ndarray) else x.unique())
        for x in (sources, targets)
    ]
    if not ids[0].isin(ids[1]).any():
        return reading.guessed
    kinds = {re.sub(r"[\W\d_]|id$|[ _.][ab]$", "", plain(name)) for name in names}
    if (
        not reading.guessed
        or len(kinds) == 1
        or not all(map(_is_named_id, names))
        or any(map(_ONE_MODE.search, kinds))
    ):
        return False
    # Two kinds of thing that are both numbered from the start meet by chance; nodes seldom do.
    meet = (np.asarray(sources) == np.asarray(targets)).any()
    sizes = sorted(map(len, ids))
    if meet or sizes[1] > 1.5 * sizes[0]:
        return True
    raise ValueError(
        f"{names[0]!r} and {names[1]!r} share some ids: if they are two kinds of thing, "
        f"{reading.advice(two_mode=True)}; if they are the same nodes, "
        + reading.advice(layout="edges")
    )


def _unclear(
    top: Top, ends: list[int], value: list[int], repeats: bool, reading: Reading
) -> ValueError:
    chosen = [top.names[j] or str(j + 1) for j in ends + value]
    columns: dict[str, Any] = {"columns": chosen} if len(top.names) > len(chosen) else {}
    long = (columns | {"replicates": True}) if repeats else (columns or {"layout": "long"})
    options = [f"if an absent pair is missing, {reading.advice(**long)}"] * bool(value)
    options.append(f"if an absent pair is 0, {reading.advice(layout='edges', **columns)}")
    options.append(f"if it is a matrix, {reading.advice(layout='matrix')}")
    return Unclear(f"it looks like a list of pairs: {'; '.join(options)}")
