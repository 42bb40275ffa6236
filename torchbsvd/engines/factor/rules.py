"""What follows from the size of the data: the sum, the length of a run, and its memory.

The first two rest on one estimate, `cost`. The model never depends on any of it.
"""

import math
from dataclasses import replace
from enum import Enum, auto

import torch

from torchbsvd.data import limits
from torchbsvd.engines.sampling.length import Enough, Length
from torchbsvd.engines.specify.options import Options
from torchbsvd.engines.specify.problem import Problem
from torchbsvd.engines.specify.resolution import float32_suffices
from torchbsvd.numerics.trees import compact

SHAPING_GRADIENTS = 20  # of a trajectory, while warm-up still changes the target

# Costs are in those of a zero in a tile.
_VALUE_COST = 2.5
_LISTED_COST = 25
_COST_OF_ANY_SCAN = 10**5
_BUDGET = 7 * 10**9  # of a default run's draws, over all its chains
_COST_A_SECOND = 5 * 10**7  # of exact scans, roughly, on two cores
# Not measured. A zero takes 8,000 operations a scan, so this assumes 6 TFLOPS.
_GPU_GAIN = 16
_SCANS_OF_A_SHORT_RUN, _SCANS_OF_A_DEFAULT_RUN = 200, 1600  # over all chains
_MOST_GPU_SECONDS = 600


class Source(Enum):
    """Of the cells of a sum; `cells/table.py` describes them."""

    VALUES = auto()
    LIST = auto()
    ZEROS = auto()  # and a list
    SAMPLED_ZEROS = auto()  # likewise


def cost(problem: Problem, source: Source) -> float:
    """Of a sum over one matrix."""
    data = problem.data
    listed = _LISTED_COST * len(data.values) / data.datasets
    return {
        Source.VALUES: _VALUE_COST * data.cell_count,
        Source.LIST: listed,
        Source.ZEROS: listed + data.cell_count,
        Source.SAMPLED_ZEROS: listed + sampled_tile(problem)[0] * sum(data.shape[1:]),
    }[source]


def source_of(problem: Problem) -> Source:
    return Source.SAMPLED_ZEROS if problem.factor.sampled_zeros else _cheapest_exact(problem)


def _cheapest_exact(problem: Problem) -> Source:
    sources = [Source.VALUES]
    if problem.data.absent != 0:
        sources.append(Source.LIST)
    elif not _why_zeros_differ(problem):
        sources.append(Source.ZEROS)
    return min(sources, key=lambda source: cost(problem, source))


def has_simple_zeros(problem: Problem) -> bool:
    starts_at_zero = problem.levels is None or not problem.level_table[:, 0].any()
    return problem.family.simple_zeros and starts_at_zero


def _why_zeros_differ(problem: Problem) -> str | None:
    """What keeps the zeros from being summed as one product of factors, if anything."""
    data = problem.data
    family = problem.family
    sizes = (1, 1, 1) if data.size is None else compact(data.size).shape
    obstacles = {
        "there are covariates of cells that are not sparse": dense_covariates(problem),
        "absent cells are not zeros, or most cells are missing": data.absent != 0,
        f"family {family.name} has no simple zeros": not family.simple_zeros,
        "0 is not the lowest level": not has_simple_zeros(problem),
        f"{family.size_option} differs by cell": min(sizes[1:]) > 1,
        "trials differ": family.logistic and max(sizes[1:]) > 1,
    }
    return next(filter(obstacles.get, obstacles), None)


def dense_covariates(problem: Problem) -> int:
    """How many covariates have a number for every cell."""
    return problem.cell_covariates.shape[1] * isinstance(problem.cell_covariates, torch.Tensor)


def _samples_zeros(problem: Problem, asked: str | None) -> bool:
    """By default where the exact sum would take too long, and a sample costs less."""
    obstacle = _why_zeros_differ(problem)
    if asked == "sampled" and obstacle:
        raise ValueError(f"zeros cannot be sampled here, since {obstacle}")
    if asked is not None or obstacle:
        return asked == "sampled"
    exact = cost(problem, _cheapest_exact(problem))
    is_slow = exact * _parts(problem) > limits.EXACT_CELLS
    if problem.data.device.type != "cpu":
        is_slow = _exact_seconds(problem, _SCANS_OF_A_DEFAULT_RUN) > _MOST_GPU_SECONDS
    return is_slow and cost(problem, Source.SAMPLED_ZEROS) < exact


def _exact_seconds(problem: Problem, scans: int) -> float:
    gain = 1 if problem.data.device.type == "cpu" else _GPU_GAIN
    exact = cost(problem, _cheapest_exact(problem)) * _parts(problem)
    return exact * scans / (_COST_A_SECOND * gain)


def _parts(problem: Problem) -> int:
    return problem.data.datasets // problem.fits


def sampled_tile(problem: Problem) -> tuple[int, int]:
    """The side of a random tile, and the most ties for which a node gets one copy."""
    return 32 if problem.reciprocity else 128, 16


