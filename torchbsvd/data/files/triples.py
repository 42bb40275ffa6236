"""Tables with one line for each edge or cell: edge lists, and long tables."""

import re
import unicodedata

import numpy as np
import pandas as pd

from torchbsvd.data.files.dialect import Reading, flag
from torchbsvd.data.files.grid import column_values, tidy_labels
from torchbsvd.data.files.numbers import is_number, is_text
from torchbsvd.data.files.text import Row
from torchbsvd.data.listed import Listed
from torchbsvd.data.memory import check_dense_size
from torchbsvd.data.networks import end_columns, network_matrix, sorted_ids, takes_weights

_COLUMN_NAME = re.compile(
    r"(node|vertex|id|protein|gene|user|item|actor|person|name|row|col|column|start|end|origin|destination|ego|alter)"
    r"[ _]?(id)?[ _]?[12ab]?",
    re.IGNORECASE,
)


def _cell_columns(header: list[str]) -> list[int] | None:
    """The positions of the columns named row, column and value."""
    names = ["column" if name.lower() == "col" else name.lower() for name in header]
    wanted = ("row", "column", "value")
    return [names.index(name) for name in wanted] if set(wanted) <= set(names) else None


def _note_lookalikes(ids: list[str], reading: Reading) -> None:
    seen: dict[str, str] = {}
    for text in dict.fromkeys(ids):
        twin = seen.setdefault(unicodedata.normalize("NFKC", text).casefold().rstrip("."), text)
        if unicodedata.normalize("NFC", twin) != unicodedata.normalize("NFC", text):
            note = f"{twin!r} and {text!r} are kept apart, as are all ids that differ so little"
            reading.notes.append(note)
            return


def guess_layout(rows: list[Row], reading: Reading) -> str:
    """ "edges", "long" or "matrix"; an error where a narrow table could be either."""
    names, body = [cell.lower() for cell in rows[0].cells], [row.cells for row in rows[1:1000]]
    if end_columns(names):
        return "edges"
    if reading.columns or reading.replicates or _cell_columns(names):
        return "long"
    if not body or not 2 <= len(names) == len(body[0]) <= 3:
        return "matrix"
    first, second = ([cells[j] for cells in body] for j in (0, 1))
    ids = all(cell.isdigit() or is_text(cell, reading) for cell in first + second)
    repeats, pairs = len(set(first)) < len(first), len(set(zip(first, second, strict=True)))
    enough = len(body) >= 8 or is_text(second[0], reading)
    if ids and repeats and pairs > 0.8 * len(body) and enough:
        raise ValueError(
            "it looks like a list of pairs, not a matrix: pass --edges (layout='edges') if an "
            "absent pair is 0, --long (layout='long') if it is missing, or --matrix "
            "(layout='matrix')"
        )
    return "matrix"


def _has_header(rows: list[Row], reading: Reading) -> bool:
    top, body = rows[0].cells, [row.cells for row in rows[1:]]
    if reading.header is not None:
        return reading.header
    short = bool(body) and len(top) < len(body[0])
    if reading.columns or end_columns(top) or _cell_columns(top) or short:
        return True
    texts = [j for j, cell in enumerate(top) if is_text(cell, reading)]
    if any(all(is_number(cells[j]) for cells in body[:200]) for j in texts):
        return bool(body) and not any(top[0] in cells[:2] for cells in body)
    ids = {cell for cells in body for cell in cells[:2]}
    if any(map(is_number, top)) or not ids.isdisjoint(top[:2]):
        return False
    if (len(top) > 2 and is_text(top[-1], reading)) or all(map(_COLUMN_NAME.fullmatch, top[:2])):
        return True
    hint = f"say which with {flag('header')} or {flag('header', False)}"
    raise ValueError(f"the first line ({', '.join(top)}) could be a header or data; {hint}")


