"""How a problem is run, and how it is cut into pieces that fit in memory."""

import math
import secrets
from dataclasses import dataclass

import numpy as np

from ..inputs.memory import available_bytes, gigabytes
from ..inputs.options import check_count
from ..inputs.problem import Problem

_LARGE_CELLS = 250_000
_SNAPSHOT_BYTES = 2**29
# The rank is not known before the run; estimates assume this many slots.
_TYPICAL_SLOTS = 32


@dataclass(frozen=True)
class Settings:
    chains: int
    warmup: int
    draws: int
    seed: int
    snapshots: int  # the most factor draws that a chain keeps
    compile: bool


def make_settings(
    problem: Problem,
    chains: int | None,
    warmup: int | None,
    draws: int | None,
    seed: int | None,
    factor_draws: int,
    compile: bool,
) -> Settings:
    usual_chains, usual_warmup, usual_draws = 4, 500, 1000
    if problem.needs_theta and math.prod(problem.values.shape[1:]) > _LARGE_CELLS:
        # With reciprocity a scan costs more, and spare components take longer to leave.
        usual_warmup, usual_draws = (500, 500) if problem.reciprocity else (300, 1000)
    elif not problem.needs_theta:
        # These chains start near their posterior, and a few more of them cost almost nothing.
        usual_warmup = 150
        if chains is None and len(problem.values) == 1 and problem.rank_move == "jump":
            usual_chains, usual_draws = 16, 600
    chains = check_count("chains", usual_chains if chains is None else chains, 1)
    affordable = _SNAPSHOT_BYTES // (len(problem.values) * chains * _factor_bytes(problem))
    return Settings(
        chains=chains,
        warmup=check_count("warmup", usual_warmup if warmup is None else warmup, 0),
        draws=check_count("draws", usual_draws if draws is None else draws, 1),
        seed=secrets.randbits(63) if seed is None else check_count("seed", seed, 0),
        snapshots=max(
            1, min(affordable, math.ceil(check_count("factor_draws", factor_draws, 1) / chains))
        ),
        compile=bool(compile),
    )


def stream_seed(seed: int, piece: int) -> int:
    """The seed of one piece's random stream, unrelated to any other's and to `simulate`'s."""
    return int(np.random.SeedSequence(seed, spawn_key=(piece,)).generate_state(1, np.uint64)[0])


def _slots(problem: Problem) -> int:
    return max(
        1, problem.max_rank if problem.ranks is not None else min(problem.max_rank, _TYPICAL_SLOTS)
    )


def _factor_bytes(problem: Problem) -> int:
    m, n = problem.values.shape[1:]
    length = m + n if problem.needs_theta else min(m + n, 2 * min(m, n) + 4 * _slots(problem) + 16)
    return (_slots(problem) + 1) * length * problem.dtype.itemsize


def _bytes_a_dataset(problem: Problem, settings: Settings, chains: int) -> tuple[int, int]:
    """Estimates of what is needed while a data set runs, and of what its results keep."""
    cells, item = math.prod(problem.values.shape[1:]), problem.dtype.itemsize
    factors = chains * _factor_bytes(problem)
    kept = (
        factors * (settings.snapshots + 1)
        + 2 * chains * settings.draws * (12 + _slots(problem)) * 8
    )
    if not problem.needs_theta:
        return 32 * cells + 16 * factors, kept
    copies = 2 + 3 * problem.cell_covariates.shape[1] + 12 * (problem.family == "gaussian")
    # Passes over the cells go 64 rows at a time, which saves nothing on a small matrix.
    temporaries = 12 * min(1, 64 / max(problem.values.shape[1:]))
    running = cells * item * (copies + chains * (4 + temporaries)) + 24 * factors
    return int(running), kept + cells * item * (2 + chains)


def plan_pieces(problem: Problem, settings: Settings, processes: int) -> list[dict[str, int]]:
    """Which data sets and how many chains each piece has, and the process that runs it."""
    datasets = len(problem.values)
    if datasets >= processes:
        edges = [datasets * k // processes for k in range(processes + 1)]
        shares = [(edges[k], edges[k + 1], settings.chains) for k in range(processes)]
    elif settings.chains >= processes:
        shares = [
            (0, datasets, len(range(k, settings.chains, processes))) for k in range(processes)
        ]
    else:
        raise ValueError(
            f"{processes} processes need at least as many chains, or as many data sets"
        )
    count = max(stop - start for start, stop, _ in shares)
    step = _datasets_that_fit(problem, settings, count, shares[0][2])
    return [
        {"start": first, "stop": min(first + step, stop), "chains": chains, "process": process}
        for process, (start, stop, chains) in enumerate(shares)
        for first in range(start, stop, step)
    ]


def _datasets_that_fit(problem: Problem, settings: Settings, datasets: int, chains: int) -> int:
    running, kept = _bytes_a_dataset(problem, settings, chains)
    free = available_bytes(problem.values.device)
    fitting = int(0.9 * free - datasets * kept) // running
    if fitting < 1:
        remedies = [
            f"chains (now {settings.chains})",
            f"draws (now {settings.draws})",
            "factor_draws",
        ]
        remedies += ["the number of data sets"] * (datasets > 1)
        raise MemoryError(
            f"this run needs about {gigabytes(running + datasets * kept)} of memory, and "
            f"{gigabytes(free)} is free on {problem.values.device}. Lower "
            f"{', '.join(remedies[:-1])} or {remedies[-1]}"
            + (", or pass dtype=torch.float32" if problem.dtype.itemsize > 4 else "")
        )
    # A power of two, so that small changes in free memory seldom change the pieces and the draws.
    return datasets if fitting >= datasets else 2 ** int(math.log2(fitting))
