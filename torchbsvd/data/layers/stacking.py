"""From what a user passes with `layers=` or `time=` to one matrix for each layer and step."""

import math
import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from torchbsvd.data.arrays import is_of
from torchbsvd.data.conversion import read_matrix
from torchbsvd.data.edges import sorted_ids
from torchbsvd.data.frames import as_pandas, is_table
from torchbsvd.data.labelled import Labelled, caution
from torchbsvd.data.layers.axes import Layers
from torchbsvd.data.layers.times import grouped
from torchbsvd.data.listed import Listed
from torchbsvd.data.networks import is_graph, meaning_for
from torchbsvd.data.roles import lookalikes, shortened

_MOST_MATRICES = 1000
Key = Hashable | bool | None  # a column; True for an axis of the data; None or False for neither


@dataclass(frozen=True)
class Stack:
    parts: list[Labelled | Listed]
    layers: Layers
    family: str


@dataclass(frozen=True)
class Stacking:
    """The options that say how to read it."""

    layers: Key = None
    time: Key = None
    time_step: str | float | None = None
    family: str | None = None
    absent: str | None = None
    trials: bool = False

    @property
    def keys(self) -> dict[str, Key]:
        both = {"layers": self.layers, "time": self.time}
        return {name: key for name, key in both.items() if key is not None and key is not False}

    @property
    def columns(self) -> dict[str, Key]:
        return {name: key for name, key in self.keys.items() if key is not True}


def read_stack(given: Any, how: Stacking) -> Stack:
    if how.time_step is not None and "time" not in how.keys:
        raise ValueError("time_step groups times, so it needs time=")
    if not how.columns:
        found = _by_axes(given, list(how.keys))
        read = {
            k: read_matrix(x, how.family, False, how.absent, how.trials) for k, x in found.items()
        }
        keys = pd.DataFrame(list(read), columns=list(how.keys), dtype=object).infer_objects()
        parts = [matrix for matrix, _ in read.values()]
        return _of_whole_parts(parts, keys, how, next(iter(read.values()))[1])
    table = _as_one_table(given, how)
    for name, column in how.columns.items():
        if column not in table.columns:
            raise ValueError(
                f"{name}={column!r} is no column of the table, "
                f"which has {shortened(list(table.columns))}"
            )
    keys = pd.DataFrame(
        {name: table[key if key is not True else name] for name, key in how.keys.items()}
    )
    rest = table.drop(columns=[key if key is not True else name for name, key in how.keys.items()])
    matrix, family = read_matrix(rest, how.family, False, how.absent, how.trials, by_line=True)
    return of_lines(matrix, keys, how, family)


def _as_one_table(given: Any, how: Stacking) -> pd.DataFrame:
    if len(how.columns) < len(how.keys):
        [axis] = how.keys.keys() - how.columns.keys()
        tables = {
            k: _as_one_table(x, replace(how, **dict[str, Any]({axis: None})))
            for (k,), x in _by_axes(given, [axis]).items()
        }
        return pd.concat(
            [x.assign(**{axis: [k] * len(x)}) for k, x in tables.items()], ignore_index=True
        )
    if is_table(given):
        return as_pandas(given)
    if not is_graph(given):
        name, column = next(iter(how.columns.items()))
        raise ValueError(
            f"{name}={column!r} names a column of a table; "
            f"for a dict, a list or an array pass {name}=True"
        )
    lines = [{"source": a, "target": b} | data for a, b, data in given.edges(data=True)]
    if not given.is_directed():
        lines += [x | {"source": x["target"], "target": x["source"]} for x in lines]
    return pd.DataFrame(lines)


def _by_axes(given: Any, axes: Sequence[str]) -> dict[tuple[Hashable, ...], Any]:
    """The matrices under the first axes of a dict, a list or an array, by their labels."""
    if not axes:
        return {(): given}
    if is_of(given, "torch_geometric.data", "HeteroData"):
        given = {x[1]: given[x] for x in given.edge_types if not x[1].startswith("rev_")}
    elif is_of(given, "xarray", "DataArray") and given.ndim > 2:
        given = dict(zip(given.get_index(given.dims[0]), given, strict=True))
    elif isinstance(given, list | tuple) or getattr(given, "ndim", 0) == 2 + len(axes):
        given = dict(enumerate(given))
    if not isinstance(given, Mapping) or not given:
        shape = ", ".join(["layers" if x == "layers" else "steps" for x in axes] + ["m", "n"])
        hint = f"; for a table, name its column, as in {axes[0]}='...'" * is_table(given)
        raise ValueError(
            f"{axes[0]}=True needs a dict or a list of matrices, or an array [{shape}]{hint}"
        )
    return {
        (k, *rest): x for k, part in given.items() for rest, x in _by_axes(part, axes[1:]).items()
    }


