"""From a kernel and the kinds of its arguments to machine code that needs nothing of numba.

The code has one entry, which every thread calls with the address of the same words: a header,
and then the arguments. Each thread takes the next tasks, until none is left.
"""

import collections
import functools
import importlib
from collections.abc import Iterator
from typing import Any

import torch
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from torchbsvd.engines.factor.kernels.cpu import header
from torchbsvd.engines.factor.kernels.cpu.source.tracing import (
    ConstantType,
    Pointer,
    inlined,
    traced,
)
from torchbsvd.engines.factor.kernels.cpu.source.values import INT32, INT64, Value

_WORDS = types.CPointer(types.int64)
_NUMBERS = {int: types.int64, float: types.float64}


@functools.cache
def _record(names: tuple[str, ...]) -> type:
    return collections.namedtuple("Given", names)


def _numba_type(kind: Any) -> types.Type:
    """`launch.py` makes the kinds."""
    if isinstance(kind, torch.dtype):
        return types.CPointer(getattr(types, str(kind).removeprefix("torch.")))
    if isinstance(kind, header.Constant):
        return ConstantType(kind.value)
    if isinstance(kind, header.Group):
        parts = [_numba_type(part) for part in kind.kinds]
        return types.BaseTuple.from_types(parts, _record(kind.names) if kind.names else None)
    return _NUMBERS[kind]


def _read(context: Any, builder: ir.IRBuilder, kind: types.Type, words: Iterator[ir.Value]) -> Any:
    if isinstance(kind, types.BaseTuple):
        return context.make_tuple(builder, kind, [_read(context, builder, x, words) for x in kind])
    if isinstance(kind, ConstantType):
        return context.get_dummy_value()
    convert = builder.inttoptr if isinstance(kind, types.CPointer) else builder.bitcast
    return convert(next(words), context.get_value_type(kind))


def _reader(kind: types.Type) -> Any:
    """A function that reads a value of this type from some words."""

    def generate(context: Any, builder: ir.IRBuilder, _: Any, arguments: Any) -> Any:
        def words() -> Iterator[ir.Value]:
            address = Value(builder, arguments[0])
            while True:
                yield builder.load(address.code)
                address += 1

        return _read(context, builder, kind, words())

    return intrinsic(lambda _, address: (kind(_WORDS), generate))


@traced
def _take(counter: Value, count: Any) -> Value:
    amount = count.code if isinstance(count, Value) else INT64(count)
    return counter.new(counter.builder.atomic_rmw("add", counter.code, amount, "seq_cst"))


@traced
def _peek(flag: Value) -> Value:
    return flag.new(flag.builder.load_atomic(flag.code, "acquire", 8))


@traced
def _publish(flag: Value, number: Value) -> None:
    flag.builder.store_atomic(number.code, flag.code, "release", 8)


@traced
def _call(address: Value) -> None:
    kind = ir.FunctionType(INT32, []).as_pointer()
    address.builder.call(address.builder.inttoptr(address.code, kind), [])


def _worker(kernel: Any, given_type: types.Type, real: torch.dtype) -> Any:
    read_given = _reader(given_type)
    read_scratch = _reader(_numba_type(real))
    read_address = _reader(_WORDS)

    def work(words: Pointer) -> None:
        given = read_given(words + header.LENGTH)
        thread = _take(words + header.THREADS_SO_FAR, 1)
        scratch = read_scratch(words + header.SCRATCH) + thread * words[header.SCRATCH_SIZE]
        after = read_address(words + header.AFTER)
        done = read_address(words + header.DONE)
        tasks = words[header.TASKS]
        period = words[header.PERIOD]
        grain = words[header.GRAIN]
        this_round = words[header.ROUND]
        while True:
            first = _take(words + header.TASKS_SO_FAR, grain)
            if first >= tasks:
                return
            for task in range(first, min(first + grain, tasks)):
                if period:
                    place = task % period
                    for k in range(2):
                        earlier = after[2 * place + k]
                        while earlier >= 0 and _peek(done + (task - place + earlier)) < this_round:
                            _call(words[header.YIELD])
                kernel(given, task, scratch)
                if period:
                    _publish(done + task, this_round)

    return inlined(work)


def _entry(worker_name: str) -> binding.ModuleRef:
    """A C function around numba's own, which keeps its status if that is not 0."""
    module = ir.Module()
    address = INT64.as_pointer()
    worker = ir.Function(module, ir.FunctionType(INT32, [address] * 3), worker_name)
    entry = ir.Function(module, ir.FunctionType(ir.VoidType(), [address]), header.ENTRY)
    builder = ir.IRBuilder(entry.append_basic_block())
    result = cgutils.alloca_once(builder, INT64)
    exception = cgutils.alloca_once(builder, INT64)
    status = Value(builder, builder.call(worker, [result, exception, entry.args[0]]))
    with builder.if_then((status > 0).code):
        builder.store(INT64(1), (Value(builder, entry.args[0]) + header.FAILED).code)
    builder.ret_void()
    return binding.parse_assembly(str(module))


def build(
    name: str, kind: header.Group, real: torch.dtype, machine: binding.TargetMachine
) -> bytes:
    """An object file of the kernel, whose name is "module.function"."""
    module_name, function_name = name.split(".")
    kernel = getattr(importlib.import_module(f"{__package__}.{module_name}"), function_name)
    worker = _worker(kernel, _numba_type(kind), real)
    worker.compile((_WORDS,))
    module = binding.parse_assembly(worker.inspect_llvm((_WORDS,)))
    entry = _entry(worker.overloads[(_WORDS,)].fndesc.llvm_func_name)
    entry.triple = module.triple
    entry.data_layout = module.data_layout
    module.link_in(entry)
    for symbol in (*module.functions, *module.global_variables):
        if not symbol.is_declaration and symbol.name != header.ENTRY:
            symbol.linkage = binding.Linkage.internal
    tuning = binding.create_pipeline_tuning_options(speed_level=2)
    # The vectors and the blocks are explicit.
    tuning.loop_unrolling = tuning.loop_vectorization = tuning.slp_vectorization = False
    passes = binding.create_pass_builder(machine, tuning)
    passes.getModulePassManager().run(module, passes)
    needed = [x.name for x in (*module.functions, *module.global_variables) if x.is_declaration]
    if foreign := [x for x in needed if not x.startswith("llvm.")]:
        raise RuntimeError(f"the kernel {name} needs {foreign[0]}, which only numba has")
    return bytes(machine.emit_object(module))
