"""Tables in memory, of any library. Their columns get the roles that they would get in a file."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import narwhals
import numpy as np
import pandas as pd

from torchbsvd.data.arrays import as_labelled
from torchbsvd.data.edges import with_axis_names
from torchbsvd.data.files.cells import Row
from torchbsvd.data.files.dialect import Reading
from torchbsvd.data.files.layout import WIDEST_PAIRS, Unclear, guess_layout, has_two_modes, top_of
from torchbsvd.data.files.matrix import matrix_roles
from torchbsvd.data.files.pairs import chosen_columns
from torchbsvd.data.files.spreadsheets import TypedBlock
from torchbsvd.data.files.totals import without_totals
from torchbsvd.data.labelled import Labelled, caution, labels_of, own_labels
from torchbsvd.data.listed import Listed
from torchbsvd.data.networks import (
    Meaning,
    are_directed,
    cell_matrix,
    directions_in,
    network_matrix,
    no_weight,
)
from torchbsvd.data.roles import (
    SAMPLE,
    about_set_aside,
    named_pairs,
    names_one_way,
    role,
    value_columns,
)
from torchbsvd.data.scales import with_numbered_answers
from torchbsvd.data.words import Coding, with_coded_words

_SAMPLE_CELLS = 2**15


class _OfAFrame(Reading):
    """Its advice is in Python."""

    how_to_keep = "to fit every column, pass an array"

    def how_to_choose(self, columns: str) -> str:
        return f"pass only {columns}, or use torchbsvd.from_edges(edges, weight=...)"

    def advice(self, **options: Any) -> str:
        table = f"table[{options['columns']}]" if "columns" in options else "table"
        if options.get("layout") == "matrix":
            return "fit(table.to_numpy())"
        if options.get("two_mode"):
            return "name the two columns user and item"
        if options.get("layout") == "edges":
            return "name the two columns source and target"
        if options.get("layout") is None and "replicates" not in options and not self.guessed:
            return f"fit({table})"
        return f"fit({table}, absent='missing'{', replicates=True' * ('replicates' in options)})"


def is_table(data: Any) -> bool:
    return isinstance(data, pd.DataFrame) or narwhals.dependencies.is_into_dataframe(data)


def as_pandas(table: Any) -> pd.DataFrame:
    """Column by column, which needs no Arrow."""
    if isinstance(table, pd.DataFrame):
        return table
    columns = {}
    for column in narwhals.from_native(table, eager_only=True).iter_columns():
        if isinstance(column.dtype, narwhals.Enum):
            columns[column.name] = pd.Categorical(column.to_list(), column.dtype.categories, True)
        elif column.dtype == narwhals.Categorical:
            is_ordered = narwhals.is_ordered_categorical(column)
            levels = column.cat.get_categories().to_list() if is_ordered else None
            columns[column.name] = pd.Categorical(column.to_list(), levels, is_ordered)
        else:
            columns[column.name] = column.to_numpy()
    return pd.DataFrame(columns, copy=False)


def _top_rows(frame: pd.DataFrame, count: int) -> list[Row]:
    """As the text of a file with a header."""
    body = TypedBlock(frame.iloc[:count], 0, labelled=False).rows(Reading())
    return [Row(0, list(map(str, frame.columns))), *body]


def _has_header(frame: pd.DataFrame) -> bool:
    return all(isinstance(name, str) for name in frame.columns) and frame.size > 0


def layout_of(frame: pd.DataFrame, meaning: Meaning, reading: Reading | None = None) -> str:
    """As of a file. A frame with row labels, or without a header, has said that it is a matrix."""
    reading = reading or _OfAFrame(header=True)
    if named_pairs(frame.columns) is None:
        width = frame.shape[1]
        has_labels = own_labels(labels_of(frame.index)) and frame.index.dtype.kind != "i"
        has_one_value = width == 3 or (3 < width <= 5 and value_columns(frame, [0, 1], []) == [2])
        if meaning.absent and has_one_value and not has_labels and not _has_ids_as_names(frame):
            return "long"
        if has_labels or not (meaning.is_data and _has_header(frame)) or "notes" in frame.attrs:
            return "matrix"
        reading.guessed = True
    count = SAMPLE if frame.shape[1] <= 4 * WIDEST_PAIRS else 1 + _SAMPLE_CELLS // frame.shape[1]
    return guess_layout(_top_rows(frame, count), reading)


def _has_ids_as_names(frame: pd.DataFrame) -> bool:
    """Such as those of items. A table of pairs has words there, or 0, 1, 2."""
    return frame.columns.dtype.kind == "i" and list(frame.columns) != list(range(frame.shape[1]))


def from_frame(frame: pd.DataFrame, name: str, meaning: Meaning) -> Labelled | Listed:
    reading = _OfAFrame(header=True, decimal=".", absent=meaning.absent)
    reading.notes += frame.attrs.get("notes", ())
    remarks: list[str] = []
    numbered = with_numbered_answers(frame, remarks)
    is_survey = bool(remarks) and named_pairs(frame.columns) is None and frame.shape[1] > 3
    is_survey |= bool(meaning.variables)
    try:
        layout = "matrix" if is_survey else layout_of(numbered, meaning, reading)
        if layout != "matrix":
            chosen = _pair_columns(numbered, layout, reading)
            # Ids keep their words, even if those have an order.
            table = frame.iloc[:, chosen[:2]].copy(deep=False)
            if len(chosen) > 2:
                table.insert(2, frame.columns[chosen[2]], numbered.iloc[:, chosen[2]], True)
            elif meaning.valued and (left_out := _numbers_beside(frame, chosen)):
                raise no_weight(left_out)
            if (place := directions_in(frame)) is None:
                return _from_pairs(table, layout, meaning, reading, True)
            reading.declared = True
            return _from_pairs(table, layout, meaning, reading, are_directed(frame.iloc[:, place]))
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None
    codings: dict[Hashable, Coding] = {}
    if meaning.variables is not None:
        numbered, codings = with_coded_words(frame, numbered, meaning.variables, reading.notes)
        worded = [x for x, coding in codings.items() if coding.words is not None]
        reading.variables = list(map(str, [*meaning.variables, *worded]))
    kept = _without_other_roles(numbered, meaning, reading)
    codings = {x: codings[x] for x in kept.columns if x in codings}
    return replace(as_labelled(kept, name), notes=reading.notes + remarks, codings=codings)


def _pair_columns(frame: pd.DataFrame, layout: str, reading: Reading) -> list[int]:
    if named_pairs(frame.columns) is None and not reading.guessed:
        return [0, 1, 2]
    top = top_of(_top_rows(frame, SAMPLE), True, reading)
    return chosen_columns(top, reading, 3 if layout == "long" else 2)


def _numbers_beside(frame: pd.DataFrame, ends: list[int]) -> list[Hashable]:
    """Columns that were set aside, and might yet be weights."""
    others = [(name, x) for j, (name, x) in enumerate(frame.items()) if j not in ends]
    return [name for name, x in others if role(name, x) in ("a length", "a price", "a constant")]


def _from_pairs(
    table: pd.DataFrame, layout: str, meaning: Meaning, reading: Reading, directed: Any
) -> Listed:
    names = list(map(str, table.columns[:2]))
    two_mode = layout == "long" or has_two_modes(names, table.iloc[:, 0], table.iloc[:, 1], reading)
    if layout == "long":
        matrix = replace(cell_matrix(table), lists_ties=reading.says_yes_or_no)
    else:
        matrix = network_matrix(table, meaning, two_mode=two_mode, directed=two_mode or directed)
        is_directed = reading.declared or names_one_way(names)
        matrix = replace(matrix, kinds=reading.kinds, is_directed=is_directed)
    matrix = with_axis_names(matrix, table.columns) if two_mode else matrix
    return replace(matrix, notes=reading.notes + matrix.notes)


def _without_other_roles(frame: pd.DataFrame, meaning: Meaning, reading: Reading) -> pd.DataFrame:
    """A column of ids becomes the index. Only the data themselves lose numbers, such as totals."""
    is_settled = "notes" in frame.attrs or frame.index.equals(frame.columns)
    is_numeric = all(kind.kind in "biuf" for kind in set(frame.dtypes))
    is_settled &= is_numeric or meaning.variables is None
    if is_settled or not _has_header(frame) or (is_numeric and not meaning.is_data):
        return frame
    is_numbered = own_labels(labels_of(frame.index)) is None
    own = replace(reading, notes=[], row_names=None if is_numbered else False)
    if not meaning.is_data:
        own.keep = [name for name, kind in frame.dtypes.items() if kind.kind in "biuf"]
    rows = _top_rows(frame, max(6, min(200, _SAMPLE_CELLS // frame.shape[1])))
    try:
        try:
            roles = matrix_roles(rows, own)
        except Unclear:
            roles = matrix_roles(rows, replace(own, row_names=False))
    except ValueError:
        return frame  # without numbers, which its conversion says best
    if roles.labelling:
        frame = frame.set_axis(pd.Index(frame.iloc[:, roles.labelling[0]]))
    # The words that a table keeps are numbers by now.
    text = {j: "text" for j in roles.worded if frame.dtypes.iloc[j].kind not in "biuf"}
    own.notes += [about_set_aside(roles.names, text)] if text else []
    chosen = [j for j in roles.chosen if j not in text]
    frame = frame.iloc[:, chosen] if len(chosen) < frame.shape[1] else frame
    if meaning.is_data and all(
        isinstance(x, np.dtype) and x.kind in "iuf" for x in set(frame.dtypes)
    ):
        frame = without_totals(frame, own)
    for note in own.notes:
        if "set aside" in note:
            caution(reading.notes, note.replace("--keep fits one", own.how_to_keep))
        else:
            reading.note(note)
    return frame
