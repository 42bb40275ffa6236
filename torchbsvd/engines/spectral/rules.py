"""The spectral engine's defaults, and its rules about size."""

import math
from typing import Any

import torch
from torch import Tensor

from torchbsvd.engines.sampling.length import SMALL_CELLS, Enough, Length
from torchbsvd.engines.specify.problem import Problem

LIFTED_JUMPS = 2
SUPERCHAINS = 4
_LEAST_SHORT_CHAINS = 32
_SHORT_RUN_WORK = 1500  # on up to 10,000 cells, in scans of one tiny chain


def runs_short_chains(problem: Problem, chains: int | None) -> bool:
    """On one complete matrix the time goes to launching operations, so chains are nearly free."""
    alone = problem.data.datasets == 1
    return alone and chains is None and problem.paper.rank_move == "jump"


def chains_a_start(chains: int) -> int:
    """Many chains start in a few groups, each from one point, as nested R-hat needs."""
    nested = chains >= _LEAST_SHORT_CHAINS and chains % SUPERCHAINS == 0
    return chains // SUPERCHAINS if nested else 1


def affordable_scans(problem: Problem, ranks: Tensor) -> int:
    """Of short chains that have had these ranks [1, chains, draws].

    The bound is on work and not on time, so that a seed repeats a run.
    """
    work = float(scan_work(ranks.double() + 1, min(problem.interior)).mean(2).sum())
    budget = _SHORT_RUN_WORK * max(1, problem.data.cell_count / 10_000) ** 0.5
    return int(budget / (1 + work / scan_overhead(problem.data.device)))


def scan_overhead(device: torch.device) -> float:
    """What a scan costs whatever its size, in multiplications: far more on an accelerator."""
    return 2e6 if device.type == "cpu" else 2e8


def scan_work(slots: Any, n: int) -> Any:
    """What one chain of the spectral engine adds to that."""
    return n * slots * (slots + 15)


def run_length(problem: Problem, chains: int | None) -> Length:
    # The chains start near their posterior. Only components that cannot be seen are slow.
    quick = problem.prior == "detectable" or problem.ranks is not None
    if not runs_short_chains(problem, chains):
        return (
            Length(4, 150, 1000)
            if quick or problem.paper.rank_move == "series"
            else Length(4, 300, 2000)
        )
    many = 64 if problem.data.device.type == "cpu" else 512
    many //= 1 if min(problem.interior) <= 200 else 2
    if quick:
        return Length(many, 40, 200)
    # On a narrow matrix the rank mixes slowest, and a chain costs least. More chains stop
    # sooner, and so need a longer warm-up.
    return Length(2 * many, 250, 400) if min(problem.interior) <= 16 else Length(many, 100, 400)


def enough(problem: Problem, chains: int | None, draws: int) -> Enough | None:
    if runs_short_chains(problem, chains):
        return Enough(draws // 5, 4 * draws, rank_ess=400, most_scans=affordable_scans)
    return Enough(draws, 4 * draws) if math.prod(problem.data.shape) <= SMALL_CELLS else None
