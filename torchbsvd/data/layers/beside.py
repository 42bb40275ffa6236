"""What goes with layered data, such as covariates and masks, by their matrices."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd
import scipy.sparse
import torch
from torch import Tensor

from torchbsvd.data.arrays import as_tensor, is_sparse
from torchbsvd.data.conversion import convert
from torchbsvd.data.covariates import node_covariates
from torchbsvd.data.frames import as_pandas, is_table
from torchbsvd.data.labelled import Labels
from torchbsvd.data.layers.axes import Layers
from torchbsvd.data.layers.times import grouped
from torchbsvd.data.listed import Listed
from torchbsvd.data.networks import Meaning


def _own_columns(table: Any, layers: Layers) -> list[Any]:
    has = as_pandas(table).columns if is_table(table) else ()
    return [column for column in layers.columns if column is not None and column in has]


def differs_by_matrix(table: Any, layers: Layers) -> bool:
    return bool(_own_columns(table, layers))


def _split(table: Any, layers: Layers) -> list[pd.DataFrame]:
    """The lines of each matrix. Without one of the two columns, they hold all along that axis."""
    table = as_pandas(table)
    columns = _own_columns(table, layers)
    masks = []
    for axis, (column, labels) in enumerate(
        zip(layers.columns, (layers.names, layers.times), strict=True)
    ):
        if column not in columns:
            masks.append([pd.Series(True, table.index)] * layers.shape[axis])
            continue
        keys = grouped(table[column], layers.time_step) if axis else table[column]
        masks.append([(keys == x) | (keys.astype(str) == str(x)) for x in labels or ()])
    return [table[one & other].drop(columns=columns) for one in masks[0] for other in masks[1]]


def by_matrix(given: Any, layers: Layers, name: str, axes: int = 2) -> Any:
    """One for all matrices stays as it is. Others become a list, or get one leading axis.

    `axes` are those of an array for one matrix.
    """
    if differs_by_matrix(given, layers):
        parts = _split(given, layers)
        example = convert(next((x for x in parts if len(x)), parts[0]), name, Meaning())
        if not isinstance(example, Listed):
            raise ValueError(f"{name} has a column of layers or times, so it must list pairs")
        empty = replace(example, matrix=scipy.sparse.coo_array(example.shape))
        return [convert(x, name, Meaning()) if len(x) else empty for x in parts]
    if isinstance(given, Mapping):
        return _by_labels(given, layers, name)
    if isinstance(given, list | tuple) and given and isinstance(given[0], list | tuple):
        is_nested = len(layers.axes) == 2 and given[0] and getattr(given[0][0], "ndim", 2) == 2
        if is_nested and not isinstance(given[0][0], int | float | list):
            return [x for line in given for x in line]
    if not hasattr(given, "ndim") or is_table(given) or is_sparse(given) or given.ndim <= axes:
        return given
    values = as_tensor(given, name)
    leading = tuple(values.shape[:-axes])
    count, steps = layers.shape
    if leading in (layers.given_shape, (count * steps,), (1,)):
        return values.flatten(0, len(leading) - 1)
    if leading == (steps,) != (count,):
        return values.repeat(count, *[1] * axes)
    if leading == (count,) != (steps,):
        return values.repeat_interleave(steps, 0)
    raise ValueError(
        f"{name} starts with the axes {leading}, and the data with {layers.given_shape}"
    )


def _by_labels(given: Mapping[Any, Any], layers: Layers, name: str) -> list[Any]:
    """A dict by layer, or else by time. Under a layer may stand another, or a list, by time."""
    is_by_layer = layers.names is not None and (layers.times is None or layers.names[0] in given)
    labels = (layers.names if is_by_layer else layers.times) or []
    keys = (
        list(given) if is_by_layer else grouped(pd.Series(list(given)), layers.time_step).tolist()
    )
    found = dict(zip(map(str, keys), given.values(), strict=True))
    if lacking := [x for x in labels if str(x) not in found]:
        raise ValueError(f"{name} has nothing for {lacking[0]!r}")
    parts = [found[str(x)] for x in labels]
    if not is_by_layer:
        return [_as_part(x, name) for x in parts] * layers.shape[0]
    inner = [by_matrix(x, replace(layers, names=None), name) if layers.times else x for x in parts]
    lines = [
        list(x)
        if layers.times and (isinstance(x, list) or getattr(x, "ndim", 0) == 3)
        else [x] * layers.shape[1]
        for x in inner
    ]
    return [_as_part(x, name) for line in lines for x in line]


def _as_part(given: Any, name: str) -> Any:
    """In a form that makes a list of such a batch."""
    is_plain = hasattr(given, "ndim") and not (is_table(given) or is_sparse(given))
    return as_tensor(given, name) if is_plain else given


def covariates_by_matrix(given: Any, layers: Layers, shape: tuple[int, int]) -> Any:
    """Of cells. An array that is shaped as the data are is one covariate."""
    if isinstance(given, Mapping):
        return {k: by_matrix(x, layers, f"covariate {k!r}") for k, x in given.items()}
    if (
        tuple(getattr(given, "shape", ())) == (*layers.given_shape, *shape)
        or not hasattr(given, "ndim")
        or given.ndim < 3
    ):
        return None if given is None else {"x0": by_matrix(given, layers, "covariates")}
    return by_matrix(given, layers, "covariates", axes=3)


def changing_node_covariates(
    table: Any, layers: Layers, labels: Labels, size: int, name: str, notes: list[str]
) -> tuple[Tensor, list[str]]:
    """[covariates, D, size] and their names, from a table with a line for each node and matrix."""
    found = []
    for number, part in enumerate(_split(table, layers)):
        where = f"{name} for {layers.label(number)}"
        if part.index.dtype.kind == "i" and as_pandas(table).index.is_unique:
            part = part.reset_index(drop=True)
        found.append(node_covariates(part, labels, size, where, notes))
        if found[-1].names != found[0].names:
            raise ValueError(f"{where} give {found[-1].names}, and the first ones {found[0].names}")
    notes[:] = dict.fromkeys(notes)
    assert len(found) == math.prod(layers.shape)
    return torch.stack([x.values for x in found], 1), found[0].names