def _triples(rows: list[Row], reading: Reading, least: int) -> tuple[pd.DataFrame, list[Row]]:
    """The columns source, target and, if there is one, value; and the rows they come from."""
    has_header = _has_header(rows, reading)
    body = rows[has_header:]
    if not body:
        raise ValueError("it has a header but no data")
    width = len(body[0].cells)
    padded = [""] * (width - len(rows[0].cells)) + rows[0].cells
    names = padded if has_header else [str(j + 1) for j in range(width)]
    if reading.columns:
        if absent := [name for name in reading.columns if name not in names]:
            raise ValueError(f"it has no column {absent[0]!r}; its columns are {names}")
        chosen = [names.index(name) for name in reading.columns]
    else:
        # A column without a name is the row numbers that R and pandas write.
        ends = _cell_columns(names) or end_columns(names) or []
        chosen = ends + [j for j, name in enumerate(names) if name and j not in ends]
    if not least <= len(chosen) <= 3:
        wanted = "ROW,COLUMN,VALUE" if least == 3 else "SOURCE,TARGET[,WEIGHT]"
        raise ValueError(f"its columns are {names}; choose with --columns {wanted} (columns=)")
    for row in body:
        if not (row.cells[chosen[0]] and row.cells[chosen[1]]):
            raise ValueError(f"line {row.line} lacks one of its two labels")
    sources, targets = ([row.cells[j] for row in body] for j in chosen[:2])
    one_mode = least == 2 and not reading.two_mode
    for texts in [sources + targets] if one_mode else [sources, targets]:
        _note_lookalikes(texts, reading)
    if one_mode:
        ids = tidy_labels(sources + targets)
        table = pd.DataFrame({"source": ids[: len(body)], "target": ids[len(body) :]})
    else:
        table = pd.DataFrame({"source": tidy_labels(sources), "target": tidy_labels(targets)})
    if len(chosen) == 3:
        table["value"] = column_values(body, chosen[2], names[chosen[2]], reading)
    return table, body


def edge_frame(rows: list[Row], reading: Reading) -> Listed:
    table, _ = _triples(rows, reading, 2)
    loops = 0 if reading.two_mode else int((table["source"] == table["target"]).sum())
    repeats = int(table.duplicated(["source", "target"]).sum())
    fate = "added up" if takes_weights(reading.family) else "counted once"
    reading.notes.append(f"an edge list of {len(table):,} lines")
    if loops:
        reading.notes.append(f"{loops:,} loops dropped")
    if repeats:
        reading.notes.append(f"{repeats:,} repeated edges {fate}")
    options = {"directed": reading.directed, "two_mode": reading.two_mode}
    return network_matrix(table, reading.family, **options)


def long_frames(rows: list[Row], reading: Reading) -> pd.DataFrame | list[pd.DataFrame]:
    """An absent cell is missing. With `replicates`, one matrix for each repeat of a cell."""
    table, body = _triples(rows, reading, 3)
    repeat = table.groupby(["source", "target"]).cumcount().to_numpy()
    if repeat.any() and not reading.replicates:
        place = int(repeat.nonzero()[0][0])
        cell = table.iloc[[place], :2].to_numpy(object)[0]
        raise ValueError(
            f"line {body[place].line} gives row {cell[0]!r}, column {cell[1]!r} a second value; "
            f"if cells have replicates, pass {flag('replicates')}"
        )
    index, columns = sorted_ids(table["source"].tolist()), sorted_ids(table["target"].tolist())
    shape = (int(repeat.max()) + 1, len(index), len(columns))
    check_dense_size(shape[not reading.replicates :], "the table")
    values = np.full(shape, np.nan)
    i, j = index.get_indexer(table["source"]), columns.get_indexer(table["target"])
    values[repeat, i, j] = table["value"]
    reading.notes.append(f"a long table of {len(table):,} lines")
    frames = [pd.DataFrame(matrix, index=index, columns=columns) for matrix in values]
    return frames if reading.replicates else frames[0]
