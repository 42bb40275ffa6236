"""How numba's loops call code that is written on `Value`s."""

import operator
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from torchbsvd.engines.factor.kernels.cpu.source.pipeline import UpToInstructions
from torchbsvd.engines.factor.kernels.cpu.source.values import Value, bits_of

# For annotations, which numba does not read.
Given = Any
Pointer = Any
Vector = Any

_OPTIONS = {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def inlined(function: Callable[..., Any]) -> Any:
    """A part of a kernel. It becomes part of its caller, so that constants reach into it."""
    return numba.njit(forceinline=True, pipeline_class=UpToInstructions, _nrt=False, **_OPTIONS)(
        function
    )


class VectorType(types.Type):
    def __init__(self, code: ir.VectorType) -> None:
        self.code = code
        super().__init__(f"Vector({code})")


class ConstantType(types.Dummy):
    """A Python object, such as a formula, that traced code gets as it is."""

    def __init__(self, value: Any) -> None:
        self.value = value
        super().__init__(f"Constant({value!r})")


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: VectorType) -> None:
        super().__init__(manager, kind, kind.code)


register_model(ConstantType)(models.OpaqueModel)


def _numba_type(code: ir.Type) -> types.Type:
    if isinstance(code, ir.VectorType):
        return VectorType(code)
    if isinstance(code, ir.PointerType):
        return types.CPointer(_numba_type(code.pointee))
    return getattr(types, f"{'int' if isinstance(code, ir.IntType) else 'float'}{bits_of(code)}")


def _operand(builder: ir.IRBuilder, kind: types.Type, code: ir.Value) -> Any:
    if isinstance(kind, ConstantType):
        return kind.value
    if isinstance(kind, types.BaseTuple):
        codes = cgutils.unpack_tuple(builder, code, len(kind))
        return tuple(_operand(builder, *x) for x in zip(kind, codes, strict=True))
    return kind.literal_value if isinstance(kind, types.Literal) else Value(builder, code)


def _result_type(function: Callable[..., Any], kinds: tuple[types.Type, ...]) -> types.Type:
    """Found by a rehearsal, whose instructions are thrown away."""
    codes = [cpu_target.target_context.get_value_type(kind) for kind in kinds]
    stage = ir.Function(ir.Module(), ir.FunctionType(ir.VoidType(), codes), "rehearsal")
    builder = ir.IRBuilder(stage.append_basic_block())
    result = function(*(_operand(builder, *x) for x in zip(kinds, stage.args, strict=True)))
    if isinstance(result, tuple):
        return types.Tuple([_numba_type(each.type) for each in result])
    return types.void if result is None else _numba_type(result.type)


def traced(function: Callable[..., Any]) -> Any:
    """Let numba call a function of `Value`s, which returns one, a tuple of them, or nothing."""

    def typed(_: Any, *arguments: Any) -> Any:
        kinds = tuple(arguments)

        def generate(context: Any, builder: ir.IRBuilder, signature: Any, packed: Any) -> Any:
            codes = cgutils.unpack_tuple(builder, packed[0], len(kinds))
            result = function(*(_operand(builder, *x) for x in zip(kinds, codes, strict=True)))
            if isinstance(result, tuple):
                return context.make_tuple(builder, signature.return_type, [x.code for x in result])
            return context.get_dummy_value() if result is None else result.code

        return _result_type(function, kinds)(types.StarArgTuple.from_types(kinds)), generate

    typed.__name__ = function.__name__
    return intrinsic(prefer_literal=True)(typed)


def _operator_type(left: types.Type, right: types.Type) -> types.Type | None:
    if isinstance(left, types.CPointer):
        return left
    return next((x for x in (left, right) if isinstance(x, VectorType)), None)


def _add_operator(spelling: Callable[..., Any], meaning: Callable[..., Any]) -> None:
    """Vectors combine with vectors and numbers, and a pointer with an offset."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, codes: Any) -> Any:
        return meaning(*(Value(builder, code) for code in codes)).code

    type_callable(spelling)(lambda _: _operator_type)
    for kinds in (
        (VectorType, VectorType),
        (VectorType, types.Number),
        (types.Number, VectorType),
        (types.CPointer, types.Integer),
    ):
        lower_builtin(spelling, *kinds)(generate)


for _name in ("add", "sub", "mul", "truediv"):
    _add_operator(getattr(operator, _name), getattr(operator, _name))
    _add_operator(getattr(operator, f"i{_name}"), getattr(operator, _name))
