"""A thread's own memory for one task of a sum, and the steps that tiles and lists share."""

from typing import Any, NamedTuple

from torchbsvd.engines.factor.cpu.intrinsics import Pointer, as_words, inlined, kernel
from torchbsvd.engines.factor.cpu.tables import (
    BLOCK,
    HALF,
    SIDE,
    SLOPES,
    STRIDE,
    Cells,
    Law,
    Room,
    Sum,
)
from torchbsvd.engines.factor.cpu.vectors import (
    add_to,
    lanes_of,
    load,
    load_some,
    splat,
    store,
    total,
)

_LINE = 2 * BLOCK
_STRIPS = 2 * HALF


class Scratch(NamedTuple):
    """An *end* is 0 for a tile's rows and 1 for its columns. In the second half they swap roles."""

    strip: Any  # [halves, HALF]
    earlier: Any  # likewise: the scores at the first of two draws
    zeros: Any  # [BLOCK] of zeros, and [BLOCK] of ones
    counts: Any  # words: the nodes at each end
    nodes: Any  # words [ends, SIDE]
    shares: Any  # [3, SIDE]: at each end, and the weights of the columns' zeros
    offsets: Any  # [draws, halves, SIDE]: of the rows
    lines: Any  # [4, BLOCK]: of listed cells
    panels: Any  # [3, halves, ends, SIDE, width]: of each draw, and of the partners
    products: Any  # [halves, ends, SIDE, width]
    transposed: Any  # [draws, halves, width, STRIDE]: the panel of the columns, weighted
    seen: Any  # words [halves, words, SIDE]
    sums: Any  # in float64


def scratch_size(width: int, words: int) -> int:
    return 2 * _STRIPS + 5 * _LINE + (16 * SIDE + 4 * STRIDE) * width + 2 * words * SIDE


@inlined
def scratch_of(room: Room, member: int, width: int) -> Scratch:
    strip = room.scratch + member * room.scratch_size
    zeros = strip + 2 * _STRIPS
    small = zeros + _LINE
    panels = zeros + 5 * _LINE
    return Scratch(
        strip,
        strip + _STRIPS,
        zeros,
        as_words(small),
        as_words(small + SIDE),
        small + 3 * SIDE,
        small + _LINE,
        small + 2 * _LINE,
        panels,
        panels + 12 * SIDE * width,
        panels + 16 * SIDE * width,
        as_words(panels + (16 * SIDE + 4 * STRIDE) * width),
        room.task_sums + member * room.task_sum_size,
    )


@inlined
def dataset_of(cells: Cells, law: Law, task: Sum) -> tuple[int, int]:
    """Its number, and the place of this chain's part in tensors [chains, D]."""
    dataset = task.batch // law.chains * cells.parts + task.part
    return dataset, task.batch % law.chains * cells.datasets + dataset


@kernel
def add_covariates(
    strip: Pointer, shape: Any, covariates: Any, count: int, slopes: Pointer
) -> None:
    """`shape` has the halves, rows and columns, and `covariates` a pointer and its strides."""
    first, by_half, by_covariate, by_row = covariates
    for half in range(shape[0]):
        for each in range(count):
            slope = slopes[each]
            for row in range(shape[1]):
                etas = strip + (half * HALF + row * STRIDE)
                line = first + (half * by_half + each * by_covariate + row * by_row)
                for k in range(0, shape[2], lanes_of(strip)):
                    add_to(etas + k, load_some(line + k, shape[2] - k) * slope)


@kernel
def add_to_slopes(
    strip: Pointer, shape: Any, covariates: Any, count: int, squared: bool, sums: Pointer
) -> None:
    first, by_half, by_covariate, by_row = covariates
    for each in range(count):
        found = splat(strip)
        for half in range(shape[0]):
            for row in range(shape[1]):
                g = strip + (half * HALF + row * STRIDE)
                line = first + (half * by_half + each * by_covariate + row * by_row)
                for k in range(0, shape[2], lanes_of(strip)):
                    x = load_some(line + k, shape[2] - k)
                    found += load(g + k) * (x * x if squared else x)
        sums[SLOPES + each] += total(found)


@kernel
def keep_or_multiply(strip: Pointer, earlier: Pointer, shape: Any, draw: int) -> None:
    """For the product of the scores at two draws."""
    for half in range(shape[0]):
        for row in range(shape[1]):
            first = half * HALF + row * STRIDE
            for k in range(first, first + shape[2], lanes_of(strip)):
                if draw:
                    store(strip + k, load(strip + k) * load(earlier + k))
                else:
                    store(earlier + k, load(strip + k))
