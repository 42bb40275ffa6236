"""Run a kernel's tasks on the threads.

Tasks are cut by the size of the data alone, and those that add to the same numbers wait for each
other in a fixed order. So the result has the same bits on any number of threads.
"""

import array
import ctypes
import functools
import os
import struct
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbsvd.engines.factor.kernels.cpu import header
from torchbsvd.engines.factor.kernels.cpu.cache import entry_of
from torchbsvd.engines.factor.kernels.cpu.header import Constant, Group
from torchbsvd.numerics.threads import run_on_threads, thread_count

# Waking a thread costs some microseconds, which is the time of so many multiplications.
_LEAST_WORK_A_THREAD = 50_000


class Strided(NamedTuple):
    """A tensor that need not be contiguous."""

    data: Any
    strides: tuple[int, ...]


class _Start(NamedTuple):
    tensor: Tensor


def strided(tensor: Tensor) -> Strided:
    return Strided(_Start(tensor), tensor.stride())


def by_rows(tensor: Tensor) -> Strided:
    """A tensor of which only the last axis has to be contiguous."""
    if tensor.stride(-1) != 1 and tensor.shape[-1] > 1:
        raise ValueError("a kernel got a tensor whose last axis is not contiguous")
    return strided(tensor)


class Tasks(NamedTuple):
    """Each chain has `each` tasks, and task number t belongs to chain t // each."""

    chains: int
    each: int
    work: int  # of them all: about their multiplications
    after: Tensor | None = None  # [each, 2]: the earlier tasks of its chain that one waits for


def flatten(value: Any, words: list[int]) -> Any:
    """Append the words of an argument, and return its kind."""
    kind = type(value)
    if kind is int or kind is bool:
        words.append(value)
        return int
    if kind is Tensor or kind is _Start:
        tensor = value if kind is Tensor else value.tensor
        if not tensor.is_cpu or (kind is Tensor and not tensor.is_contiguous()):
            raise ValueError("a kernel got a tensor that is not contiguous, or not on the CPU")
        words.append(tensor.data_ptr())
        return tensor.dtype
    if kind is float:
        words.extend(struct.unpack("q", struct.pack("d", value)))
        return float
    if kind is Constant:
        return value
    return Group(getattr(value, "_fields", ()), tuple([flatten(x, words) for x in value]))


def launch(name: str, tasks: Tasks, real: torch.dtype, scratch: int = 0, **given: Any) -> None:
    """`name` is "module.function" in `source/`. Each thread gets `scratch` numbers of its own."""
    count = tasks.chains * tasks.each
    if not count:
        return
    words = [0] * header.LENGTH
    kind = Group(tuple(given), tuple([flatten(x, words) for x in given.values()]))
    entry = entry_of(name, kind, real)
    threads = min(thread_count(), count, 1 + tasks.work // _LEAST_WORK_A_THREAD)
    # A chain that stays with one thread stays in its cache, and never waits.
    whole_chains = threads == 1 or tasks.chains % threads == 0 or tasks.chains >= 8 * threads
    words[header.TASKS] = count
    words[header.GRAIN] = tasks.each if whole_chains else 1
    if scratch:
        # Whole lines of the cache, so that every vector is aligned.
        words[header.SCRATCH_SIZE] = size = -(-scratch // 32) * 32
        memory = torch.empty(threads * size, dtype=real, device="cpu")
        words[header.SCRATCH] = memory.data_ptr()
    if tasks.after is not None and not whole_chains:
        done = torch.zeros(count, dtype=torch.int64, device="cpu")
        words[header.PERIOD] = tasks.each
        words[header.AFTER] = tasks.after.data_ptr()
        words[header.DONE] = done.data_ptr()
        words[header.YIELD] = _yielding()
    shared = array.array("q", words)
    run_on_threads(entry, shared.buffer_info()[0], threads)
    if shared[header.FAILED]:
        raise RuntimeError(f"the kernel {name} failed")


def predecessors(blocks: Tensor) -> Tensor:
    """For tasks in order [tasks, 2], each a block of rows and one of columns: `Tasks.after`."""
    after = torch.full_like(blocks, -1, dtype=torch.int64)
    for side, earlier in zip(blocks.unbind(1), after.unbind(1), strict=True):
        values, order = side.sort(stable=True)
        earlier[order[1:]] = torch.where(values[1:] == values[:-1], order[:-1], -1)
    return after


@functools.cache
def _yielding() -> int:
    """A thread that waits must give way, since there may be more threads than cores."""
    if os.name == "nt":
        function = ctypes.CDLL("kernel32").SwitchToThread
    else:
        function = ctypes.CDLL(None).sched_yield
    return ctypes.cast(function, ctypes.c_void_p).value or 0
