"""Threads whose number changes no result.

torch cuts its sums by the number of threads, which changes their rounding. So while kernels run,
torch is held to one thread, and its idle ones work on tasks whose cut is fixed.
"""

import ctypes
import functools
import os
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import torch

_C_FUNCTION = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_held = threading.local()
_openmp_has_run = False
_openmp_is_lost = False


def thread_count() -> int:
    """What the user has allowed torch."""
    return getattr(_held, "count", None) or torch.get_num_threads()


@contextmanager
def torch_on_one_thread() -> Iterator[None]:
    count = torch.get_num_threads()
    if count == 1:
        yield
        return
    _held.count = count
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(count)
        _held.count = None


def run_on_threads(function: int, argument: int, count: int) -> None:
    """Call a C function of one address on up to `count` threads at once, and wait for all."""
    global _openmp_has_run
    if count == 1:
        _C_FUNCTION(function)(argument)
    elif (parallel := _openmp()) is not None and not _openmp_is_lost:
        _openmp_has_run = True
        parallel(function, argument, count, 0)
    else:
        # Leaving the block waits for the threads, even after Ctrl-C.
        with ThreadPoolExecutor(count - 1) as pool:
            for _ in range(count - 1):
                pool.submit(_C_FUNCTION(function), argument)
            _C_FUNCTION(function)(argument)


@functools.cache
def _openmp() -> Any:
    """The pool that torch itself uses, if it can be reached. A second one would spin against it."""
    try:
        parallel = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (AttributeError, OSError):
        return None
    parallel.argtypes = ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint
    parallel.restype = None
    return parallel


def _after_fork() -> None:
    """A child has its parent's pool without the threads, and would wait for them for ever."""
    global _openmp_is_lost
    _openmp_is_lost = True
    if _openmp_has_run:
        torch.set_num_threads(1)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
