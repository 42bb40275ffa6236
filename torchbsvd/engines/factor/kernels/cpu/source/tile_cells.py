"""What the cells of a tile can be: zeros, or values from a dense matrix; alone, or in pairs.

A kind has three steps. `of_tile` prepares, `of_row` finds the numbers that locate a row, and
`of_vector` gives the scores in eta, in the mirror's eta and in rho, and the log density.
"""

from typing import Any, NamedTuple

from llvmlite import ir

from torchbsvd.engines.factor.kernels.cpu.sizes import SIDE
from torchbsvd.engines.factor.kernels.cpu.source import laws
from torchbsvd.engines.factor.kernels.cpu.source.tracing import (
    Given,
    Pointer,
    Vector,
    inlined,
    traced,
)
from torchbsvd.engines.factor.kernels.cpu.source.values import INT32, Value, where
from torchbsvd.engines.factor.kernels.cpu.source.vectors import filled, load_some, read, splat

Row = tuple[int, ...]


class Kind(NamedTuple):
    halves: int
    of_tile: Any
    of_row: Any
    of_vector: Any


@traced
def _as_words(pointer: Value) -> Value:
    return pointer.new(pointer.builder.bitcast(pointer.code, ir.PointerType(INT32)))


@traced
def _bits_as_numbers(words: Value, bit: Value, like: Value) -> Value:
    one = filled(like, 1)
    return where((read(words, one.lanes) & bit).compare("!=", 0), one, 0)


@inlined
def _note_the_pattern(
    given: Given, scratch: Pointer, chain: int, part: int, columns: int, shares: Pointer
) -> None:
    """Weigh the columns, and note for each the rows that the pattern leaves to be seen, as bits."""
    cells = given.cells
    hand = given.hands[1]
    notes = _as_words(scratch + given.room.notes)
    patterns = cells.seen + chain // given.chains * cells.period * cells.words
    for column in range(columns):
        node = hand.nodes[part * hand.by_part + column * hand.by_place]
        if cells.weighted:
            weight = cells.weights[chain * given.shape[1] + node]
            # A score is proportional to the weight, so a product of two is so to its square.
            shares[column] *= weight * weight if given.draw_count == 2 else weight
        if cells.period:
            words = patterns + node % cells.period * cells.words
            for k in range(cells.words):
                notes[k * SIDE + column] = words[k]


@inlined
def _row_in_the_pattern(given: Given, chain: int, node: int, first_column: int) -> Row:
    """The notes of the cells and of their mirrors, and the row's bit in them."""
    cells = given.cells
    if not cells.period:
        return 0, 0, 0
    place = node % cells.period
    return (place >> 5) * SIDE, ((place >> 5) + (cells.words >> 1)) * SIDE, 1 << (place & 31)


@inlined
def _seen(given: Given, scratch: Pointer, place: int, bit: int) -> Vector:
    return _bits_as_numbers(_as_words(scratch + given.room.notes) + place, bit, scratch)


@inlined
def _zeros(
    given: Given, scratch: Pointer, row: Row, column: int, rest: int, etas: Any, rho: Vector
) -> Any:
    score, density = laws.of_zeros(etas[0])
    if given.cells.period:
        seen = _seen(given, scratch, row[0] + column, row[2])
        score *= seen
        density *= seen
    return score, score, splat(scratch), density


@inlined
def _zero_pairs(
    given: Given, scratch: Pointer, row: Row, column: int, rest: int, etas: Any, rho: Vector
) -> Any:
    if not given.cells.period:
        return laws.of_zero_pairs(etas[0], etas[1], rho, 1, 1)
    seen = _seen(given, scratch, row[0] + column, row[2])
    mirror_seen = _seen(given, scratch, row[1] + column, row[2])
    return laws.of_zero_pairs(etas[0], etas[1], rho, seen, mirror_seen)


@inlined
def _nothing(
    given: Given, scratch: Pointer, chain: int, part: int, columns: int, shares: Pointer
) -> None:
    pass


@inlined
def _offset(strides: Any, chain: int, dataset: int, row: int, column: int) -> Any:
    return chain * strides[0] + dataset * strides[1] + row * strides[2] + column * strides[3]


@inlined
def _row_in_the_matrix(given: Given, chain: int, node: int, first_column: int) -> Row:
    """Where the row begins in y and in the two things that the kernel is given, and its factor."""
    dataset = chain // given.chains
    within = chain - dataset * given.chains
    first, second = given.cells.given
    return (
        (dataset * given.shape[0] + node) * given.shape[1] + first_column,
        _offset(first.strides, within, dataset, node, first_column),
        _offset(second.strides, within, dataset, node, first_column),
        chain * given.shape[0] + node,
    )


@inlined
def _along_the_row(tensor: Any, start: int, column: int, rest: int) -> Vector:
    if tensor.strides[3]:
        return load_some(tensor.data + (start + column), rest)
    return splat(tensor.data, tensor.data[start])


@inlined
def _values(
    given: Given, scratch: Pointer, row: Row, column: int, rest: int, etas: Any, rho: Vector
) -> Any:
    cells = given.cells
    y = load_some(cells.y + (row[0] + column), rest)
    first = _along_the_row(cells.given[0], row[1], column, rest)
    second = _along_the_row(cells.given[1], row[2], column, rest)
    if cells.has_row_factors:
        first *= cells.row_factors[row[3]]
    score, density = laws.of_values(cells.kernel, etas[0], y, first, second)
    return score, score, splat(scratch), density


@inlined
def _pairs(
    given: Given, scratch: Pointer, row: Row, column: int, rest: int, etas: Any, rho: Vector
) -> Any:
    y = given.cells.y + (row[0] + column)
    mirror_y = y + given.datasets * given.shape[0] * given.shape[1]
    return laws.of_pairs(etas[0], etas[1], rho, load_some(y, rest), load_some(mirror_y, rest))


ZEROS = Kind(1, _note_the_pattern, _row_in_the_pattern, _zeros)
ZERO_PAIRS = Kind(2, _note_the_pattern, _row_in_the_pattern, _zero_pairs)
VALUES = Kind(1, _nothing, _row_in_the_matrix, _values)
PAIRS = Kind(2, _nothing, _row_in_the_matrix, _pairs)
