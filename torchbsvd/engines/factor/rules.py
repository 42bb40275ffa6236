"""The factor engine's defaults, and its rules about size."""

import math
from dataclasses import replace

import torch

from torchbsvd.data import limits
from torchbsvd.data.observations import Observations
from torchbsvd.engines.sampling.length import Enough, Length
from torchbsvd.engines.specify.options import Options
from torchbsvd.engines.specify.problem import Problem
from torchbsvd.numerics.trees import compact

FLOOR_IN_EDGES = 0.6  # of the variance of a slot in the factor engine
WARMUP_GRADIENTS = 20  # of the factor engine's trajectory
_MANY_STORED = 10**6
_MOST_WORK = 7 * 10**9  # of a default run's draws, in cells times chains
_MOST_SAMPLED_WORK = 10**8  # likewise with sampled zeros, in rows of factors times chains
_WORK_OF_ANY_SCAN = 10**5
_TINY_CELLS = 20_000


def line_in_edges(nodes: int) -> float:
    """The size from which the factor engine counts a component, for so many rows of factors.

    Half of a component can be recovered at sqrt(2) edges. In a small network a spare slot often
    strays that far, so the line is higher there.
    """
    return max(2**0.5, 1 + 6 / nodes**0.5)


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


def why_zeros_differ(problem: Problem) -> str | None:
    """What keeps the zeros from being summed as one product of factors, if anything."""
    data = problem.data
    family = problem.family
    sizes = (1, 1, 1) if data.size is None else compact(data.size).shape
    obstacles = {
        "absent cells are not zeros, or most cells are missing": data.absent != 0,
        f"family {family.name} has no simple zeros": not family.simple_zeros,
        "0 is not the lowest level": problem.levels is not None and problem.level_table[:, 0].any(),
        f"{family.size_option} differs by cell": min(sizes[1:]) > 1,
        "trials differ": family.logistic and max(sizes[1:]) > 1,
    }
    return next(filter(obstacles.get, obstacles), None)


def dense_covariates(problem: Problem) -> int:
    """How many covariates have a number for every cell."""
    return problem.cell_covariates.shape[1] * isinstance(problem.cell_covariates, torch.Tensor)


def samples_zeros(problem: Problem, asked: str | None) -> bool:
    """By default where the exact sum would take hours, and ties are few enough to gain from it."""
    obstacle = why_zeros_differ(problem)
    if dense_covariates(problem):
        obstacle = "there are covariates of cells that are not sparse"
    if asked == "sampled" and obstacle:
        raise ValueError(f"zeros cannot be sampled here, since {obstacle}")
    if asked is not None or obstacle:
        return asked == "sampled"
    data = problem.data
    most = limits.EXACT_CELLS if data.device.type == "cpu" else 64 * limits.EXACT_CELLS
    return _exact_work(data) * (data.datasets // problem.fits) > most and 10 * len(
        data.values
    ) < math.prod(data.shape)


def _exact_work(data: Observations) -> int:
    """Of a sum over all cells of one matrix. A stored cell costs as much as some 25 zeros."""
    return data.cell_count + 25 * len(data.values) // data.datasets


def sums_a_matrix(problem: Problem) -> bool:
    """Whether the factor engine works on whole matrices: a listed cell costs some twelve others."""
    data = problem.data
    if problem.factor.sampled_zeros or (problem.family.logistic and data.absent == 0):
        return False
    if data.absent == 0 and (why_zeros_differ(problem) or data.cell_count <= limits.LARGE_CELLS):
        return True
    return 8 * len(data.values) > math.prod(data.shape)


def fuses_a_matrix(problem: Problem) -> bool:
    """The same for kernels, which take ties from a list unless they are many."""
    data = problem.data
    if problem.factor.sampled_zeros or not problem.family.logistic or data.absent != 0:
        return sums_a_matrix(problem)
    return why_zeros_differ(problem) is not None or 16 * len(data.values) > math.prod(data.shape)


def is_tiny(problem: Problem) -> bool:
    """Whether kernels would save a fit less time than compiling them takes."""
    return math.prod(problem.data.shape) <= _TINY_CELLS


def sums_tiles(problem: Problem) -> bool:
    """Whether most of the work lies in tiles, which processes can share."""
    return problem.data.absent == 0 and not sums_a_matrix(problem)


def sampled_tile(problem: Problem) -> tuple[int, int]:
    """The side of a random tile, and the most ties for which a node gets one copy."""
    return 32 if problem.reciprocity else 128, 16


