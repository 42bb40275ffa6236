"""Run a kernel's tasks on the threads.

Tasks are cut by the size of the data alone, and those that add to the same numbers wait for each
other in a fixed order. So the result has the same bits on any number of threads.
"""

import array
import ctypes
import functools
import os
import struct
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbsvd.engines.factor.kernels.cpu import header
from torchbsvd.engines.factor.kernels.cpu.cache import entry_of
from torchbsvd.engines.factor.kernels.cpu.header import Constant, Group
from torchbsvd.numerics.threads import run_on_threads, thread_count

# Waking a thread costs some microseconds, which is the time of so many multiplications.
_LEAST_WORK_A_THREAD = 50_000
_entries: dict[tuple[Any, ...], int] = {}
_recording = threading.local()


class Strided(NamedTuple):
    """A tensor that need not be contiguous."""

    data: Any
    strides: tuple[int, ...]


class _Start(NamedTuple):
    tensor: Tensor


def strided(tensor: Tensor) -> Strided:
    return Strided(_Start(tensor), tensor.stride())


def by_rows(tensor: Tensor) -> Strided:
    """A tensor of which only the last axis has to be contiguous, or else expanded."""
    if tensor.stride(-1) > 1 and tensor.shape[-1] > 1:
        raise ValueError("a kernel got a tensor whose last axis is not contiguous")
    return strided(tensor)


class Tasks(NamedTuple):
    """Each chain has `each` tasks, and task number t belongs to chain t // each."""

    chains: int
    each: int
    work: int  # of them all: about their multiplications
    after: Tensor | None = None  # [each, 2]: the earlier tasks of its chain that one waits for

    def shared_out(self) -> tuple[int, bool]:
        """The threads, and whether each takes whole chains, which then stay in its cache."""
        threads = min(
            thread_count(), self.chains * self.each, 1 + self.work // _LEAST_WORK_A_THREAD
        )
        threads = max(threads, 1)
        return threads, self.chains % threads == 0 or self.chains >= 8 * threads


def _flatten(values: Iterable[Any], words: list[int], marks: list[Any]) -> None:
    """Append the words of some arguments, and what tells their kinds from others of the kernel."""
    for value in values:
        kind = type(value)
        if kind is int or kind is bool:
            words.append(value)
        elif kind is Tensor or kind is _Start:
            tensor = value if kind is Tensor else value.tensor
            if not tensor.is_cpu or (kind is Tensor and not tensor.is_contiguous()):
                raise ValueError("a kernel got a tensor that is not contiguous, or not on the CPU")
            words.append(tensor.data_ptr())
            marks.append(tensor.dtype)
        elif kind is float:
            words.extend(struct.unpack("q", struct.pack("d", value)))
            marks.append(len(words))
        elif kind is Constant:
            marks.append(value)
        else:
            _flatten(value, words, marks)


def _kind(value: Any) -> Any:
    if isinstance(value, Tensor | _Start):
        return (value.tensor if isinstance(value, _Start) else value).dtype
    if isinstance(value, Constant):
        return value
    if isinstance(value, tuple):
        return Group(getattr(value, "_fields", ()), tuple(map(_kind, value)))
    return float if isinstance(value, float) else int


def launch(name: str, tasks: Tasks, real: torch.dtype, scratch: int = 0, **given: Any) -> None:
    """`name` is "module.function" in `source/`. Each thread gets `scratch` numbers of its own."""
    bound = bind(name, tasks, real, scratch, **given)
    if (tape := getattr(_recording, "tape", None)) is not None:
        tape.append(bound)
    else:
        bound()


def bind(name: str, tasks: Tasks, real: torch.dtype, scratch: int = 0, **given: Any) -> "Bound":
    count = tasks.chains * tasks.each
    words = [0] * header.LENGTH
    marks = [name, real]
    _flatten(given.values(), words, marks)
    key = (*marks, len(words))
    if (entry := _entries.get(key)) is None:
        kind = Group(tuple(given), tuple(map(_kind, given.values())))
        entry = _entries[key] = entry_of(name, kind, real)
    threads, whole_chains = tasks.shared_out()
    words[header.TASKS] = count
    words[header.GRAIN] = max(1, tasks.each) if whole_chains else 1
    kept: list[Any] = [given]
    if scratch:
        # Whole lines of the cache, so that every vector is aligned.
        words[header.SCRATCH_SIZE] = size = -(-scratch // 32) * 32
        kept.append(torch.empty(threads * size, dtype=real, device="cpu"))
        words[header.SCRATCH] = kept[-1].data_ptr()
    if tasks.after is not None and not whole_chains:
        kept += [tasks.after, np.zeros(count, np.int64)]
        words[header.PERIOD] = tasks.each
        words[header.AFTER] = kept[-2].data_ptr()
        words[header.DONE] = kept[-1].ctypes.data
        words[header.YIELD] = _yielding()
    return Bound(name, entry, array.array("q", words), threads, kept)


class Bound(NamedTuple):
    """A launch that can be repeated. It keeps its tensors alive."""

    name: str
    entry: int
    words: array.array
    threads: int
    kept: list[Any]

    def __call__(self) -> None:
        words = self.words
        words[header.TASKS_SO_FAR] = words[header.THREADS_SO_FAR] = 0
        words[header.ROUND] += 1
        run_on_threads(self.entry, words.buffer_info()[0], self.threads)
        if words[header.FAILED]:
            raise RuntimeError(f"the kernel {self.name} failed")


@contextmanager
def recording() -> Iterator[list[Any]]:
    """It yields a list, to which each launch within is added in place of being made."""
    tape = _recording.tape = list[Any]()
    try:
        yield tape
    finally:
        _recording.tape = None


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
