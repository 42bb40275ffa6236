"""What the launcher and the compiled code agree on."""

from typing import Any, NamedTuple

ENTRY = "torchbsvd_kernel"

# The places of the first words of a launch. The arguments follow them.
(
    TASKS_SO_FAR,
    THREADS_SO_FAR,
    FAILED,
    TASKS,
    GRAIN,  # the tasks that a thread takes at once
    SCRATCH,
    SCRATCH_SIZE,  # of one thread
    PERIOD,  # the tasks of one chain, or 0 if no task waits for another
    AFTER,  # [PERIOD, 2]: the earlier tasks that each waits for, or -1
    DONE,  # [TASKS]: the last round in which each was done
    ROUND,  # how often this launch has been made
    YIELD,  # a C function that lets another thread run
    LENGTH,
) = range(13)


class Constant(NamedTuple):
    """An argument that a kernel is compiled for: a whole number, or a formula."""

    value: Any


class Group(NamedTuple):
    """The kinds of the items of a tuple, and their names if they have any."""

    names: tuple[str, ...]
    kinds: tuple[Any, ...]