def tile_side(bytes_a_cell: int, device: torch.device) -> int:
    """Of the factor engine's tiles: on a CPU a batch of them should stay in cache."""
    return max(64, math.isqrt((2**19 if device.type == "cpu" else 2**27) // bytes_a_cell))


def gathered_numbers(device: torch.device) -> int | None:
    """An accelerator gathers the factors of listed cells for all chains at once, in such blocks."""
    return None if device.type == "cpu" else 2**25


def sampled_cells_at_once(device: torch.device) -> int:
    return 2**17 if device.type == "cpu" else 2**25


def gradients(problem: Problem) -> int:
    """Of a kept trajectory of the factor engine, an even number.

    The way across a weak slot's range grows with the root of the nodes. More than 32 gain nothing.
    """
    nodes = sum(problem.data.shape[2 if problem.undirected else 1 :])
    return min(32, max(WARMUP_GRADIENTS, 2 * round(nodes**0.5 / 2)))


def tuning_gradients(problem: Problem) -> int:
    """Of a trajectory at the end of warm-up, where its step is settled.

    On large tables of ratings the error in the energy grows along a trajectory, so a step that
    suits a short one is too long for those that are kept.
    """
    return gradients(problem) if _is_for_predictions(problem.data) else WARMUP_GRADIENTS


def snapshot_dtype(problem: Problem) -> torch.dtype:
    """The draws of a huge network are rounded to three digits, so that twice as many fit."""
    huge = problem.data.cell_count > limits.HUGE_CELLS
    return torch.float16 if huge and problem.dtype == torch.float32 else problem.dtype


def snapshot_bytes(problem: Problem) -> int:
    """Of all kept factor draws. Results hold further copies of them, in the full precision."""
    few = snapshot_dtype(problem) == torch.float16 and problem.data.cell_count <= limits.EXACT_CELLS
    # The largest networks have two chains, each of which needs its draws.
    return 2**27 if few else 2**29 * (1 + problem.factor.sampled_zeros)


def completed(problem: Problem, options: Options) -> Problem:
    """With the settings that only this engine has."""
    sampled = samples_zeros(problem, options.zeros)
    most = _most_slots(problem, options, sampled)
    return replace(problem, factor=replace(problem.factor, sampled_zeros=sampled, most_slots=most))


def _is_for_predictions(data: Observations) -> bool:
    """Large tables of ratings are fitted to predict."""
    return data.absent != 0 and data.cell_count > limits.LARGE_CELLS


def _is_for_forecasts(problem: Problem) -> bool:
    """So are large data with lags, whose rank would not settle within the bound on work."""
    has_lags = problem.layers is not None and problem.layers.has_lags
    return has_lags and math.prod(problem.data.shape) > limits.LARGE_CELLS


def run_length(problem: Problem, chains: int | None) -> Length:
    data = problem.data
    matrices = data.datasets // problem.fits
    if problem.factor.sampled_zeros:
        return Length(4 if matrices * _exact_work(data) <= limits.EXACT_CELLS else 2, 132, 100)
    if matrices * data.cell_count <= limits.LARGE_CELLS:
        return Length(4, 150, 400)
    if _is_for_predictions(data) and len(data.values) <= _MANY_STORED:
        # The error of a mean falls with all chains' draws.
        return Length(4, 90, max(140, 560 // (chains or 4)))
    if data.cell_count > limits.HUGE_CELLS:
        return Length(4, 90, 80)
    if problem.layers is not None:
        # Weights and lags have to settle too.
        return Length(4, 150, 140)
    # Reciprocity brings the roles' correlations, which mix slowly.
    return Length(4, 120, 210 if problem.reciprocity else 140)


def enough(problem: Problem, chains: int | None, draws: int) -> Enough:
    """Every question may have what the bound on work allows, and predictions somewhat more."""
    data = problem.data
    batch = data.datasets * (chains or run_length(problem, chains).chains)
    if problem.factor.sampled_zeros:
        nodes = sum(data.shape[2 if problem.undirected else 1 :])
        most = max(draws, min(3 * draws, _MOST_SAMPLED_WORK // (batch * nodes)))
        return Enough(draws, most, checks_predictions=True, draws_for_all=0)
    affordable = min(_MOST_WORK // (batch * (_exact_work(data) + _WORK_OF_ANY_SCAN)), 16 * draws)
    for_all = 0 if _is_for_predictions(data) or _is_for_forecasts(problem) else affordable
    return Enough(draws, max(2 * draws, for_all), checks_predictions=True, draws_for_all=for_all)
