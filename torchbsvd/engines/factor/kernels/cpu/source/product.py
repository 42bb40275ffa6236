"""A matrix product whose sums stay in registers. It serves all three products of a tile."""

from typing import Any

from numba.core import cgutils

from torchbsvd.engines.factor.kernels.cpu.processor import host
from torchbsvd.engines.factor.kernels.cpu.source.tracing import Pointer, inlined, traced
from torchbsvd.engines.factor.kernels.cpu.source.values import Value
from torchbsvd.engines.factor.kernels.cpu.source.vectors import filled, lanes_of, read, write

# Half of the registers hold sums: two vectors for each of so many rows.
_ROWS = host().registers // 4


@traced
def _block(vectors: int, out: Any, left: Any, right: Any, steps: Value, add: Any) -> None:
    """`_ROWS` rows by so many vectors. Each matrix is a pointer and its strides."""
    (out, out_stride), (left, by_row, by_step), (right, right_stride) = out, left, right
    builder = out.builder
    zero = filled(out)
    places = {
        (row, k): out + (row * out_stride + k * zero.lanes)
        for row in range(_ROWS)
        for k in range(vectors)
    }
    sums = {key: cgutils.alloca_once(builder, zero.type) for key in places}
    for cell in sums.values():
        builder.store(zero.code, cell)
    with cgutils.for_range(builder, steps.code) as loop:
        step = out.new(loop.index)
        line = [read(right + (step * right_stride + k * zero.lanes)) for k in range(vectors)]
        for (row, k), cell in sums.items():
            factor = out.new(builder.load((left + row * by_row + step * by_step).code))
            builder.store((line[k] * factor + out.new(builder.load(cell))).code, cell)
    with builder.if_then(add.code if isinstance(add, Value) else cgutils.bool_t(add)):
        for key, cell in sums.items():
            builder.store((read(places[key]) + out.new(builder.load(cell))).code, cell)
    for key, cell in sums.items():
        write(places[key], out.new(builder.load(cell)))


@inlined
def multiply(
    out: tuple[Pointer, int],
    left: tuple[Pointer, int, int],
    right: tuple[Pointer, int],
    shape: tuple[int, int, int],
    add: bool,
) -> None:
    """out[i, j] becomes, or with `add` gains, the sum over t of left[i, t] right[t, j].

    Each matrix is a pointer and its strides; that of j is 1. `shape` counts i, t and j. Memory
    must allow for i up to a multiple of 8, and for j up to whole vectors.
    """
    rows, steps, columns = shape
    lanes = lanes_of(out[0])
    column = 0
    while column < columns:
        panel = right[0] + column, right[1]
        for row in range(0, rows, _ROWS):
            corner = out[0] + (row * out[1] + column), out[1]
            lines = left[0] + row * left[1], left[1], left[2]
            if column + lanes < columns:
                _block(2, corner, lines, panel, steps, add)
            else:
                _block(1, corner, lines, panel, steps, add)
        column += 2 * lanes
