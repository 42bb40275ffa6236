"""Run a list of the instructions that `instructions.py` encodes. All arithmetic is in float64."""

from typing import Any

from llvmlite import ir

from torchbsvd.engines.factor.kernels.cpu.instructions import AXES, OPERANDS, Code
from torchbsvd.engines.factor.kernels.cpu.source.tracing import Given, Pointer, inlined, traced
from torchbsvd.engines.factor.kernels.cpu.source.values import Value
from torchbsvd.engines.factor.kernels.cpu.source.vectors import as_doubles, exp, sqrt

_HEAD = 2 + AXES  # words before the operands, and words of each
_LENGTH = _HEAD * (1 + OPERANDS)


def _pointing_at(scalar: ir.Type) -> Any:
    def at(address: Value) -> Value:
        return address.new(address.builder.inttoptr(address.code, scalar.as_pointer()))

    return traced(at)


_doubles, _singles, _flags = map(_pointing_at, (ir.DoubleType(), ir.FloatType(), ir.IntType(8)))


@inlined
def _start(operand: Pointer, first: int, second: int, third: int) -> Any:
    """The address, the dtype, the place of a row's first number, and the stride along the row."""
    place = first * operand[2] + second * operand[3] + third * operand[4]
    return operand[0], operand[1], place, operand[5]


@inlined
def _read(row: Any, k: int) -> Any:
    address, dtype, place, stride = row
    if dtype == 0:
        return _doubles(address)[place + k * stride]
    if dtype == 1:
        return _singles(address)[place + k * stride]
    return 1.0 if _flags(address)[place + k * stride] else 0.0


@inlined
def _apply(code: int, a: float, b: float, c: float, k: float) -> Any:
    if code == Code.SCALE_AND_ADD:
        return a + k * b * c
    if code == Code.DIVIDE:
        return a / b
    if code == Code.WHERE:
        return b if a else c
    if code == Code.SQRT:
        return sqrt(a)
    if code == Code.SIGN:
        return 1.0 if a > 0 else -1.0 if a < 0 else 0.0
    power = exp(a)
    if code == Code.EXP:
        return power
    return (power + 1 / power) / 2 if code == Code.COSH else 1 - 2 / (power * power + 1)


@inlined
def run(given: Given, task: int, scratch: Pointer) -> None:
    for number in range(given.count):
        words = given.words + number * _LENGTH
        code = words[0]
        k = as_doubles(words)[1]
        for first in range(words[2]):
            for second in range(words[3]):
                for third in range(words[4]):
                    address, dtype, place, stride = _start(words + _HEAD, first, second, third)
                    a = _start(words + 2 * _HEAD, first, second, third)
                    b = _start(words + 3 * _HEAD, first, second, third)
                    c = _start(words + 4 * _HEAD, first, second, third)
                    for last in range(words[5]):
                        result = _apply(code, _read(a, last), _read(b, last), _read(c, last), k)
                        if dtype:
                            _singles(address)[place + last * stride] = result
                        else:
                            _doubles(address)[place + last * stride] = result
