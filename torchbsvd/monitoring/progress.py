"""The progress bar, and a word on speed."""

import sys
import threading
import time
from typing import Any

from tqdm.auto import tqdm

from torchbsvd.runtime.job import Job, Observer
from torchbsvd.runtime.run import Run

_QUIET_SECONDS, _LONG_SECONDS = 3, 15
_advised = threading.Event()


def progress_bar(wanted: bool | None) -> Any:
    """It counts scans. By default it shows only once a run has taken some seconds."""
    delay, hidden = 0 if wanted else _QUIET_SECONDS, wanted is False
    return tqdm(total=0, desc="sampling", unit="scan", disable=hidden, delay=delay, mininterval=0.5)


def forecaster(may_go_on: bool) -> Observer:
    """Early in a long run it says how long that will take. The first scan may compile."""
    start, scans, has_spoken = 0.0, -1, False

    def observe(job: Job, run: Run) -> None:
        nonlocal start, scans, has_spoken
        scans += 1
        start = start or time.monotonic()
        if has_spoken or (spent := time.monotonic() - start) < _QUIET_SECONDS:
            return
        has_spoken = True
        minutes = spent / scans * sum(map(job.remaining, range(len(job.pieces)))) / 60
        if minutes >= 1:
            more = ", and longer if it needs more draws" * may_go_on
            limit = "time_limit= (--time-limit) sets a budget"
            tqdm.write(f"This will take about {minutes:.0f} min{more}; {limit}.", file=sys.stderr)

    return observe


def speed_advisor() -> Observer:
    """Once a run has proved to be long, it says what would make it faster, once in a process."""
    start = time.monotonic()
    scans = 0

    def observe(job: Job, run: Run) -> None:
        nonlocal scans
        scans += 1
        spent = time.monotonic() - start
        is_long = spent > _QUIET_SECONDS and spent / scans * job.scans > _LONG_SECONDS
        if is_long and not _advised.is_set() and (advice := run.engine.speed_advice()):
            _advised.set()
            tqdm.write(advice, file=sys.stderr)

    return observe
