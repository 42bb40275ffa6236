"""A table whose top is cells of text, for deciding what it holds, and whose rest comes in blocks.

pandas parses a block, with no Python object for a cell. One that is irregular in any way is read
cell by cell like the top, so that it gives the same result or the same error.
"""

import io
import re
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from pandas.api.types import union_categoricals

from torchbsvd.data.files.cells import STAND_IN, Row, rows_of
from torchbsvd.data.files.dialect import Reading
from torchbsvd.data.files.grid import table_rows, tidy_labels
from torchbsvd.data.files.numbers import GAPS, to_values
from torchbsvd.data.labelled import in_one_form
from torchbsvd.data.memory import available_bytes, check_file_size, gigabytes

_CONTEXT = 200  # rows of the top that stand before an irregular block
_BYTES_A_LABEL, _BYTES_A_NUMBER = 30, 24  # at the peak of reading
_BYTES_A_CELL_OF_TEXT = 100


class Wanted(NamedTuple):
    """Columns of the file, counted from 0."""

    labels: list[int]
    numbers: list[int]
    width: int  # the columns that are in use
    has_text: bool  # whether labels are expected to be text


class Part(NamedTuple):
    labels: list[Any]  # for each column: whole numbers, or a Categorical of text
    values: Any  # [lines, numbers]


NOTHING = Part([], ())


class Block(ABC):
    @abstractmethod
    def parsed(self, wanted: Wanted, reading: Reading) -> Part | None:
        """None if it is irregular."""

    @abstractmethod
    def rows(self, reading: Reading) -> list[Row]: ...


@dataclass(frozen=True)
class TextBlock(Block):
    text: str
    before: int  # lines

    def rows(self, reading: Reading) -> list[Row]:
        return rows_of(io.StringIO(self.text).readlines(), self.before, reading.delimiter or ",")

    def parsed(self, wanted: Wanted, reading: Reading) -> Part | None:
        text, separator = self.text, reading.delimiter or ","
        if len(separator) > 1:
            text, separator = text.replace(separator, STAND_IN), STAND_IN
        if any(x in text and (text[0] == x or f"\n{x}" in text) for x in "#%"):
            return None
        if f"\n{separator * 2}" in f"\n{text}":
            # Spreadsheets write rows of nothing but separators.
            text = re.sub(rf"(?m)^{re.escape(separator)}+\n", "", text)
        if not text.strip():
            return NOTHING
        data = text.encode()
        as_text = wanted.has_text or _has_padded_numbers(data)
        frame = _parse(data, separator, wanted, reading, "category" if as_text else None)
        if frame is not None and not all(map(_holds_labels, frame.dtypes[wanted.labels])):
            frame = _parse(data, separator, wanted, reading, "category")
        if frame is not None and any(map(_holds_converted, frame.dtypes[wanted.labels])):
            frame = _parse(data, separator, wanted, reading, str)
        if frame is None or frame.iloc[:, wanted.width :].notna().any(axis=None):
            return None
        if frame.iloc[:, wanted.width - 1].isna().any():
            # pandas fills up a short line without a word.
            cells = len(data.split()) if separator == " " else text.count(separator) + len(frame)
            if cells != frame.size:
                return None
        return typed_part(frame, wanted)


def _holds_labels(kind: Any) -> bool:
    return kind.kind == "i" or isinstance(kind, pd.CategoricalDtype)


def _holds_converted(kind: Any) -> bool:
    """pandas 3.1 turns categories that look like numbers into numbers."""
    return isinstance(kind, pd.CategoricalDtype) and kind.categories.dtype.kind != "O"


def _has_padded_numbers(data: bytes) -> bool:
    """Whether some cell starts like 007 or +7. As a label, that is not the number 7."""
    codes = np.frombuffer(b"\n" + data + b"\n", np.uint8)
    digit = codes - 48 < 10
    zero = (codes[1:-1] == 48) & digit[2:] & ~digit[:-2] & (codes[:-2] != 46)
    return bool(zero.any()) or b"+" in data


def _parse(data: bytes, separator: str, wanted: Wanted, reading: Reading, label_type: Any) -> Any:
    gaps = [*(x for gap in GAPS for x in (gap, gap.upper(), gap.title())), "NaN", *reading.missing]
    count = data[: data.find(b"\n")].count(separator.encode()) + wanted.width + 1
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            frame = pd.read_csv(
                io.BytesIO(data),
                sep=r"\s+" if separator == " " else separator,
                header=None,
                dtype=dict.fromkeys(wanted.labels, label_type) if label_type else None,
                keep_default_na=False,
                na_values={j: gaps for j in range(count) if j not in wanted.labels},
                decimal=reading.decimal or ".",
                skipinitialspace=True,
                low_memory=False,
                # The quick parser may be wrong in the last of 16 digits.
                float_precision="round_trip" if len(wanted.numbers) > 1 else None,
            )
    except ValueError:
        return None
    return frame if frame.shape[1] >= wanted.width else None


def typed_part(frame: pd.DataFrame, wanted: Wanted) -> Part | None:
    numbers, labels = frame.iloc[:, wanted.numbers], []
    if any(kind.kind not in "biuf" for kind in set(numbers.dtypes)):
        return None
    for j in wanted.labels:
        column = frame.iloc[:, j]
        if column.isna().any():
            return None
        if column.dtype.kind == "i":
            small = column.min() >= -(2**31) and column.max() < 2**31
            labels.append(column.to_numpy(np.int32 if small else np.int64))
            continue
        ids = pd.Categorical(column)
        if pd.api.types.infer_dtype(ids.categories) != "string":
            return None
        texts = ids.categories.str.strip()
        if (texts == "").any() or not texts.is_unique:
            return None
        labels.append(pd.Categorical.from_codes(ids.codes, texts.astype(object)))
    return Part(labels, numbers.to_numpy(float, na_value=np.nan))


