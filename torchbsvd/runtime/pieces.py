"""How a problem is cut into pieces that fit in memory, and how their records are joined."""

import itertools
import math
import operator
from typing import Any

import torch

from torchbsvd.data.memory import available_bytes, gigabytes
from torchbsvd.engines.linear.units import Units
from torchbsvd.engines.reading.record import Record
from torchbsvd.engines.sampling import budgets
from torchbsvd.engines.specify.problem import Problem
from torchbsvd.engines.table import engine_of
from torchbsvd.numerics.trees import join, map_tensors
from torchbsvd.runtime.job import Job, recorded
from torchbsvd.runtime.recorder import plain_record
from torchbsvd.runtime.settings import Settings


def plan_pieces(problem: Problem, settings: Settings, processes: int) -> list[dict[str, int]]:
    """Which data sets and how many chains each piece has, and the process that runs it."""
    datasets = problem.fits
    together = engine_of(problem).chains_a_start(settings.chains)
    if datasets >= processes:
        edges = [datasets * k // processes for k in range(processes + 1)]
        shares = [(edges[k], edges[k + 1], settings.chains) for k in range(processes)]
    elif settings.chains >= processes:
        # Chains that start together stay in one process, so there may have to be more groups.
        sizes = range(1, min(together, settings.chains // processes) + 1)
        together = max(size for size in sizes if together % size == 0)
        groups = settings.chains // together
        counts = [together * len(range(k, groups, processes)) for k in range(processes)]
        shares = [(0, datasets, count) for count in counts]
    else:
        raise ValueError(
            f"{processes} processes need at least as many chains, or as many data sets; only the "
            "cells of the factor engine are shared within a chain, and by fit"
        )
    count = max(stop - start for start, stop, _ in shares)
    step = _datasets_that_fit(problem, settings, count, shares[0][2])
    return [
        {"start": first, "stop": min(first + step, stop), "chains": chains, "process": process}
        | {"chains_a_start": together}
        for process, (start, stop, chains) in enumerate(shares)
        for first in range(start, stop, step)
    ]


def _datasets_that_fit(problem: Problem, settings: Settings, datasets: int, chains: int) -> int:
    snapshot, running, kept = engine_of(problem).footprint(problem, chains)
    traces = 2 * settings.draws * (12 + budgets.expected_slots(problem)) * 8
    kept = datasets * (kept + chains * (snapshot * (settings.snapshots + 1) + traces))
    free = available_bytes(problem.data.device)
    fitting = int(0.9 * free - kept) // running
    if fitting < 1:
        last = ", factor_draws or the number of data sets" if datasets > 1 else " or factor_draws"
        narrower = ", or pass dtype=torch.float32" if problem.dtype.itemsize > 4 else ""
        _, m, n = problem.data.shape
        raise MemoryError(
            f"this run on {m:,} x {n:,} cells is too large: it needs about "
            f"{gigabytes(running + kept)} of memory, and {gigabytes(free)} is free on "
            f"{problem.data.device}. Lower chains (now {settings.chains}), draws (now "
            f"{settings.draws}){last}{narrower}"
        )
    # A power of two, so that small changes in free memory seldom change the pieces and the draws.
    return datasets if fitting >= datasets else 2 ** int(math.log2(fitting))


def join_pieces(job: Job) -> Record | None:
    """None if there are no draws yet. Data sets that a stopped job left far behind are left out."""
    groups: list[list[dict[str, Any]]] = []  # the records of all chains of some data sets
    start = operator.itemgetter("start")
    for _, pieces in itertools.groupby(sorted(job.pieces, key=start), start):
        group = [piece["record"] for piece in pieces if recorded(piece)]
        first = groups[0] if groups else group
        if not group or len(group) != len(first) or 2 * group[0]["count"] < first[0]["count"]:
            break
        groups.append(group)
    if not groups:
        return None
    count = min(part["count"] for group in groups for part in group)
    traces = [[part["traces"] for part in group] for group in groups]
    by_group = [join(map_tensors(each, lambda x: x[:, :, :count]), 1) for each in traces]
    join_sums = engine_of(job.problem).join_sums
    sums = [join_sums([part["sums"] for part in group]) for group in groups]
    units = [{k: x for k, x in group[0]["units"].items() if k != "transposed"} for group in groups]
    failed = torch.cat([torch.cat([part["failed"] for part in group], 1) for group in groups])
    snapshots = [[part["snapshots"] for part in group] for group in groups]
    joined = Units(groups[0][0]["units"]["transposed"], **join(units, 0))
    problem = job.problem.select(0, len(failed))
    backend = groups[0][0]["backend"]
    return Record(problem, joined, failed, join(by_group, 0), join(sums, 0), snapshots, backend)


def as_job(record: Record) -> Job:
    """A job of one piece that holds this record, and no sampler to go on with."""
    (datasets, chains), kept = record.failed.shape, plain_record(record, record.draws)
    piece = {"start": 0, "stop": datasets, "chains": chains, "process": 0, "record": kept}
    return Job(record.problem, Settings(chains, 0, record.draws, 0, 1, False), [piece])
