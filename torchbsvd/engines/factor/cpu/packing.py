"""From tensors to the tables of `tables.py`."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbsvd.engines.factor.cells.likelihood import Law
from torchbsvd.engines.factor.cells.table import CellTable
from torchbsvd.engines.factor.cells.zeros import seen_as_bits
from torchbsvd.engines.factor.cpu import tables
from torchbsvd.engines.factor.cpu.instructions import VECTOR_BYTES
from torchbsvd.engines.factor.cpu.laws import compiled_law
from torchbsvd.engines.factor.model.model import Model
from torchbsvd.engines.factor.moves.shear import shear_signs


def flat(tensor: Tensor | None, dtype: Any) -> Any:
    """The same memory if that is contiguous and of this type; and for None an empty array."""
    if tensor is None:
        return np.empty(0, dtype)
    return np.ascontiguousarray(tensor.numpy(), dtype).ravel()


def zeros(count: int, dtype: Any) -> Any:
    """They begin on a line of the cache, and so does every vector in a table of whole ones."""
    size = count * np.dtype(dtype).itemsize
    memory = np.zeros(size + VECTOR_BYTES, np.uint8)
    start = -memory.ctypes.data % VECTOR_BYTES
    return memory[start : start + size].view(dtype)


def whole_vectors(count: int, dtype: Any) -> int:
    """And a multiple of 8, as `multiply` needs."""
    lanes = max(8, VECTOR_BYTES // np.dtype(dtype).itemsize)
    return lanes * math.ceil(count / lanes)


def widened(tensor: Tensor, width: int, dtype: Any, value: float = 0, first: int = 0) -> Any:
    """With its last axis at this place in so many numbers, of which the others have the value."""
    wide = zeros(math.prod(tensor.shape[:-1]) * width, dtype)
    if value:
        wide[:] = value
    wide.reshape(*tensor.shape[:-1], width)[..., first : first + tensor.shape[-1]] = tensor.numpy()
    return wide


def with_a_one(weights: Tensor, width: int, dtype: Any) -> Any:
    """The effects have the weight 1, and the slots follow."""
    wide = widened(weights, width, dtype, first=1)
    wide[::width] = 1
    return wide


def by_side(values: Tensor, width: int, dtype: Any) -> Any:
    """From [B, R, sides] to [B, 2, width]."""
    return widened(pad(values, (0, 2 - values.shape[2])).mT, width, dtype)


def pack_cells(table: CellTable, real: Any) -> tables.Cells:
    datasets, m, n = table.shape
    values, as_zeros, listed = table.values, table.zeros, table.listed
    copies = as_zeros and as_zeros.copies
    pattern = as_zeros.pattern if as_zeros else None
    seen = None if pattern is None else seen_as_bits(pattern, table.halves)
    source = tables.VALUES if values else tables.ZEROS if as_zeros else tables.NO_TILES
    if copies:
        source = tables.RANDOM_ZEROS
        tiles = np.stack([np.arange(copies.tiles), np.full(copies.tiles, -1)], 1)
    else:
        height = 0 if source == tables.NO_TILES else m
        tiles = np.mgrid[: height : tables.SIDE, : n : tables.SIDE].reshape(2, -1).T
        tiles = tiles[(tiles[:, 0] <= tiles[:, 1]) | (not table.triangular)]
    tiles = tiles[table.team.rank :: table.team.size]
    counted = None if listed is None or listed.counted is None else listed.counted.flatten()
    return tables.Cells(
        m,
        n,
        table.first_column,
        table.halves,
        bool(table.triangular),
        datasets,
        table.parts,
        values.covariates.shape[2] if values else listed.covariates.shape[1] if listed else 0,
        source,
        len(tiles),
        tiles.astype(np.int64).ravel(),
        flat(values and values.y, real),
        flat(values and values.covariates, real),
        flat(values and values.entry, np.int32),
        values.entry.shape[1] if values else 0,
        0 if seen is None else seen.shape[1],
        0 if seen is None else seen.shape[3],
        flat(seen, np.int32),
        flat(copies and torch.cat(copies.counts), np.int32),
        copies.tiles if copies else 0,
        int(copies.counts[0].sum()) if copies else 0,
        int(copies.counts[1].sum()) if copies else 0,
        flat(listed.starts, np.int64) if listed else np.zeros(datasets + 1, np.int64),
        len(listed.row) if listed else 0,
        flat(listed and listed.row, np.int32),
        flat(listed and listed.column, np.int32),
        flat(listed and listed.y, real),
        flat(listed and listed.covariates, real),
        flat(listed and listed.entry, np.int32),
        # Whole vectors of them are read.
        flat(None if counted is None else pad(counted, (0, 16)), np.int32),
    )


def pack_law(law: Law, halves: int, chains: int, real: Any) -> tables.Law:
    records = np.empty((*law.first.shape, 2), real)
    records[..., 0] = law.first.numpy()
    records[..., 1] = law.second.numpy()
    return tables.Law(
        compiled_law(law.formulas, halves, real).address,
        chains,
        records.ravel(),
        records[0].size if len(records) > 1 else 0,
        law.row_factors is not None,
        flat(law.row_factors, real),
        law.zero_weights is not None,
        flat(law.zero_weights, real),
        flat(law.zero_shifts, real),
    )


def _term_table(model: Model) -> tuple[Any, Tensor]:
    """Also the lines of all designs."""
    layer, step = np.divmod(np.arange(model.parts), model.grid[1])
    table = np.zeros((model.parts, len(model.terms), 4), np.int64)
    lines: list[Tensor] = []
    for k, term in enumerate(model.terms):
        layers, steps, width = term.shape
        table[:, k, :2] = term.enters, width
        table[:, k, 2] = sum(model.sizes[:k]) + (layer % layers * steps + step % steps) * width
        if term.design is not None:
            by_part = np.arange(model.parts) % term.design.shape[1]
            table[:, k, 3] = sum(map(len, lines)) + by_part * width
            lines.append(term.design.transpose(0, 1).flatten(0, 1))
    return table.ravel(), torch.cat(lines)


def pack_model(model: Model, real: Any) -> tables.Model:
    rows = model.rows
    count = rows.free.shape[1]
    width = whole_vectors(count, real)
    term_table, design = _term_table(model)
    coefficients = model.coefficients
    return tables.Model(
        count,
        rows.fixed,
        width,
        rows.node_count,
        len(rows.sides),
        bool(rows.two_roles),
        by_side(rows.free, width, real),
        by_side(rows.powers, width, real),
        with_a_one(rows.slots.sign, width, real),
        widened(rows.log_floor, width, real),
        by_side(rows.variance_at[None], width, np.int64),
        len(rows.scales.row),
        flat(torch.stack([x.double() for x in rows.scales[1:]]), np.float64),
        flat(rows.scales.free, real),
        len(model.terms),
        term_table,
        flat(design, real),
        model.has_weights,
        len(coefficients.parent),
        flat(coefficients.free, real),
        flat(coefficients.stretches, real),
        flat(coefficients.parent, np.int64),
        flat(coefficients.row, np.int64),
        widened(shear_signs(model), width, real, first=1),
    )
