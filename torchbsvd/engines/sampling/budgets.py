"""How much is done at once, and how much is kept, whatever the engine."""

import math

import torch

from torchbsvd.data import limits
from torchbsvd.data.observations import Observations
from torchbsvd.data.sparse import SparseObservations
from torchbsvd.engines.specify.problem import Problem

FACTOR_DRAWS = 400
CHECKPOINT_EVERY = 100
MOST_TIMES_THE_DRAWS = 50  # on the way to a target_ess
# Results over many draws go in blocks of so many numbers, from factors thinned to so many.
RESULT_BLOCK_NUMBERS, RESULT_FACTOR_NUMBERS = 2**22, 2**26
BYTES_BETWEEN_RELEASES = 2**25  # of kept draws; after a release, pages must be faulted in anew
INTERVAL_DRAWS = 50  # from which a 90% interval covers 87%


def block_rows(cells_a_row: int, device: torch.device) -> int:
    """Passes go block by block, so that temporaries stay small and, on a CPU, in cache."""
    return max(64, (2**18 if device.type == "cpu" else 2**26) // cells_a_row)


def scans_a_chunk(device: torch.device) -> int:
    """Between two reads on the host, each of which makes an accelerator wait."""
    return 1 if device.type == "cpu" else 10


def expected_slots(problem: Problem) -> int:
    """For estimates of memory, since a sampled rank is not known before the run."""
    return max(1, problem.max_rank if problem.ranks is not None else min(problem.max_rank, 32))


def least_result_draws(problem: Problem) -> int:
    """The factor draws that intervals and components rest on, whatever memory that takes."""
    return 8 if sum(problem.data.shape[1:]) > 2**15 else INTERVAL_DRAWS


def checked_rows(problem: Problem) -> int | None:
    """Predictive checks of a huge matrix are made on so many of its rows."""
    data = problem.data
    if fits_a_table(data) or (problem.family.binary and data.cell_count <= limits.EXACT_CELLS):
        return None
    return max(64, 2**20 // data.shape[2])


def fits_a_table(data: Observations) -> bool:
    """Whether an export may hold every cell without having been asked to."""
    return not isinstance(data, SparseObservations) or math.prod(data.shape) <= limits.HUGE_CELLS
