"""Tensors with row and column labels, and how labels are matched."""

import unicodedata
import warnings
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from typing import Any, Never

import numpy as np
import pandas as pd
import torch
from torch import Tensor

Labels = list[Hashable] | None
FINITE = "Y must be finite, with NaN for a missing cell"


@dataclass(frozen=True)
class Labelled:
    """Floating values [..., m, n], with NaN for a missing cell."""

    values: Tensor
    rows: Labels = None
    columns: Labels = None
    axis_names: list[list[Any]] = field(default_factory=lambda: [[None], [None]])  # by level
    notes: list[str] = field(default_factory=list)  # what was decided in reading it
    codings: dict[Hashable, Any] = field(default_factory=dict)  # of a table's columns, by label

    def check_values(self, rules: list[tuple[Tensor, str]]) -> None:
        """Name the first cell that is infinite, or that breaks a rule."""
        for bad, rule in [(self.values.isinf(), FINITE), *rules]:
            self.refuse(bad, rule)

    def refuse(self, bad: Tensor, rule: str) -> None:
        """If `bad` holds anywhere, name the first such cell and its value."""
        if not bad.any():
            return
        position = np.unravel_index(int(bad.flatten().max(0).indices), tuple(bad.shape))
        *leading, i, j = (int(index) for index in position)
        dataset = leading[0] if leading and bad.shape[0] > 1 else None
        self.name_fault(rule, dataset, i, j, self.values.expand_as(bad)[(*leading, i, j)].item())

    def name_fault(self, rule: str, dataset: int | None, i: int, j: int, value: float) -> Never:
        row = i if self.rows is None else self.rows[i]
        column = j if self.columns is None else self.columns[j]
        where = "" if dataset is None else f" of matrix {dataset}"
        raise ValueError(f"{rule}, but row {row!r}, column {column!r}{where} is {value:.12g}")


class Numbering(list[Hashable]):
    """pandas' default index. It counts as labels only where the other side's labels are in it."""


def labels_of(index: pd.Index) -> list[Hashable]:
    default = isinstance(index, pd.RangeIndex) and index.equals(pd.RangeIndex(len(index)))
    return Numbering(index) if default else index.tolist()


def own_labels(labels: Labels) -> Labels:
    return None if isinstance(labels, Numbering) else labels


def as_text(label: Hashable) -> str:
    """How labels are compared. A file gives "7" where code gives 7, and a column with gaps 7.0."""
    return str(int(label) if isinstance(label, float) and label.is_integer() else label)


def positions(
    have: Labels, want: Labels, size: int, wanted_size: int, name: str
) -> list[int] | slice:
    """Where each wanted label stands in `have`; by position unless both sides have labels."""
    if have is not None and want is not None and Numbering in (type(have), type(want)):
        covered = set(want) <= set(have) and (size == wanted_size or own_labels(want))
        have = have if covered else None
    if have is None or want is None or have == want:
        if size != wanted_size:
            raise ValueError(f"{name} has {size} entries where the data have {wanted_size}")
        return slice(None)
    index = {as_text(label): place for place, label in enumerate(have)}
    if len(index) < len(have):
        repeated = pd.Index(have)[pd.Index(map(as_text, have)).duplicated()][0]
        raise ValueError(f"{name} repeats the label {repeated!r}, so it cannot be matched by label")
    absent = [label for label in want if as_text(label) not in index]
    if absent:
        raise ValueError(f"{name} lacks {len(absent)} of the data's labels, such as {absent[0]!r}")
    return [index[as_text(label)] for label in want]


def aligned(other: Labelled, data: Labelled, name: str) -> Tensor:
    """Put a matrix in the order of the data's rows and columns, on the data's device."""
    values, (m, n) = other.values, data.values.shape[-2:]
    rows = positions(other.rows, data.rows, values.shape[-2], m, f"the row axis of {name}")
    columns = positions(
        other.columns, data.columns, values.shape[-1], n, f"the column axis of {name}"
    )
    return values[..., rows, :][..., columns].to(data.values.device)


def index_of(labels: Labels, size: int) -> pd.Index:
    numbered = own_labels(labels) is None
    index = pd.RangeIndex(size) if numbered else pd.Index(labels, tupleize_cols=False)
    # pandas builds its table of labels at the first look-up, during which no other thread may ask.
    index.get_indexer_for(index[:1])
    return index


def places_in(index: pd.Index, asked: pd.Index, name: str) -> Any:
    """Where each label that is asked for stands, or -1."""
    if not index.is_unique:
        repeated = index[index.duplicated()][0]
        raise ValueError(
            f"the data repeat the label {repeated!r}, so {name} cannot be found by label"
        )
    places = index.get_indexer(asked)
    if (places < 0).any() and (texts := index.map(as_text)).is_unique:
        places = np.where(places < 0, texts.get_indexer(asked.map(as_text)), places)
    return places


def in_one_form(text: str) -> str:
    """Of the ways to write the same letters and spaces."""
    return unicodedata.normalize("NFC", text).replace("\xa0", " ")


def caution(notes: list[str], message: str) -> None:
    """A note that is also a warning, since a value was changed or a meaning guessed."""
    notes.append(message)
    warnings.warn(message, stacklevel=3)


def find_labels(wanted: Any, index: pd.Index, numbered: bool, name: str) -> Tensor:
    """The positions of some labels, or of one."""
    if hasattr(wanted, "tolist"):
        wanted = wanted.tolist()
    single = isinstance(wanted, str) or not isinstance(wanted, Iterable)
    if single or (isinstance(wanted, tuple) and wanted in index):
        wanted = [wanted]
    asked = pd.Index(list(wanted), tupleize_cols=False)
    places = places_in(index, asked, name)
    if (places < 0).any():
        known = f"a position from 0 to {len(index) - 1}" if numbered else "a label of the data"
        raise ValueError(f"{name} holds {asked[places < 0].tolist()[0]!r}, which is not {known}")
    return torch.from_numpy(places.astype(np.int64))
