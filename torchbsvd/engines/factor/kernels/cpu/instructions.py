"""torch's operations on small tensors, as instructions of which one kernel runs a whole list.

Such an operation takes nanoseconds, and calling it from Python takes microseconds.
"""

import struct
from collections.abc import Mapping, Sequence
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

AXES = 4
OPERANDS = 4  # the result, and three arguments
DTYPES = torch.float64, torch.float32, torch.bool
_MOST_NUMBERS = 1024  # beyond which torch's vector code is quicker


class Code(IntEnum):
    """What becomes of the arguments a, b and c, and of a number k."""

    SCALE_AND_ADD = 0  # a + k b c
    DIVIDE = 1  # a / b
    WHERE = 2  # b if a, else c
    EXP = 3
    SQRT = 4
    COSH = 5
    TANH = 6
    SIGN = 7


class Instruction(NamedTuple):
    """The operands broadcast. Along an axis that the result lacks, it is also the argument a."""

    code: Code
    operands: tuple[Tensor | float, ...]
    k: float = 1.0


_OF_ONE = {code.name.lower(): code for code in Code if code >= Code.EXP}
_COPIES = {"copy": 1, "_to_copy": 0, "clone": 0}  # and the place of the source
_FILLS = {"new_zeros": 0.0, "zeros_like": 0.0, "new_ones": 1.0, "ones_like": 1.0}


def _product(result: Tensor, one: Any, other: Any = 1.0) -> Instruction:
    return Instruction(Code.SCALE_AND_ADD, (result, 0.0, one, other))


def translate(
    name: str, arguments: Sequence[Any], options: Mapping[str, Any], result: Any
) -> list[Instruction] | None:
    """Of the ATen operation with this name, which has given that result. None if there are none."""
    name = name.removesuffix("_")
    found = _instructions(name, arguments, options, result) if isinstance(result, Tensor) else None
    tensors = [x for each in found or () for x in each.operands if isinstance(x, Tensor)]
    fit = all(x.dtype in DTYPES and x.ndim <= AXES and x.numel() <= _MOST_NUMBERS for x in tensors)
    return found if fit and result.dtype != torch.bool else None


def _instructions(
    name: str, arguments: Sequence[Any], options: Mapping[str, Any], result: Tensor
) -> list[Instruction] | None:
    k = options.get("alpha", options.get("value", 1))
    call: Any = name, *arguments
    match call:
        case "add" | "sub", a, b:
            return [
                Instruction(Code.SCALE_AND_ADD, (result, a, b, 1.0), k if name == "add" else -k)
            ]
        case "rsub", b, a:
            return [Instruction(Code.SCALE_AND_ADD, (result, a, b, 1.0), -k)]
        case "addcmul", a, b, c:
            return [Instruction(Code.SCALE_AND_ADD, (result, a, b, c), k)]
        case "mul", b, c:
            return [_product(result, b, c)]
        case "neg", b:
            return [_product(result, b, -1.0)]
        case "pow", Tensor() as b, int(2):
            return [_product(result, b, b)]
        case "div", a, b if not options:
            return [Instruction(Code.DIVIDE, (result, a, b, 0.0))]
        case "where", a, b, c:
            return [Instruction(Code.WHERE, (result, a, b, c))]
        case "new_full", _, _, number:
            return [_product(result, number)]
        case "cat", parts, int(axis):
            places = result.split([part.shape[axis] for part in parts], axis)
            return list(map(_product, places, parts))
        case "sum", b, [_, *_] as axes, *keeps_them:
            total = _with_axes(result, b, axes) if not any(keeps_them) else result
            return [_product(total, 0.0), Instruction(Code.SCALE_AND_ADD, (total, total, b, 1.0))]
        case "prod", b, int(axis), *keeps_it:
            total = _with_axes(result, b, [axis]) if not any(keeps_it) else result
            return [_product(total, 1.0), _product(total, total, b)]
    if name in _OF_ONE:
        return [Instruction(_OF_ONE[name], (result, arguments[0], 0.0, 0.0))]
    if name in _COPIES:
        return [_product(result, arguments[_COPIES[name]])]
    return [_product(result, _FILLS[name])] if name in _FILLS else None


def _with_axes(result: Tensor, source: Tensor, axes: Sequence[int]) -> Tensor:
    for axis in sorted(axis % source.ndim for axis in axes):
        result = result.unsqueeze(axis)
    return result


def encode(instructions: Sequence[Instruction]) -> tuple[Tensor, list[Tensor]]:
    """A row of words for each, and the tensors whose addresses they hold.

    A row has the code, k and the shape, and of each operand the address, dtype and strides.
    """
    rows = []
    held = []
    for code, operands, k in instructions:
        tensors = [
            x if isinstance(x, Tensor) else torch.tensor(x, dtype=torch.float64, device="cpu")
            for x in operands
        ]
        shape = np.broadcast_shapes((1,) * AXES, *(x.shape for x in tensors))
        row = [code, *struct.unpack("q", struct.pack("d", k)), *shape]
        for x in tensors:
            row += [x.data_ptr(), DTYPES.index(x.dtype), *x.expand(shape).stride()]
        rows.append(row)
        held += tensors
    return torch.tensor(rows, device="cpu"), held
