"""Threads whose number changes no result.

torch cuts its sums by the number of threads, which changes their rounding. So while kernels run,
torch is held to one thread, and they take as many as it had.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import torch

_held = threading.local()
_has_computed = threading.Event()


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


def note_computing() -> None:
    """From now on torch may have a pool of threads."""
    if not _has_computed.is_set():
        _has_computed.set()


def _after_fork() -> None:
    """A child has its parent's pool without the threads, and would wait for them for ever."""
    if _has_computed.is_set():
        torch.set_num_threads(1)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