def cells_at_once(device: torch.device) -> int:
    """In plain torch, over all chains. On a CPU they should stay in cache."""
    return 2**17 if device.type == "cpu" else 2**25


def tile_side(matrices: int, device: torch.device) -> int:
    return max(64, math.isqrt(cells_at_once(device) // matrices))


def gradients(problem: Problem) -> int:
    """Of a kept trajectory, an even number.

    The way across a weak slot's range grows with the root of the nodes. More than 32 gain nothing.
    """
    nodes = sum(problem.data.shape[2 if problem.undirected else 1 :])
    return min(32, max(SHAPING_GRADIENTS, 2 * round(nodes**0.5 / 2)))


def has_a_noisy_edge(problem: Problem) -> bool:
    """On small data one measurement of the edge can be off by a third."""
    return problem.data.cell_count <= limits.LARGE_CELLS and not problem.factor.sampled_zeros


def first_slots(problem: Problem) -> int:
    """With sampled zeros warm-up has few rounds, in which slots are sooner dropped than added."""
    usual = 32 if problem.factor.sampled_zeros else 12
    return usual if problem.factor.first_slots is None else problem.factor.first_slots


def _most_slots(problem: Problem, options: Options, sampled_zeros: bool) -> int:
    fixed = 0 if problem.ranks is None else int(problem.ranks.max())
    usual = max(32 if sampled_zeros else 64, options.slots or 0, fixed)
    return min(*problem.interior, usual if options.max_rank is None else options.max_rank)


def completed(problem: Problem, options: Options) -> Problem:
    """With the settings that only this engine has."""
    sampled = _samples_zeros(problem, options.zeros)
    most = _most_slots(problem, options, sampled)
    narrow = options.dtype is None and float32_suffices(problem.data, problem.family, factor=True)
    settings = replace(problem.factor, sampled_zeros=sampled, most_slots=most, may_narrow=narrow)
    return replace(problem, factor=settings)


def hurried(problem: Problem, options: Options, seconds: float) -> Problem:
    """Zeros are sampled where the exact sum would not afford one chain its warm-up."""
    if options.zeros is not None or _why_zeros_differ(problem):
        return problem
    is_slow = _exact_seconds(problem, _SCANS_OF_A_SHORT_RUN) > seconds
    if is_slow and cost(problem, Source.SAMPLED_ZEROS) < cost(problem, _cheapest_exact(problem)):
        return completed(problem, replace(options, zeros="sampled"))
    return problem


def _affordable_scans(problem: Problem, matrices: int) -> int:
    return int(_BUDGET / (matrices * (cost(problem, source_of(problem)) + _COST_OF_ANY_SCAN)))


def run_length(problem: Problem, chains: int | None) -> Length:
    """Warm-up and the first round of draws each take a share of the budget, within bounds."""
    sampled = problem.factor.sampled_zeros
    is_costly = cost(problem, Source.ZEROS) * _parts(problem) > limits.EXACT_CELLS
    usual = 2 if sampled and is_costly else 4
    # Rounds of warm-up are longer with sampled zeros, and the weights of parts have to settle too.
    least = 150 if problem.layers is not None else 132 if sampled else 90
    warmup = min(150, max(least, _affordable_scans(problem, usual * _parts(problem)) // 8))
    draws = _affordable_scans(problem, (chains or usual) * _parts(problem)) // 6
    return Length(usual, warmup, min(400, max(100, draws)))


def enough(problem: Problem, chains: int | None, draws: int) -> Enough:
    """Every question may have what the budget allows, and predictions three rounds at least.

    Ratings, large two-mode data, data with lags and sampled zeros are fitted to predict. Their rank
    seldom settles, and gets only an eighth of the budget.
    """
    batch = problem.data.datasets * (chains or run_length(problem, chains).chains)
    has_lags = problem.layers is not None and problem.layers.has_lags
    is_to_predict = problem.factor.sampled_zeros or has_lags or problem.data.has_many_gaps
    is_to_predict |= not problem.data.is_one_mode and problem.data.cell_count > limits.LARGE_CELLS
    for_all = min(_affordable_scans(problem, batch * (8 if is_to_predict else 1)), 16 * draws)
    return Enough(draws, max(3 * draws, for_all), checks_predictions=True, draws_for_all=for_all)


def snapshot_dtype(problem: Problem) -> torch.dtype:
    """The draws of a huge network are rounded to three digits, so that twice as many fit."""
    huge = problem.data.cell_count > limits.HUGE_CELLS
    return torch.float16 if huge and problem.dtype == torch.float32 else problem.dtype


def snapshot_bytes(problem: Problem) -> int:
    """Of all kept factor draws. Results hold further copies of them, in the full precision."""
    few = snapshot_dtype(problem) == torch.float16 and problem.data.cell_count <= limits.EXACT_CELLS
    # The largest networks have two chains, each of which needs its draws.
    return 2**27 if few else 2**29 * (1 + problem.factor.sampled_zeros)
