"""The sum over draws of the means of a block of cells. A task has a tile of the block."""

import functools
from typing import Any, NamedTuple

import numpy as np
from numba import from_dtype, types

from torchbsvd.engines.factor.cpu.cache import c_function
from torchbsvd.engines.factor.cpu.functions import on_vectors
from torchbsvd.engines.factor.cpu.instructions import Value, where
from torchbsvd.engines.factor.cpu.intrinsics import Pointer, call, pointers, traced
from torchbsvd.engines.factor.cpu.product import multiply
from torchbsvd.engines.factor.cpu.scratch import add_covariates
from torchbsvd.engines.factor.cpu.tables import HALF, SIDE, STRIDE, STRIP
from torchbsvd.engines.factor.cpu.threads import Crew
from torchbsvd.engines.factor.cpu.vectors import (
    add_to,
    lanes_of,
    load,
    load_some,
    prefetch,
    read,
    splat,
    store,
    store_some,
)
from torchbsvd.numerics.elementwise import Formula

mean: Any = None  # it stands for a family's formula, as `compiled_mean` makes it


class Block(NamedTuple):
    function: int  # the address of `of_strip`
    halves: int
    datasets: int
    draws: int
    rows: int
    padded_rows: int
    columns: int
    depth: int  # the number of rows of a side
    lefts: Any  # [halves, D, draws, depth, padded_rows]
    right: Any  # [D, draws, depth, right_stride], from the first column
    mirror_right: Any
    right_stride: int
    covariate_count: int
    covariates: Any  # [halves, D, covariates, rows, columns]
    slopes: Any  # [D, draws, covariates]
    terms: int  # of a mean
    first: Any  # [D, draws, terms, rows, columns], with these strides: what the formula is given
    first_strides: Any
    second: Any
    second_strides: Any
    out: Any  # [D, rows, columns]


def scratch_size(count: int) -> int:
    return SIDE * STRIDE + 2 * HALF + STRIP + count * STRIDE * 2


def of_strip(
    sums: Pointer, strip: Pointer, height: int, width: int, first: Pointer, first_by_row: int,
    first_by_column: int, second: Pointer, second_by_row: int, second_by_column: int,
) -> None:  # fmt: skip
    for row in range(height):
        ones, others = first + row * first_by_row, second + row * second_by_row
        for k in range(0, width, lanes_of(strip)):
            one = load_some(ones + k, width - k) if first_by_column else splat(ones, ones[0])
            other = load_some(others + k, width - k) if second_by_column else splat(ones, others[0])
            add_to(sums + (row * STRIDE + k), mean(strip + (row * STRIDE + k), one, other))


@functools.cache
def compiled_mean(formula: Formula, halves: int, dtype: np.dtype) -> Any:
    """That of a pair is given rho, and the mirror's value or NaN."""

    def of_vector(etas: Value, first: Value, second: Value) -> Any:
        if halves == 1:
            return on_vectors(formula)(read(etas), first, second)
        known = second.compare("==", second)
        returned = where(known, second, 0), where(known, first.like(1), 0)
        return on_vectors(formula)(read(etas), read(etas + HALF), first, *returned)

    reals, whole = types.CPointer(from_dtype(dtype)), types.int64
    signature = types.void(reals, reals, whole, whole, *(reals, whole, whole) * 2)
    return c_function(of_strip, signature, (formula,), mean=traced(of_vector))


class Scratch(NamedTuple):
    numbers: Any


def sum_of_means(block: Block, scratch: Scratch, crew: Crew) -> None:
    """The crew's chains stand for its tiles."""
    block, sums = pointers(block), pointers(scratch).numbers
    strip = sums + SIDE * STRIDE
    zeros = strip + 2 * HALF
    panels = zeros + STRIP
    lanes = lanes_of(sums)
    down, across = (block.rows + SIDE - 1) // SIDE, (block.columns + SIDE - 1) // SIDE
    size = block.rows * block.columns
    for task in range(crew.first, crew.last):
        dataset, place = divmod(task, down * across)
        top, left = place % down * SIDE, place // down * SIDE
        height, width = min(SIDE, block.rows - top), min(SIDE, block.columns - left)
        for k in range(0, height * STRIDE, lanes):
            store(sums + k, splat(sums))
        for draw in range(block.draws):
            number = dataset * block.draws + draw
            for row in range(block.halves * block.depth):
                right = block.mirror_right if row >= block.depth else block.right
                line = right + (
                    (number * block.depth + row % block.depth) * block.right_stride + left
                )
                for k in range(0, width, lanes):
                    prefetch(line + (block.depth * block.right_stride + k))
                    store(panels + (row * STRIDE + k), load_some(line + k, width - k))
            for start in range(top, top + height, STRIP):
                count = min(STRIP, top + height - start)
                for half in range(block.halves):
                    first = (half * block.datasets * block.draws + number) * block.depth
                    rows = block.lefts + (first * block.padded_rows + start), 1, block.padded_rows
                    columns = panels + half * block.depth * STRIDE, STRIDE
                    shape = count, block.depth, width
                    multiply((strip + half * HALF, STRIDE), rows, columns, shape, zeros, top < 0)
                each = block.covariate_count
                corner = block.covariates + (dataset * each * size + start * block.columns + left)
                covariates = corner, block.datasets * each * size, size, block.columns
                slopes = block.slopes + number * each
                add_covariates(strip, (block.halves, count, width), covariates, each, slopes)
                for term in range(block.terms):
                    a, b = block.first_strides, block.second_strides
                    one = dataset * a[0] + draw * a[1] + term * a[2] + start * a[3] + left * a[4]
                    other = dataset * b[0] + draw * b[1] + term * b[2] + start * b[3] + left * b[4]
                    call(
                        block.function, sums + (start - top) * STRIDE, strip, count, width,
                        block.first + one, a[3], a[4], block.second + other, b[3], b[4],
                    )  # fmt: skip
        for row in range(height):
            line = block.out + (dataset * size + (top + row) * block.columns + left)
            for k in range(0, width, lanes):
                store_some(line + k, width - k, load(sums + (row * STRIDE + k)))
