"""Vectors to and from memory, their transposes and their sums. Nothing here checks a bound."""

from collections.abc import Sequence
from typing import Any

from llvmlite import ir

from torchbsvd.engines.factor.cpu import functions
from torchbsvd.engines.factor.cpu.instructions import (
    INT32,
    INT64,
    Value,
    bits_of,
    vector_of,
    where,
)
from torchbsvd.engines.factor.cpu.intrinsics import traced


def _cast(pointer: Value, kind: ir.Type) -> ir.Value:
    return pointer.builder.bitcast(pointer.code, kind.as_pointer())


def _alignment(pointer: Value) -> int:
    return bits_of(pointer.type.pointee) // 8


def read(pointer: Value) -> Value:
    kind = vector_of(pointer.type.pointee)
    return pointer.new(pointer.builder.load(_cast(pointer, kind), align=_alignment(pointer)))


def write(pointer: Value, vector: Value) -> None:
    pointer.builder.store(vector.code, _cast(pointer, vector.type), align=_alignment(pointer))


def filled(pointer: Value, number: Any = 0) -> Value:
    """A vector of the pointer's type, with this number in every lane."""
    return pointer.new(vector_of(pointer.type.pointee)(None)).like(number)


def lane_numbers(vector: Value) -> Value:
    return vector.new(ir.VectorType(INT32, vector.lanes)([INT32(k) for k in range(vector.lanes)]))


def first_lanes(vector: Value, count: Any) -> Value:
    return lane_numbers(vector) < count


def read_some(pointer: Value, count: Any) -> Value:
    """Zeros follow the first `count` lanes. It touches no memory there, nor does `write_some`."""
    rest = filled(pointer)
    address = _cast(pointer, rest.type)
    operands = address, INT32(_alignment(pointer)), first_lanes(rest, count).code, rest.code
    return rest.call(f"llvm.masked.load.{rest.suffix}.p0", rest.type, *operands)


def write_some(pointer: Value, count: Any, vector: Value) -> None:
    address = _cast(pointer, vector.type)
    operands = vector.code, address, INT32(_alignment(pointer)), first_lanes(vector, count).code
    vector.call(f"llvm.masked.store.{vector.suffix}.p0", ir.VoidType(), *operands)


def _evens_and_odds(vectors: Sequence[Value]) -> tuple[list[Value], list[Value]]:
    pairs = list(zip(vectors[::2], vectors[1::2], strict=True))
    end = 2 * vectors[0].lanes
    evens = [one.shuffled(other, range(0, end, 2)) for one, other in pairs]
    odds = [one.shuffled(other, range(1, end, 2)) for one, other in pairs]
    return evens, odds


def _first_lane(vector: Value) -> Value:
    return vector.new(vector.builder.extract_element(vector.code, INT32(0)))


def _lanes(pointer: Value) -> int:
    return int(vector_of(pointer.type.pointee).count)


load = traced(read)
store = traced(write)
load_some = traced(read_some)
store_some = traced(write_some)
splat = traced(filled)
at_least = traced(functions.at_least)
sqrt = traced(functions.sqrt)
exp = traced(functions.exp)


@traced
def lanes_of(pointer: Value) -> Value:
    return pointer.new(INT64(_lanes(pointer)))


@traced
def add_to(pointer: Value, vector: Value) -> None:
    write(pointer, read(pointer) + vector)


@traced
def total(vector: Value) -> Value:
    """The sum of the lanes, in float64."""
    vector = vector.to(ir.DoubleType())
    while vector.lanes > 1:
        half = vector.lanes // 2
        lower = vector.shuffled(vector, range(half))
        vector = lower + vector.shuffled(vector, range(half, 2 * half))
    return _first_lane(vector)


@traced
def totals(vectors: Value) -> Value:
    """Lane k is the sum of the k-th of the vectors that lie in a row here."""
    lanes = _lanes(vectors)
    parts = [read(vectors + k * lanes) for k in range(lanes)]
    while len(parts) > 1:
        parts = [even + odd for even, odd in zip(*_evens_and_odds(parts), strict=True)]
    return parts[0]


@traced
def transpose(
    target: Value, target_stride: Any, source: Value, stride: Any, factors: Value
) -> None:
    """A square with as many rows as a vector has lanes, each of them times the factors first."""
    rows = [read(source + k * stride) * factors for k in range(_lanes(source))]
    for _ in range(len(rows).bit_length() - 1):
        evens, odds = _evens_and_odds(rows)
        rows = evens + odds
    for k, column in enumerate(rows):
        write(target + k * target_stride, column)


@traced
def with_first(vector: Value, place: Any, number: Any) -> Value:
    """A vector from this place of a node's rows, with the number in the place of the first row."""
    return where((lane_numbers(vector) + place) < 1, vector.like(number), vector)


@traced
def has_bit(words: Value, bit: Value, like: Value) -> Value:
    """1 or 0, for as many words as a vector `like` this has lanes."""
    kind = ir.VectorType(INT32, like.lanes)
    found = words.new(words.builder.load(_cast(words, kind), align=4))
    return where((found & bit).compare("!=", 0), like.like(1), 0)


def _prefetch(pointer: Value, nearness: int) -> None:
    for_reading = INT32(0)
    of_data = INT32(1)
    address = _cast(pointer, ir.IntType(8))
    pointer.call("llvm.prefetch.p0", ir.VoidType(), address, for_reading, INT32(nearness), of_data)


@traced
def prefetch(pointer: Value) -> None:
    """Into the second cache."""
    _prefetch(pointer, 2)


@traced
def prefetch_near(pointer: Value) -> None:
    """Into the first."""
    _prefetch(pointer, 3)
