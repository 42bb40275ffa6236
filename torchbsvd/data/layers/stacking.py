"""From what a user passes with `layers=` or `time=` to one matrix for each layer and step."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from torchbsvd.data.arrays import is_of
from torchbsvd.data.conversion import read_matrix
from torchbsvd.data.edges import sorted_ids
from torchbsvd.data.frames import as_pandas, is_table
from torchbsvd.data.graphs import as_networkx, edge_attributes, relations_of
from torchbsvd.data.labelled import Labelled, caution
from torchbsvd.data.layers.axes import Layers
from torchbsvd.data.layers.times import gaps_between, grouped, in_order
from torchbsvd.data.listed import Listed
from torchbsvd.data.networks import is_graph, meaning_for
from torchbsvd.data.roles import are_clock_times, lookalikes, shortened, spell_around
from torchbsvd.optional import require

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
    one_mode: bool = False  # as in `read_matrix`

    def __post_init__(self) -> None:
        if self.time_step is not None and "time" not in self.keys:
            raise ValueError("time_step groups times, so it needs time=")

    @property
    def keys(self) -> dict[str, Key]:
        both = {"layers": self.layers, "time": self.time}
        return {name: key for name, key in both.items() if key is not None and key is not False}

    @property
    def columns(self) -> dict[str, Key]:
        return {name: key for name, key in self.keys.items() if key is not True}


def with_kinds_as_layers(
    read: Callable[[Stacking], tuple[Any, str]], how: Stacking
) -> tuple[Any, str]:
    """What `read` gives. Kinds of tie that a column names are layers, unless that is declined."""
    found = read(how)
    if how.layers is not None or (kinds := getattr(_first(found[0]), "kinds", None)) is None:
        return found
    found = read(replace(how, layers=kinds))
    note = f"the kinds of tie are fitted as layers, as with layers={kinds!r}"
    caution(_first(found[0]).notes, f"{note}; layers=False fits them as one")
    return found


def _first(data: Any) -> Any:
    return data.parts[0] if isinstance(data, Stack) else data


def read_stack(given: Any, how: Stacking) -> Stack:
    reading: dict[str, Any] = {"absent": how.absent, "trials": how.trials}
    if not how.columns:
        # The ends of one short list of edges may be apart by chance.
        read = {
            k: read_matrix(x, how.family, not is_graph(x), **reading)
            for k, x in _by_axes(given, list(how.keys)).items()
        }
        keys = pd.DataFrame(list(read), columns=list(how.keys), dtype=object).infer_objects()
        parts = [matrix for matrix, _ in read.values()]
        return _of_whole_parts(parts, keys, how, next(iter(read.values()))[1])
    whole = _as_one(given, how)
    columns = [name if key is True else key for name, key in how.keys.items()]
    table = edge_attributes(whole) if is_graph(whole) else whole
    for name, column in how.columns.items():
        if column not in table.columns:
            raise ValueError(
                f"{name}={column!r} is no column of the table, "
                f"which has {shortened(list(table.columns))}"
            )
    check_no_spells(list(table.columns), how.time)
    keys = table[columns].set_axis(list(how.keys), axis=1)
    rest = whole if is_graph(whole) else table.drop(columns=columns)
    matrix, family = read_matrix(rest, how.family, how.one_mode, keys=columns, **reading)
    return of_lines(matrix, keys, how, family)


def check_no_spells(columns: list[Any], time: Key) -> None:
    if (ends := spell_around(columns, time)) is not None:
        raise ValueError(
            "{!r} and {!r} mark spells, whose last step may or may not count. List each tie once "
            "for each step in which it lasts; or, to fit just these moments, leave the other "
            "column out".format(*ends)
        )


def _as_one(given: Any, how: Stacking) -> Any:
    """One table or one graph, whose edges know their layers and their times."""
    if len(how.columns) < len(how.keys):
        [axis] = how.keys.keys() - how.columns.keys()
        inner = replace(how, time_step=None, **dict[str, Any]({axis: None}))
        parts = {k: _as_one(x, inner) for (k,), x in _by_axes(given, [axis]).items()}
        if all(map(is_graph, parts.values())):
            return _one_graph(parts, axis)
        tables = [x.assign(**{axis: [k] * len(x)}) for k, x in parts.items()]
        return pd.concat(tables, ignore_index=True)
    if is_table(given):
        return as_pandas(given)
    if (graph := as_networkx(given)) is None:
        name, column = next(iter(how.columns.items()))
        raise ValueError(
            f"{name}={column!r} names a column of a table; "
            f"for a dict, a list or an array pass {name}=True"
        )
    return graph


def _one_graph(graphs: dict[Hashable, Any], axis: str) -> Any:
    networkx = require("networkx", "networks")
    directed = any(x.is_directed() for x in graphs.values())
    whole = networkx.MultiDiGraph() if directed else networkx.MultiGraph()
    for key, graph in graphs.items():
        edges = (graph.to_directed() if directed else graph).edges(data=True)
        whole.add_nodes_from(graph.nodes(data=True))
        whole.add_edges_from((a, b, data | {axis: key}) for a, b, data in edges)
    return whole


def _by_axes(given: Any, axes: Sequence[str]) -> dict[tuple[Hashable, ...], Any]:
    """The matrices under the first axes of a dict, a list or an array, by their labels."""
    if not axes:
        return {(): given}
    if is_of(given, "torch_geometric.data", "HeteroData"):
        given = relations_of(given)
    elif is_of(given, "xarray", "DataArray") and given.ndim > 2:
        given = dict(zip(given.get_index(given.dims[0]), given, strict=True))
    elif isinstance(given, list | tuple) or getattr(given, "ndim", 0) == 2 + len(axes):
        given = dict(enumerate(given))
    if not isinstance(given, Mapping) or not given:
        shape = ", ".join(["layers" if x == "layers" else "steps" for x in axes] + ["m", "n"])
        if is_table(given) or isinstance(given, Listed):
            raise ValueError(f"for a table of pairs, {axes[0]}= needs the name of a column")
        raise ValueError(
            f"{axes[0]}=True needs a dict or a list of matrices, or an array [{shape}]"
        )
    return {
        (k, *rest): x for k, part in given.items() for rest, x in _by_axes(part, axes[1:]).items()
    }


def _numbered(
    keys: pd.DataFrame, how: Stacking, notes: list[str], is_chosen: bool
) -> tuple[Layers, Any]:
    """And the number of each line's matrix. `is_chosen` says that their order is the user's."""
    labels: dict[str, list[Hashable]] = {}
    numbers = np.zeros(len(keys), np.int64)
    for axis, column in keys.items():
        if (lacks := column.isna() | (column == "")).any():
            raise ValueError(f"entry {int(lacks.argmax()) + 1:,} lacks its value for {axis}=")
        if axis == "time":
            column = grouped(column, how.time_step)
        codes, found = pd.factorize(column)
        order = found.tolist()
        _check_count(len(order) * math.prod(map(len, labels.values())), column, str(axis))
        if getattr(column.dtype, "ordered", False):
            order = [x for x in column.dtype.categories.tolist() if x in order]
        elif axis == "time":
            order = in_order(order, is_chosen)
        elif not is_chosen:
            order = sorted_ids(order).tolist()
        if axis == "layers" and (twins := lookalikes(map(str, order))):
            caution(notes, "{!r} and {!r} are two layers".format(*twins))
        labels[str(axis)] = order
        numbers = numbers * len(order) + np.array(list(map(order.index, found.tolist())))[codes]
    columns = [how.columns.get(axis) for axis in ("layers", "time")]
    layers = Layers(labels.get("layers"), labels.get("time"), columns, how.time_step)
    is_named = "time" in keys and getattr(keys["time"].dtype, "ordered", False)
    return replace(layers, gaps=None if is_named else gaps_between(layers.times or [])), numbers


def _check_count(count: int, column: pd.Series, axis: str) -> None:
    if count <= _MOST_MATRICES:
        return
    hint = "layers=False fits the kinds as one"
    if axis == "time":
        step = '"month"'
        if column.dtype.kind in "iuf" and not are_clock_times(column):
            step = f"{10.0 ** math.floor(math.log10((column.max() - column.min()) / 5)):.12g}"
        hint = f"group the times, as in time_step={step}"
    raise ValueError(
        f"these data would be {count:,} matrices, and {_MOST_MATRICES:,} are the most; {hint}"
    )


def of_lines(matrix: Labelled | Listed, keys: pd.DataFrame, how: Stacking, family: str) -> Stack:
    """From a matrix that still has an entry for each line of `keys`."""
    if not isinstance(matrix, Listed):
        raise ValueError(
            "a table with a column of layers or times must list pairs: "
            "name its ends source and target, or row, column and value"
        )
    layers, numbers = _numbered(keys, how, matrix.notes, is_chosen=False)
    entries = matrix.matrix
    numbers = numbers if matrix.lines is None else numbers[matrix.lines]
    order = numbers.argsort(kind="stable")
    is_valued = matrix.absent != 0 or meaning_for(how.family, how.absent, how.trials).valued
    parts: list[Labelled | Listed] = []
    ends = np.bincount(numbers, minlength=math.prod(layers.shape)).cumsum()
    for number, lines in enumerate(np.split(order, ends[:-1])):
        own = entries.data[lines], (entries.row[lines], entries.col[lines])
        part = replace(matrix, matrix=scipy.sparse.coo_array(own, shape=matrix.shape), lines=None)
        try:
            parts.append((part if is_valued else part.as_ties()).with_absent_as(how.absent))
        except ValueError as error:
            raise ValueError(f"in {layers.label(number)}, {error}") from None
    return Stack(parts, layers, family)


def _of_whole_parts(
    parts: list[Labelled | Listed], keys: pd.DataFrame, how: Stacking, family: str
) -> Stack:
    layers, numbers = _numbered(keys, how, parts[0].notes, is_chosen=True)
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
    # The order in a file is somebody's choice, even where it is alphabetical.
    names = pd.Series(list(parts))
    if axis == "time" and grouped(names, how.time_step).dtype == object:
        names = names.astype(pd.CategoricalDtype(list(parts), ordered=True))
    return _of_whole_parts(list(parts.values()), names.to_frame(axis), how, family)
