"""The laws of cells, which turn a strip of etas into G in place.

A family's is compiled by itself, as a C function. So a new family leaves every kernel as it is.
"""

import functools
from typing import Any

import numpy as np
from numba import from_dtype, types

from torchbsvd.engines.factor.cells.zeros import ZEROS
from torchbsvd.engines.factor.cpu.cache import c_function
from torchbsvd.engines.factor.cpu.functions import on_vectors
from torchbsvd.engines.factor.cpu.instructions import Value, where
from torchbsvd.engines.factor.cpu.intrinsics import Pointer, kernel, traced
from torchbsvd.engines.factor.cpu.tables import (
    DENSITIES,
    HALF,
    RHO,
    SCORES,
    STRIDE,
    VALUE,
)
from torchbsvd.engines.factor.cpu.vectors import (
    first_lanes,
    has_bit,
    lanes_of,
    load,
    load_some,
    read,
    read_some,
    splat,
    store,
    total,
)
from torchbsvd.families.likelihood import Formulas
from torchbsvd.numerics.elementwise import Formula

# These stand for a family's formulas, as `_on_cells` makes them.
scores: Any = None
log_kernel: Any = None
HALVES = 1


def _on_cells(formula: Formula, halves: int, is_score: bool) -> Any:
    """It reads eta and y from memory, and only the first `rest` of them count."""

    def of_vector(
        etas: Value,
        ys: Value,
        mirror_ys: Value,
        rest: Value,
        rho: Value,
        first: Value,
        second: Value,
    ) -> Any:
        y = [read_some(x, rest) for x in (ys, mirror_ys)[:halves]]
        seen = [x.compare("==", x) & first_lanes(x, rest) for x in y]
        if halves == 1:
            found = where(seen[0], on_vectors(formula)(read(etas), y[0], first, second), 0)
            return (found, found, found) if is_score else found
        eta = [where(seen[0] | seen[1], read(etas + k * HALF), 0) for k in range(2)]
        y = [where(known, x, 0) for known, x in zip(seen, y, strict=True)]
        flags = [where(known, rho.like(1), 0) for known in seen]
        return on_vectors(formula)(*eta, *y, *flags, rho, first, second)

    return traced(of_vector)


def of_values(
    strip: Pointer, height: int, width: int, y: Pointer, mirror_y: Pointer, y_stride: int,
    first: Pointer, second: Pointer, given_stride: int, row_factors: Pointer, rho: float,
    mode: int, sums: Pointer,
) -> None:  # fmt: skip
    lanes = lanes_of(strip)
    rhos = splat(strip, rho)
    in_rho = splat(strip)
    for row in range(height):
        value = splat(strip)
        for column in range(0, width, lanes):
            rest = width - column
            etas = strip + (row * STRIDE + column)
            here = y + (row * y_stride + column)
            there = mirror_y + (row * y_stride + column)
            one = load_some(first + (row * given_stride + column), rest) * row_factors[row]
            other = load_some(second + (row * given_stride + column), rest)
            if mode != SCORES:
                density = log_kernel(etas, here, there, rest, rhos, one, other)
                value += density
                if mode == DENSITIES:
                    store(etas, density)
                    continue
            score, mirror_score, rho_score = scores(etas, here, there, rest, rhos, one, other)
            store(etas, score)
            if HALVES == 2:
                store(etas + HALF, mirror_score)
                in_rho += rho_score
        if mode != SCORES:
            sums[VALUE] += total(value)
    sums[RHO] += total(in_rho)


@functools.cache
def compiled_law(formulas: Formulas, halves: int, dtype: np.dtype) -> Any:
    reals, whole = types.CPointer(from_dtype(dtype)), types.int64
    signature = types.void(
        *(reals, whole, whole, reals, reals, whole, reals, reals, whole, reals),
        *(types.float64, whole, types.CPointer(types.float64)),
    )
    return c_function(
        of_values,
        signature,
        formulas,
        scores=_on_cells(formulas.score, halves, is_score=True),
        log_kernel=_on_cells(formulas.log_kernel, halves, is_score=False),
        HALVES=halves,
    )


_zero_score, _zero_kernel = (traced(on_vectors(x)) for x in ZEROS[1])
_pair_score, _pair_kernel = (traced(on_vectors(x)) for x in ZEROS[2])


@kernel
def of_plain_zeros(
    strip: Pointer, height: int, width: int, rows: Pointer, columns: Pointer, weight: float
) -> None:
    """As `of_zeros`, for the scores of single cells where nothing is hidden."""
    for row in range(height):
        etas = strip + row * STRIDE
        share = splat(etas, -rows[row] * weight)
        for k in range(0, width, lanes_of(etas)):
            store(etas + k, _zero_score(load(etas + k), -1) * (load(columns + k) * share))


@kernel
def of_zeros(
    etas: Pointer,
    width: int,
    halves: int,
    weights: tuple[Pointer, float],
    seen: tuple[Pointer, Pointer, int],
    rho: float,
    mode: int,
    sums: Pointer,
) -> None:
    """Of one row. A cell's weight is that of its column, which is 0 behind them, times the row's.

    `seen` has a word for each cell and for each mirror, and the row's bit in them, or 0 if nothing
    is hidden.
    """
    lanes = lanes_of(etas)
    rhos = splat(etas, rho)
    share = splat(etas, weights[1])
    bit = seen[2]
    value = in_rho = splat(etas)
    here = there = splat(etas, 1)
    for k in range(0, width, lanes):
        weight = load(weights[0] + k) * share
        eta = load(etas + k)
        if bit:
            here = has_bit(seen[0] + k, bit, eta)
            there = has_bit(seen[1] + k, bit, eta)
        mirror_eta = load(etas + (k + (halves - 1) * HALF))
        if mode != SCORES:
            if halves == 1:
                density = _zero_kernel(eta, here) * weight
            else:
                density = _pair_kernel(eta, mirror_eta, here, there, rhos) * weight
            value += density
            if mode == DENSITIES:
                store(etas + k, density)
                continue
        if halves == 1:
            store(etas + k, _zero_score(eta, here) * weight)
            continue
        if bit:
            score, mirror_score, rho_score = _pair_score(eta, mirror_eta, here, there, rhos)
        else:
            score, mirror_score, rho_score = _pair_score(eta, mirror_eta, 1, 1, rhos)
        store(etas + k, score * weight)
        store(etas + (k + HALF), mirror_score * weight)
        in_rho += rho_score * weight
    if mode != SCORES:
        sums[VALUE] += total(value)
    if halves == 2:
        sums[RHO] += total(in_rho)
