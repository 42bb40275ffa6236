"""Chains go to threads. Where they are too few, a *crew* of threads shares the tasks of each.

All of a crew run the same function, and `wait` for each other between its phases. Tasks are cut by
the size of the data alone and are added up in their order, so no result depends on the threads.
"""

import ctypes
import functools
import os
import threading
from collections.abc import Callable
from concurrent import futures
from typing import Any, NamedTuple

import numpy as np

from torchbsvd.engines.factor.cpu.intrinsics import atomic_add, atomic_load, call, inlined, kernel
from torchbsvd.numerics.threads import thread_count

# In the cost of a zero in one gradient: what repays waking a thread, and waiting at barriers.
_LEAST_WORK_A_THREAD = 100_000
_LEAST_WORK_A_MEMBER = 200_000
_ARRIVALS, _ABANDONED = 0, 1
# A thread that has waited for about a task gives way, since there may be more threads than cores.
_SPINS = 60_000
_MICROSECONDS = 20
_local = threading.local()


class Crew(NamedTuple):
    """As one of its members knows it."""

    number: int
    member: int
    size: int
    first: int  # of its chains
    last: int  # one behind them
    signals: Any  # int64
    give_way: int  # the address of a C function


@kernel
def wait(crew: Crew) -> None:
    """Until all have come here."""
    if crew.size == 1:
        return
    goal = (atomic_add(crew.signals + _ARRIVALS, 1) // crew.size + 1) * crew.size
    spins = 0
    while atomic_load(crew.signals + _ARRIVALS) < goal:
        spins += 1
        if spins > _SPINS:
            if atomic_load(crew.signals + _ABANDONED):
                return
            call(crew.give_way, _MICROSECONDS)


@inlined
def owns(crew: Crew, node: int) -> bool:
    """Only its owner adds to a node's totals."""
    return (node >> 1 & 63) * crew.size >> 6 == crew.member


@functools.cache
def _give_way() -> int:
    """A sleeper soon gets its core back, while one that yields waits for another's whole turn."""
    if os.name == "nt":
        function = ctypes.CDLL("kernel32").SwitchToThread
    else:
        function = ctypes.CDLL(None).usleep
    return ctypes.cast(function, ctypes.c_void_p).value or 0


def form_crews(batch: int, work: float, passes: int = 1, may_share: bool = True) -> list[Crew]:
    """A seat for each thread. `work` is that of one of the passes over a chain."""
    threads = max(1, min(thread_count(), int(batch * work * passes / _LEAST_WORK_A_THREAD)))
    count = min(batch, threads)
    size = max(1, min(threads // count, 64, int(may_share * work / _LEAST_WORK_A_MEMBER)))
    seats = []
    for k in range(count):
        chains = batch * k // count, batch * (k + 1) // count
        signals = np.zeros(16, np.int64)
        seats += [Crew(k, member, size, *chains, signals, _give_way()) for member in range(size)]
    return seats


def _pool(size: int) -> futures.ThreadPoolExecutor:
    """Each caller has its own, or crews could wait for each other. A forked child has lost it."""
    if getattr(_local, "made_for", None) != (os.getpid(), size):
        _local.made_for = os.getpid(), size
        _local.pool = futures.ThreadPoolExecutor(size, "torchbsvd")
    pool: futures.ThreadPoolExecutor = _local.pool
    return pool


def run(seats: list[Crew], work: Callable[[Crew], None]) -> None:
    others = []
    try:
        for seat in seats[1:]:
            others.append(_pool(thread_count()).submit(work, seat))
        work(seats[0])
        for other in others:
            other.result()
    except BaseException:
        for seat in seats:
            seat.signals[_ABANDONED] = 1
        futures.wait(others)
        raise