def _numbered(
    keys: pd.DataFrame, how: Stacking, notes: list[str], in_order: bool
) -> tuple[Layers, Any]:
    """And the number of each line's matrix. Layers are `in_order` if theirs is the user's."""
    labels: dict[str, list[Hashable]] = {}
    numbers = np.zeros(len(keys), np.int64)
    for axis, column in keys.items():
        if column.isna().any():
            raise ValueError(
                f"entry {int(column.isna().argmax()) + 1:,} lacks its value for {axis}="
            )
        if axis == "time":
            column = grouped(column, how.time_step)
        codes, found = pd.factorize(column)
        order = found.tolist()
        if getattr(column.dtype, "ordered", False):
            order = [x for x in column.dtype.categories.tolist() if x in order]
        elif axis == "time":
            order = _in_time_order(order, in_order, notes)
        elif not in_order:
            order = sorted_ids(order).tolist()
        if axis == "layers" and (twins := lookalikes(map(str, order))):
            caution(notes, "{!r} and {!r} are two layers".format(*twins))
        labels[str(axis)] = order
        numbers = (
            numbers * len(order)
            + np.array([order.index(x) for x in found.tolist()[: _MOST_MATRICES + 1]])[
                codes.clip(max=_MOST_MATRICES)
            ]
        )
    if (count := math.prod(map(len, labels.values()))) > _MOST_MATRICES:
        hint = '; group the times, as in time_step="month"' * ("time" in labels)
        raise ValueError(
            f"these data would be {count:,} matrices, and {_MOST_MATRICES:,} are the most{hint}"
        )
    columns = [how.columns.get(axis) for axis in ("layers", "time")]
    return Layers(labels.get("layers"), labels.get("time"), columns, how.time_step), numbers


def _in_time_order(times: list[Any], in_order: bool, notes: list[str]) -> list[Any]:
    if not any(isinstance(x, str) for x in times):
        times = sorted(times)
        gaps = np.diff(pd.to_numeric(pd.Series(times))) if len(times) > 2 else np.ones(1)
        if gaps.max() > 1.5 * gaps.min():
            caution(
                notes, "the times are unevenly spaced, and each is taken as one step after the last"
            )
        return times
    if in_order:
        return times
    # Such as "wave 2" and "wave 10". Names of months would be put in a wrong order.
    pieces = [re.fullmatch(r"(\D*)(\d+)(\D?)(\d*)", str(x)) for x in times]
    if (
        not all(pieces)
        or len({x[1] for x in pieces if x}) > 1
        or any(x and len(x[4]) > 2 for x in pieces)
    ):
        hint = "use numbers, dates such as 2024-01-31, or an ordered category"
        raise ValueError(f"the times {shortened(times)} have no clear order; {hint}")
    keys = [(int(x[2]), int(x[4] or 0)) for x in pieces if x]
    return [time for _, time in sorted(zip(keys, times, strict=True))]


def of_lines(matrix: Labelled | Listed, keys: pd.DataFrame, how: Stacking, family: str) -> Stack:
    """From a matrix that still has an entry for each line of `keys`, and perhaps then mirrors."""
    if not isinstance(matrix, Listed):
        raise ValueError(
            "a table with a column of layers or times must list pairs: "
            "name its ends source and target, or row, column and value"
        )
    layers, numbers = _numbered(keys, how, matrix.notes, in_order=False)
    entries = matrix.matrix
    if entries.nnz > len(numbers):
        numbers = np.concatenate([numbers, numbers[(entries.row != entries.col)[: len(numbers)]]])
    order = numbers.argsort(kind="stable")
    is_valued = matrix.absent != 0 or meaning_for(how.family, how.absent, how.trials).valued
    parts: list[Labelled | Listed] = []
    ends = np.bincount(numbers, minlength=math.prod(layers.shape)).cumsum()
    for number, lines in enumerate(np.split(order, ends[:-1])):
        own = entries.data[lines], (entries.row[lines], entries.col[lines])
        part = replace(matrix, matrix=scipy.sparse.coo_array(own, shape=matrix.shape))
        try:
            parts.append((part if is_valued else part.as_ties()).with_absent_as(how.absent))
        except ValueError as error:
            raise ValueError(f"in {layers.label(number)}, {error}") from None
    return Stack(parts, layers, family)


def _of_whole_parts(
    parts: list[Labelled | Listed], keys: pd.DataFrame, how: Stacking, family: str
) -> Stack:
    layers, numbers = _numbered(keys, how, parts[0].notes, in_order=True)
    counts = np.bincount(numbers, minlength=math.prod(layers.shape))
    if (counts != 1).any():
        number = int((counts != 1).argmax())
        raise ValueError(f"{layers.label(number)} has {counts[number]} matrices, and needs one")
    return Stack([parts[k] for k in numbers.argsort()], layers, family)


def stack_of_named(parts: Mapping[str, Labelled | Listed], how: Stacking, family: str) -> Stack:
    """Of the relations or the sheets of a file."""
    if len(how.keys) > 1:
        raise ValueError("its parts can be layers or times, but not both")
    [axis] = how.keys
    return _of_whole_parts(list(parts.values()), pd.DataFrame({axis: list(parts)}), how, family)
