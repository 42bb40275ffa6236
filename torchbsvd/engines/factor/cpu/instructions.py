"""Numbers, vectors and pointers that write LLVM instructions when Python computes with them.

So a formula becomes straight vector code, which neither waits on numba's type inference nor
depends on what a vectoriser notices.
"""

from collections.abc import Sequence
from typing import Any

import numba
from llvmlite import binding, ir


def _has_wide_registers() -> bool:
    """numba's variables can name another processor than this one."""
    if numba.config.CPU_NAME or numba.config.CPU_FEATURES is not None:
        return "+avx512f" in (numba.config.CPU_FEATURES or "")
    return "+avx512f" in binding.get_host_cpu_features().flatten()


# LLVM takes a vector in several parts on a still narrower processor.
VECTOR_BYTES = 64 if _has_wide_registers() else 32
INT32 = ir.IntType(32)
INT64 = ir.IntType(64)
# Products and sums may fuse. Nothing is reordered, and a NaN stays a NaN.
_FUSING = ("contract",)
_ON_REALS = {"add": "fadd", "sub": "fsub", "mul": "fmul"}


def bits_of(scalar: ir.Type) -> int:
    if isinstance(scalar, ir.IntType):
        return int(scalar.width)
    return 32 if scalar == ir.FloatType() else 64


def vector_of(scalar: ir.Type) -> ir.VectorType:
    return ir.VectorType(scalar, 8 * VECTOR_BYTES // bits_of(scalar))


def _is(number: Any, constant: float) -> bool:
    return not isinstance(number, Value) and number == constant


class Value:
    """Python's own 0 and 1 are folded away, so a formula sheds the terms that a caller lacks."""

    def __init__(self, builder: ir.IRBuilder, code: ir.Value) -> None:
        self.builder = builder
        self.code = code
        self.type = code.type
        self.lanes = code.type.count if isinstance(code.type, ir.VectorType) else 0
        self.scalar = code.type.element if self.lanes else code.type
        self.is_real = not isinstance(self.scalar, ir.IntType | ir.PointerType)

    def new(self, code: ir.Value) -> "Value":
        return Value(self.builder, code)

    def shaped(self, scalar: ir.Type) -> ir.Type:
        return ir.VectorType(scalar, self.lanes) if self.lanes else scalar

    def like(self, other: Any) -> "Value":
        """A number or a value, in this one's type."""
        if not isinstance(other, Value):
            number = self.scalar(float(other) if self.is_real else int(other))
            return self.new(self.type([number] * self.lanes) if self.lanes else number)
        other = other.to(self.scalar)
        return other.repeated(self.lanes) if self.lanes and not other.lanes else other

    def to(self, scalar: ir.Type) -> "Value":
        """The same number in another type. A whole number is widened as if it had no sign."""
        if scalar == self.scalar:
            return self
        wider = bits_of(scalar) > bits_of(self.scalar)
        if isinstance(scalar, ir.IntType):
            operation = "fptosi" if self.is_real else "zext" if wider else "trunc"
        else:
            operation = "sitofp" if not self.is_real else "fpext" if wider else "fptrunc"
        return self.new(getattr(self.builder, operation)(self.code, self.shaped(scalar)))

    def viewed_as(self, scalar: ir.Type) -> "Value":
        return self.new(self.builder.bitcast(self.code, self.shaped(scalar)))

    def repeated(self, lanes: int) -> "Value":
        empty = ir.VectorType(self.type, lanes)(ir.Undefined)
        first = self.new(self.builder.insert_element(empty, self.code, INT32(0)))
        return first.shuffled(first, [0] * lanes)

    def shuffled(self, other: "Value", places: Sequence[int]) -> "Value":
        """Some lanes of this vector and the other, which are numbered in a row."""
        mask = ir.VectorType(INT32, len(places))([INT32(place) for place in places])
        return self.new(self.builder.shuffle_vector(self.code, other.code, mask))

    def call(self, name: str, result: ir.Type, *arguments: ir.Value) -> "Value":
        kind = ir.FunctionType(result, [argument.type for argument in arguments])
        module = self.builder.module
        function = module.globals.get(name) or ir.Function(module, kind, name)
        return self.new(self.builder.call(function, arguments))

    @property
    def suffix(self) -> str:
        """How LLVM's own functions name this type."""
        scalar = f"{'f' if self.is_real else 'i'}{bits_of(self.scalar)}"
        return f"v{self.lanes}{scalar}" if self.lanes else scalar

    def matched(self, other: Any) -> tuple["Value", "Value"]:
        """Both in one type: that of a vector if there is one, and otherwise that of a real."""
        if isinstance(other, Value) and (other.lanes, other.is_real) > (self.lanes, self.is_real):
            return other.like(self), other
        return self, self.like(other)

    def _apply(self, operation: str, other: Any) -> "Value":
        left, right = self.matched(other)
        if not left.is_real:
            return self.new(getattr(self.builder, operation)(left.code, right.code))
        instruction = getattr(self.builder, _ON_REALS.get(operation, operation))
        return self.new(instruction(left.code, right.code, flags=_FUSING))

    def compare(self, relation: str, other: Any) -> "Value":
        left, right = self.matched(other)
        instruction = self.builder.fcmp_ordered if left.is_real else self.builder.icmp_signed
        return self.new(instruction(relation, left.code, right.code))

    def __add__(self, other: Any) -> Any:
        if isinstance(self.type, ir.PointerType):
            offset = other.code if isinstance(other, Value) else INT64(other)
            return self.new(self.builder.gep(self.code, [offset]))
        return self if _is(other, 0) else self._apply("add", other)

    def __sub__(self, other: Any) -> Any:
        return self if _is(other, 0) else self._apply("sub", other)

    def __rsub__(self, other: float) -> Any:
        return -self if other == 0 and self.is_real else self.like(other) - self

    def __mul__(self, other: Any) -> Any:
        if _is(other, 0):
            return 0
        return self if _is(other, 1) else self._apply("mul", other)

    __radd__ = __add__
    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> Any:
        return self._apply("fdiv", other)

    def __rtruediv__(self, other: float) -> Any:
        return 0 if other == 0 else self.like(other) / self

    def __neg__(self) -> "Value":
        return self.new(self.builder.fneg(self.code))

    def __abs__(self) -> "Value":
        return self.call(f"llvm.fabs.{self.suffix}", self.type, self.code)

    def __lt__(self, other: Any) -> "Value":
        return self.compare("<", other)

    def __gt__(self, other: Any) -> "Value":
        return self.compare(">", other)

    def __and__(self, other: Any) -> "Value":
        return self._apply("and_", other)

    def __or__(self, other: Any) -> "Value":
        return self._apply("or_", other)

    def __xor__(self, other: Any) -> "Value":
        return self._apply("xor", other)

    def __lshift__(self, other: Any) -> "Value":
        return self._apply("shl", other)

    def __rshift__(self, other: Any) -> "Value":
        return self._apply("lshr", other)


def where(condition: Value, value: Value, otherwise: Any) -> Value:
    value, otherwise = value.matched(otherwise)
    return value.new(value.builder.select(condition.code, value.code, otherwise.code))
