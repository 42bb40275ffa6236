"""A matrix product whose sums stay in registers."""

from typing import Any

import numba
from llvmlite import binding

from torchbsvd.engines.factor.cpu.instructions import INT64, Value
from torchbsvd.engines.factor.cpu.intrinsics import Pointer, kernel, traced
from torchbsvd.engines.factor.cpu.vectors import filled, lanes_of, read, write


def _has_wide_registers() -> bool:
    """numba's variables can name another processor than this one."""
    if numba.config.CPU_NAME or numba.config.CPU_FEATURES is not None:
        return "+avx512f" in (numba.config.CPU_FEATURES or "")
    return "+avx512f" in binding.get_host_cpu_features().flatten()


# Half of the registers hold sums: so many rows, by so many vectors.
_ROWS, _VECTORS = (8, 2) if _has_wide_registers() else (4, 1)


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
    column = 0
    while column < columns:
        for row in range(0, rows, _ROWS):
            corner = out[0] + (row * out[1] + column)
            lines = left[0] + row * left[1]
            panel = right[0] + column
            if column + lanes < columns:
                _block(
                    _VECTORS,
                    corner,
                    out[1],
                    lines,
                    left[1],
                    left[2],
                    panel,
                    right[1],
                    steps,
                    first + row,
                    add,
                )
            else:
                _block(
                    1,
                    corner,
                    out[1],
                    lines,
                    left[1],
                    left[2],
                    panel,
                    right[1],
                    steps,
                    first + row,
                    add,
                )
        column += _VECTORS * lanes
