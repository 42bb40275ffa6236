"""A matrix product whose sums stay in registers."""

from typing import Any

from torchbsvd.engines.factor.cpu.instructions import INT64, VECTOR_BYTES, Value
from torchbsvd.engines.factor.cpu.intrinsics import Pointer, kernel, traced
from torchbsvd.engines.factor.cpu.vectors import filled, lanes_of, read, write

# Most of the registers hold sums: so many rows, by at most so many vectors.
_ROWS, _VECTORS = (8, 2) if VECTOR_BYTES == 64 else (4, 3)


@traced
def _block(
    vectors: int, out: Value, out_stride: Value, left: Value, by_row: Value, by_step: Value,
    right: Value, right_stride: Value, steps: Value, first: Value, add: Value,
) -> None:  # fmt: skip
    builder = out.builder
    lanes = filled(out).lanes
    keys = [(row, k) for row in range(_ROWS) for k in range(vectors)]
    firsts = [filled(out, out.new(builder.load((first + row).code))) for row in range(_ROWS)]
    before, loop, after = builder.block, builder.append_basic_block(), builder.append_basic_block()
    builder.branch(loop)
    builder.position_at_end(loop)
    step = out.new(builder.phi(INT64))
    sums: list[Any] = [out.new(builder.phi(firsts[0].type)) for _ in keys]
    line = [read(right + (step * right_stride + k * lanes)) for k in range(vectors)]
    corner = left + step * by_step
    factors = [filled(out, out.new(builder.load((corner + k * by_row).code))) for k in range(_ROWS)]
    grown = [line[k] * factors[row] + old for (row, k), old in zip(keys, sums, strict=True)]
    starts = [step.like(0), *(firsts[row] for row, _ in keys)]
    for phi, start, later in zip([step, *sums], starts, [step + 1, *grown], strict=True):
        phi.code.add_incoming(start.code, before)
        phi.code.add_incoming(later.code, loop)
    builder.cbranch((step + 1 < steps).code, loop, after)
    builder.position_at_end(after)
    places = [out + (row * out_stride + k * lanes) for row, k in keys]
    with builder.if_else(add.code) as (adding, replacing):
        with adding:
            for place, total in zip(places, grown, strict=True):
                write(place, total + read(place))
        with replacing:
            for place, total in zip(places, grown, strict=True):
                write(place, total)


@kernel
def multiply(
    out: tuple[Pointer, int],
    left: tuple[Pointer, int, int],
    right: tuple[Pointer, int],
    shape: tuple[int, int, int],
    first: Pointer,
    add: bool,
) -> None:
    """out[i, j] becomes, or with `add` gains, first[i] + the sum over t of left[i, t] right[t, j].

    Each matrix is a pointer and its strides; that of j is 1. `shape` counts i, t and j, and t is at
    least 1. Memory must allow for i up to a multiple of 8, and for j up to whole vectors.
    """
    rows, steps, columns = shape
    lanes = lanes_of(out[0])
    stride, by_row, by_step = out[1], left[1], left[2]
    column = 0
    while column < columns:
        rest = (columns - column + lanes - 1) // lanes
        # A lone vector has too few sums to keep the processor busy.
        vectors = 2 if rest == 4 else min(rest, _VECTORS)
        for row in range(0, rows, _ROWS):
            at, lines = out[0] + (row * stride + column), left[0] + row * by_row
            panel, start = right[0] + column, first + row
            if _VECTORS > 2 and vectors == 3:
                _block(3, at, stride, lines, by_row, by_step, panel, right[1], steps, start, add)
            elif vectors == 1:
                _block(1, at, stride, lines, by_row, by_step, panel, right[1], steps, start, add)
            else:
                _block(2, at, stride, lines, by_row, by_step, panel, right[1], steps, start, add)
        column += vectors * lanes
