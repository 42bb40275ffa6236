"""What follows from the size of a table: the slots, the length of a run, and its memory."""

from dataclasses import replace

import torch

from torchbsvd.engines.sampling import budgets
from torchbsvd.engines.sampling.base import Footprint
from torchbsvd.engines.sampling.length import Enough, Length
from torchbsvd.engines.specify.options import Options
from torchbsvd.engines.specify.problem import Problem

GROUPS = 12
_CHAINS = 4
_BUDGET = 6 * 10**8  # the latent values that a default run may draw
_COST_OF_ANY_SCAN = 40_000


def completed(problem: Problem, options: Options) -> Problem:
    width = problem.data.shape[2]
    slots = min(options.slots or min(64, 16 + width // 8), problem.max_rank)
    if problem.ranks is not None:
        slots = int(problem.ranks.max())
    settings = {"most_slots": max(1, slots), "may_narrow": options.dtype is None}
    return replace(problem, factor=replace(problem.factor, **settings))  # type: ignore[arg-type]


def working_dtype(problem: Problem) -> torch.dtype:
    """Latent values are of the size of 1, whatever the data."""
    return torch.float32 if problem.factor.may_narrow else problem.dtype


def row_blocks(rows: int, numbers_a_row: int, device: torch.device) -> list[slice]:
    step = budgets.block_rows(numbers_a_row // 2 + 1, device)
    return [slice(start, start + step) for start in range(0, rows, step)]


def _affordable_scans(problem: Problem, chains: int) -> int:
    return _BUDGET // (chains * (problem.data.cell_count + _COST_OF_ANY_SCAN))


def run_length(problem: Problem, chains: int | None) -> Length:
    scans = _affordable_scans(problem, _CHAINS)
    return Length(_CHAINS, min(400, max(200, scans // 3)), min(400, max(100, scans // 3)))


def enough(problem: Problem, chains: int | None, draws: int) -> Enough:
    for_all = _affordable_scans(problem, problem.data.datasets * (chains or _CHAINS)) // 4
    return Enough(draws, max(4 * draws, for_all), checks_predictions=True, draws_for_all=for_all)


def footprint(problem: Problem, chains: int) -> Footprint:
    _, m, width = problem.data.shape
    slots, size = problem.factor.most_slots or 1, working_dtype(problem).itemsize
    snapshot = m * slots * size + 8 * (slots + 4) * (width + 2 * GROUPS + slots + 4)
    running = chains * (2 * size * m * (width + slots) + 8 * 4 * width * (slots + 1) ** 2)
    running += 80 * m * width + 8 * 8 * width**2 * chains
    return Footprint(snapshot, running, 40 * m * width)
