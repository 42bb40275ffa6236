"""Vectors to and from memory, their transposes and their sums. Nothing here checks a bound."""

from collections.abc import Sequence
from typing import Any

from llvmlite import ir

from torchbsvd.engines.factor.kernels.cpu.source import functions
from torchbsvd.engines.factor.kernels.cpu.source.tracing import traced
from torchbsvd.engines.factor.kernels.cpu.source.values import (
    INT32,
    INT64,
    Value,
    bits_of,
    vector_of,
    where,
)


def _cast(pointer: Value, kind: ir.Type) -> ir.Value:
    return pointer.builder.bitcast(pointer.code, kind.as_pointer())


def _alignment(pointer: Value) -> int:
    return bits_of(pointer.type.pointee) // 8


def read(pointer: Value, lanes: int | None = None) -> Value:
    """A whole vector, or one of so many lanes."""
    scalar = pointer.type.pointee
    kind = vector_of(scalar) if lanes is None else ir.VectorType(scalar, lanes)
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


def read_some(pointer: Value, count: Any, lanes: int | None = None) -> Value:
    """Zeros follow the first `count` lanes. It touches no memory there, nor does `write_some`."""
    rest = pointer.new(ir.VectorType(pointer.type.pointee, lanes or _lanes(pointer))(None))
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


def fields(vectors: list[Value]) -> list[Value]:
    """From k vectors that hold records of k numbers in a row, one vector for each field."""
    for _ in range(len(vectors).bit_length() - 1):
        evens, odds = _evens_and_odds(vectors)
        vectors = evens + odds
    return vectors


def _first_lane(vector: Value) -> Value:
    return vector.new(vector.builder.extract_element(vector.code, INT32(0)))


def _lanes(pointer: Value) -> int:
    return int(vector_of(pointer.type.pointee).count)


load = traced(read)
store = traced(write)
load_some = traced(read_some)
store_some = traced(write_some)
splat = traced(filled)
first_lane = traced(_first_lane)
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
def copy(target: Value, source: Value, count: int) -> None:
    write(target, read(source, count))


@traced
def keep_first(vector: Value, count: Value) -> Value:
    return where(first_lanes(vector, count), vector, 0)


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
def transpose(target: Value, target_stride: Any, source: Value, source_stride: Any) -> None:
    """A square with as many rows as a vector has lanes."""
    rows = [read(source + k * source_stride) for k in range(_lanes(source))]
    for k, column in enumerate(fields(rows)):
        write(target + k * target_stride, column)


@traced
def load_as_double(pointer: Value, count: Any) -> Value:
    """A vector of float64, whatever the pointer's type, with zeros behind `count` lanes."""
    lanes = vector_of(ir.DoubleType()).count
    return read_some(pointer, count, lanes=lanes).to(ir.DoubleType())


@traced
def as_doubles(pointer: Value) -> Value:
    return pointer.new(_cast(pointer, ir.DoubleType()))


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
