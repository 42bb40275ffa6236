"""The sum over draws of the means of a block of cells. A task has a tile of the block."""

from typing import Any

from torchbsvd.engines.factor.kernels.cpu.sizes import SIDE, STRIDE, STRIP
from torchbsvd.engines.factor.kernels.cpu.source.functions import on_vectors
from torchbsvd.engines.factor.kernels.cpu.source.product import multiply
from torchbsvd.engines.factor.kernels.cpu.source.tracing import (
    Given,
    Pointer,
    Vector,
    inlined,
    traced,
)
from torchbsvd.engines.factor.kernels.cpu.source.values import Value, where
from torchbsvd.engines.factor.kernels.cpu.source.vectors import (
    add_to,
    lanes_of,
    load,
    load_some,
    prefetch,
    splat,
    store,
    store_some,
)
from torchbsvd.engines.factor.kernels.pair_law import pair_mean
from torchbsvd.numerics.elementwise import Formula

_STRIPS = SIDE * STRIDE  # the scratch holds the sums, then two strips, then two panels
_PANELS = _STRIPS + 2 * STRIP * STRIDE


@traced
def _term(kernel: Formula, eta: Value, weight: Value, shift: Value) -> Any:
    return on_vectors(kernel)(eta, weight, shift)


@traced
def _of_pair(eta: Value, mirror_eta: Value, rho: Value, returned: Value) -> Any:
    known = returned.compare("==", returned)
    parts = where(known, returned, 0), where(known, eta.like(1), 0)
    return on_vectors(pair_mean)(eta, mirror_eta, rho, *parts)


@inlined
def _along(tensor: Any, cell: Any, term: int) -> Vector:
    """Of [D, draws, rows, columns, terms]."""
    dataset, draw, row, column, rest = cell
    strides = tensor.strides
    line = tensor.data + (dataset * strides[0] + draw * strides[1] + row * strides[2])
    line += term * strides[4]
    return load_some(line + column, rest) if strides[3] else splat(line, line[0])


@inlined
def _alone(given: Given, cell: Any, eta: Vector, mirror_eta: Vector) -> Vector:
    total = splat(given.out)
    for term in range(given.mean_terms):
        weight = _along(given.weights, cell, term)
        total += _term(given.kernel, eta, weight, _along(given.shifts, cell, term))
    return total


@inlined
def _paired(given: Given, cell: Any, eta: Vector, mirror_eta: Vector) -> Vector:
    return _of_pair(eta, mirror_eta, _along(given.rho, cell, 0), _along(given.returned, cell, 0))


@inlined
def _covariates(given: Given, cell: Any, half: int) -> Vector:
    dataset, draw, row, column, rest = cell
    count = given.covariate_count
    total = splat(given.out)
    for k in range(count):
        matrix = (half * given.datasets + dataset) * count + k
        line = given.covariates + ((matrix * given.rows + row) * given.columns + column)
        total += (
            load_some(line, rest) * given.coefficients[(dataset * given.draws + draw) * count + k]
        )
    return total


def _kernel(halves: int, mean: Any) -> Any:
    @inlined
    def add_draw(given: Given, scratch: Pointer, tile: Any, draw: int) -> None:
        dataset, top, height, first, width = tile
        lanes = lanes_of(scratch)
        number = dataset * given.draws + draw
        for half in range(halves):
            right = given.rights[half]
            for term in range(given.terms):
                line = right.data + (number * right.strides[0] + term * right.strides[1] + first)
                panel = scratch + (_PANELS + (half * given.terms + term) * STRIDE)
                for k in range(0, width, lanes):
                    prefetch(line + (right.strides[0] + k))
                    store(panel + k, load_some(line + k, width - k))
        for start in range(0, height, STRIP):
            count = min(STRIP, height - start)
            for half in range(halves):
                left = given.lefts[half] + (number * given.terms * given.padded_rows + top + start)
                strip = scratch + (_STRIPS + half * STRIP * STRIDE), STRIDE
                columns = scratch + (_PANELS + half * given.terms * STRIDE), STRIDE
                multiply(
                    strip, (left, 1, given.padded_rows), columns, (count, given.terms, width), False
                )
            for row in range(count):
                for k in range(0, width, lanes):
                    cell = dataset, draw, top + start + row, first + k, width - k
                    eta = load(scratch + (_STRIPS + row * STRIDE + k))
                    mirror_eta = load(
                        scratch + (_STRIPS + ((halves - 1) * STRIP + row) * STRIDE + k)
                    )
                    if given.covariate_count:
                        eta += _covariates(given, cell, 0)
                        mirror_eta += _covariates(given, cell, halves - 1)
                    add_to(
                        scratch + ((start + row) * STRIDE + k), mean(given, cell, eta, mirror_eta)
                    )

    def sum_of_means(given: Given, task: int, scratch: Pointer) -> None:
        dataset, place = divmod(task, given.each)
        across, down = divmod(place, given.down)
        top = down * SIDE
        first = across * SIDE
        height = min(SIDE, given.rows - top)
        width = min(SIDE, given.columns - first)
        lanes = lanes_of(scratch)
        for k in range(0, height * STRIDE, lanes):
            store(scratch + k, splat(scratch))
        for draw in range(given.draws):
            add_draw(given, scratch, (dataset, top, height, first, width), draw)
        for row in range(height):
            line = given.out + ((dataset * given.rows + top + row) * given.columns + first)
            for k in range(0, width, lanes):
                store_some(line + k, width - k, load(scratch + (row * STRIDE + k)))

    return inlined(sum_of_means)


alone = _kernel(1, _alone)
paired = _kernel(2, _paired)
