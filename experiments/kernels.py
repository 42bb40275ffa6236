"""The CPU's kernels: a scan of large data, and what compiling and importing take.

Each measurement has a process of its own. It needs Linux, and an idle machine.
ALS is left out unless the package `implicit` is installed.
"""

import json
import os
import subprocess
import sys
import tempfile
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from common import run_parts, show, yardstick

# Each scan is one after warm-up, with the slots that a default warm-up starts from.
DATA = {
    "wiki_vote": ("edges.csv", {}),
    "email_eu_core": ("edges.csv", {}),
    "facebook_pages": ("edges.csv.gz", {"symmetric": True}),
    "slashdot": ("edges.csv.gz", {}),
    "dblp": ("edges.csv.gz", {"symmetric": True}),
    "insteval": ("ratings.csv.gz", {}),
    "pbmc": ("counts.npz", {"family": "negative_binomial"}),
}
SECONDS_A_ROW, FEWEST_TURNS, MOST_TURNS = 20, 3, 15
# It reads a number of threads, makes a scan, and prints what that took.
WORKER = """
import json, re, sys, time, warnings
import torch, torchbsvd
warnings.simplefilter("ignore")
torch.set_num_threads(1)
make = torchbsvd.Sampler  # the package loads lazily
start = time.perf_counter()
sampler = make(sys.argv[1], seed=0, warmup=0, factor_draws=4, **json.loads(sys.argv[2]))
while True:
    draw = sampler.step()
    # The peak that `resource` gives would start from that of the parent.
    peak = 1024e-6 * int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
    facts = time.perf_counter() - start, peak, len(draw["rank"]), int(draw["slots"].max())
    print(json.dumps(facts), flush=True)
    if not (line := sys.stdin.readline()):
        break
    torch.set_num_threads(int(line))
    start = time.perf_counter()
"""
IMPORTING = """
import time, torch
start = time.perf_counter()
from torchbsvd import fit
print(time.perf_counter() - start)
"""
Scan = Callable[[int | None], list[float]]


@contextmanager
def worker(name: str, arguments: Namespace, backend: str, **variables: str) -> Iterator[Scan]:
    """Without a number of threads, it reads the first scan."""
    file, options = DATA[name]
    given = [arguments.data / name / file, json.dumps(options | {"backend": backend})]
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    command = [sys.executable, "-c", WORKER, *given]
    with subprocess.Popen(command, env=os.environ | variables, **pipes) as process:

        def scan(threads: int | None) -> list[float]:
            if threads:
                print(threads, file=process.stdin, flush=True)
            return json.loads(process.stdout.readline())

        yield scan


def side_by_side(name: str, arguments: Namespace) -> dict[str, Any]:
    """The back ends take turns, so that a ratio is of two scans made within moments."""
    # So that the compiler's memory is no part of the figures.
    with worker(name, arguments, "numba") as compiling:
        compiling(None)
    with worker(name, arguments, "torch") as plain, worker(name, arguments, "numba") as fast:
        plain(None), fast(None)
        turns = []
        while len(turns) < (1 if arguments.quick else MOST_TURNS):
            turns.append([plain(1), fast(1), fast(2)])
            times = np.array(turns)[..., 0]
            if len(turns) >= FEWEST_TURNS and times.sum() > SECONDS_A_ROW:
                break
    _, peak, chains, slots = turns[-1][2]
    row = {"data": name, "chains": chains, "slots": slots, "turns": len(turns)}
    row["yardsticks"] = np.median(times[:, 1]) / yardstick(arguments.quick)
    row["times as fast as torch"] = np.median(times[:, 0] / times[:, 1])
    row["gain from two threads"] = np.median(times[:, 1] / times[:, 2])
    return row | {"peak MB": peak}


def names(arguments: Namespace) -> list[str]:
    return ["insteval"] if arguments.quick else list(DATA)


def scans(arguments: Namespace) -> None:
    show("A scan on one thread", [side_by_side(x, arguments) for x in names(arguments)])


def compiling(arguments: Namespace) -> None:
    rows = []
    for name in (
        ["insteval"] if arguments.quick else ["email_eu_core", "facebook_pages", "insteval"]
    ):
        with tempfile.TemporaryDirectory() as folder:
            row: dict[str, Any] = {"data": name}
            for cache in ("an empty cache", "a warm one"):
                with worker(name, arguments, "numba", NUMBA_CACHE_DIR=folder) as scan:
                    row[cache] = scan(None)[0]
        rows.append(row)
    show("Seconds to the end of the first scan", rows)


def importing(arguments: Namespace) -> None:
    command = [sys.executable, "-c", IMPORTING]
    seconds = [float(subprocess.check_output(command)) for _ in range(1 if arguments.quick else 5)]
    show("Importing `fit`", [{"seconds after torch": np.median(seconds)}])


if __name__ == "__main__":
    on_real_data = {x.__name__: x for x in (scans, compiling)}
    run_parts(__doc__, {"importing": importing}, on_real_data)
