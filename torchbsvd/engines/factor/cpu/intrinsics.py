"""How numba's loops call code that is written on `Value`s, through its API for extensions."""

import operator
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from torchbsvd.engines.factor.cpu.instructions import INT32, INT64, Value, bits_of

# For annotations, which numba does not read.
Pointer = Any
Vector = Any

# A part of a kernel. Division by zero gives what it gives in NumPy.
kernel = numba.njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)
# The same, for one that is so small that a call would cost more than its work.
inlined = numba.njit(
    error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True, forceinline=True
)


class VectorType(types.Type):
    def __init__(self, code: ir.VectorType) -> None:
        self.code = code
        super().__init__(f"Vector({code})")


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: VectorType) -> None:
        super().__init__(manager, kind, kind.code)


def _numba_type(code: ir.Type) -> types.Type:
    if isinstance(code, ir.VectorType):
        return VectorType(code)
    if isinstance(code, ir.PointerType):
        return types.CPointer(_numba_type(code.pointee))
    return getattr(types, f"{'int' if isinstance(code, ir.IntType) else 'float'}{bits_of(code)}")


def _llvm_type(kind: types.Type) -> ir.Type:
    if isinstance(kind, VectorType):
        return kind.code
    if isinstance(kind, types.CPointer):
        return _llvm_type(kind.dtype).as_pointer()
    if isinstance(kind, types.Float):
        return ir.FloatType() if kind.bitwidth == 32 else ir.DoubleType()
    return ir.IntType(getattr(kind, "bitwidth", 1))


def _operands(builder: ir.IRBuilder, kinds: Any, codes: Any) -> list[Any]:
    """A whole number that is spelled out stays Python's."""
    return [
        kind.literal_value if isinstance(kind, types.IntegerLiteral) else Value(builder, code)
        for kind, code in zip(kinds, codes, strict=True)
    ]


def _result_type(function: Callable[..., Any], kinds: tuple[types.Type, ...]) -> types.Type:
    """Found by a dry run, whose instructions are thrown away."""
    signature = ir.FunctionType(ir.VoidType(), list(map(_llvm_type, kinds)))
    dry = ir.Function(ir.Module(), signature, "dry_run")
    result = function(*_operands(ir.IRBuilder(dry.append_basic_block()), kinds, dry.args))
    if isinstance(result, tuple):
        return types.Tuple([_numba_type(each.type) for each in result])
    return types.void if result is None else _numba_type(result.type)


def traced(function: Callable[..., Any]) -> Any:
    """Let numba call a function of `Value`s, which returns one, a tuple of them, or nothing."""

    def typed(_: Any, *kinds: Any) -> Any:
        def generate(context: Any, builder: ir.IRBuilder, signature: Any, packed: Any) -> Any:
            codes = [builder.extract_value(packed[0], k) for k in range(len(kinds))]
            result = function(*_operands(builder, kinds, codes))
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


def with_pointers(kind: types.Type) -> types.Type:
    if isinstance(kind, types.BaseNamedTuple):
        return types.BaseTuple.from_types(list(map(with_pointers, kind)), kind.instance_class)
    return types.CPointer(kind.dtype) if isinstance(kind, types.Array) else kind


@intrinsic
def pointers(_: Any, table: Any) -> Any:
    """The same named tuple, with a pointer for each array. Those need no counts of references."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, codes: Any) -> Any:
        items = [builder.extract_value(codes[0], k) for k in range(len(table))]
        items = [
            context.make_array(kind)(context, builder, x).data
            if isinstance(kind, types.Array)
            else x
            for kind, x in zip(table, items, strict=True)
        ]
        return context.make_tuple(builder, signature.return_type, items)

    return with_pointers(table)(table), generate


@traced
def call(address: Value, *arguments: Any) -> None:
    """A C function, by its address."""
    codes = [x.code if isinstance(x, Value) else INT64(x) for x in arguments]
    kind = ir.FunctionType(ir.VoidType(), [x.type for x in codes]).as_pointer()
    address.builder.call(address.builder.inttoptr(address.code, kind), codes)


@intrinsic
def call_with_tuple(_: Any, address: Any, arguments: Any) -> Any:
    """A C function that takes a pointer to this tuple."""

    def generate(context: Any, builder: ir.IRBuilder, _: Any, codes: Any) -> Any:
        with builder.goto_entry_block():
            place = builder.alloca(context.get_data_type(arguments))
        context.pack_value(builder, arguments, codes[1], place)
        kind = ir.FunctionType(ir.VoidType(), [place.type]).as_pointer()
        builder.call(builder.inttoptr(codes[0], kind), [place])
        return context.get_dummy_value()

    return types.void(address, arguments), generate


@intrinsic
def tuple_at(_: Any, pointer: Any) -> Any:
    """What such a function was given."""

    def generate(context: Any, builder: ir.IRBuilder, _: Any, codes: Any) -> Any:
        return context.unpack_value(builder, pointer.dtype, codes[0])

    return pointer.dtype(pointer), generate


@traced
def atomic_add(counter: Value, amount: int) -> Value:
    """Returns what it held before."""
    return counter.new(counter.builder.atomic_rmw("add", counter.code, INT64(amount), "acq_rel"))


@traced
def atomic_load(counter: Value) -> Value:
    return counter.new(counter.builder.load_atomic(counter.code, "acquire", 8))


@traced
def as_words(pointer: Value) -> Value:
    return pointer.new(pointer.builder.bitcast(pointer.code, ir.PointerType(INT32)))