@dataclass
class Table:
    top: list[Row]  # as they stand in the file
    blocks: Iterable[Block] = ()
    lines: int = 0  # of the whole file, roughly
    opening: str = ""  # its first characters

    def tidy(self, reading: Reading) -> list[Row]:
        return table_rows(self.top, reading)

    def every_row(self, reading: Reading) -> list[Row]:
        """As they stand in the file, cell by cell."""
        rows = list(self.top)
        cells = 0
        for block in self.blocks:
            more = block.rows(reading)
            cells += sum(len(row.cells) for row in more)
            check_file_size(cells, _BYTES_A_CELL_OF_TEXT)
            rows += more
        return rows

    def take(
        self,
        body: list[Row],
        labels: Sequence[int],
        numbers: Sequence[int],
        reading: Reading,
        name_cell: Callable[[Row, int], str],
        hint: str = "",
        required: int = 0,
    ) -> Part:
        """Columns of the `body`, which is the tidy top less any header, and of all that follows.

        So many of the `labels` are `required` in each line.
        """

        def by_cell(rows: list[Row]) -> Part:
            texts = [pd.Index([row.cells[j] for row in rows], dtype=object) for j in labels]
            if (gaps := np.any([x == "" for x in texts[:required]], 0)).any():
                raise ValueError(f"line {rows[gaps.argmax()].line} lacks one of its two labels")
            cells = [[row.cells[j] for j in numbers] for row in rows]
            values = to_values(cells, reading, lambda i, j: name_cell(rows[i], numbers[j]), hint)
            return Part([pd.Categorical.from_codes(*x.factorize()) for x in texts], values)

        each = _BYTES_A_LABEL * len(labels) + _BYTES_A_NUMBER * len(numbers)
        free = available_bytes(torch.device("cpu"))
        _check_lines(self.lines, each, free)
        parts, count = [by_cell(body)], len(body)
        for block, wanted in self._wanted_of_blocks(body, labels, numbers):
            part = block.parsed(wanted, reading)
            if part is None and (rows := self._tidy_block(block, len(body[-1].cells), reading)):
                part = by_cell(rows)
            if part is not None and part is not NOTHING:
                parts.append(part)
                _check_lines(count := count + len(part.values), each, free)
        columns = [_joined(list(x)) for x in zip(*(part.labels for part in parts), strict=True)]
        return Part(columns, np.concatenate([part.values for part in parts]))

    def _wanted_of_blocks(
        self, body: list[Row], labels: Sequence[int], numbers: Sequence[int]
    ) -> Iterator[tuple[Block, Wanted]]:
        last = body[-1]
        raw = next(row.cells for row in reversed(self.top) if row.line == last.line)
        margin = next(k for k in range(len(raw)) if raw[k : k + len(last.cells)] == last.cells)
        has_text = not all(last.cells[j].isdigit() for j in labels)
        shifted = ([j + margin for j in columns] for columns in (labels, numbers))
        wanted = Wanted(next(shifted), next(shifted), margin + len(last.cells), has_text)
        return ((block, wanted) for block in self.blocks)

    def _tidy_block(self, block: Block, width: int, reading: Reading) -> list[Row]:
        rows, context = block.rows(reading), self.top[:_CONTEXT] + self.top[_CONTEXT:][-_CONTEXT:]
        tidy = table_rows(context + rows, replace(reading, notes=[]))
        tidy = [row for row in tidy if row.line > context[-1].line]
        if tidy and len(tidy[0].cells) != width:
            raise ValueError(
                f"from line {tidy[0].line} on it has {len(tidy[0].cells)} columns, not {width}"
            )
        return tidy


def _check_lines(lines: int, bytes_a_line: int, free: int) -> None:
    if lines * bytes_a_line > free:
        raise MemoryError(
            f"it is too large: it has some {lines:,} lines, and the {gigabytes(free)} of free "
            f"memory allow {free // bytes_a_line:,} of this kind"
        )


def _joined(parts: list[Any]) -> Any:
    """Whole numbers if all are written as such, and otherwise text."""
    whole = [x if isinstance(x, np.ndarray) else _as_whole_numbers(x) for x in parts]
    if all(x is not None for x in whole):
        return np.concatenate(whole)
    ids = union_categoricals(list(map(as_text, parts)))
    if all(map(str.isascii, ids.categories)):
        return ids
    codes, texts = ids.categories.map(in_one_form).factorize()
    return pd.Categorical.from_codes(codes[ids.codes], texts.astype(object))


def _as_whole_numbers(ids: pd.Categorical) -> Any:
    texts = ids.categories
    if isinstance(tidy_labels(texts[:20])[0], str) or isinstance(
        (found := tidy_labels(texts))[0], str
    ):
        return None
    numbers = np.array(found)
    return numbers.astype(np.int32 if np.abs(numbers).max() < 2**31 else np.int64)[ids.codes]


def as_text(ids: Any) -> pd.Categorical:
    if not isinstance(ids, np.ndarray):
        return ids
    codes, numbers = pd.factorize(ids)
    return pd.Categorical.from_codes(codes, pd.Index(numbers.astype(str), dtype=object))
