"""An estimate of the memory that the factor engine takes, in plain torch. Kernels take less."""

from torchbsvd.data.sparse_covariates import SparseCovariates
from torchbsvd.engines.factor import rules
from torchbsvd.engines.factor.sums.grid import make_grid
from torchbsvd.engines.sampling.base import Footprint
from torchbsvd.engines.specify.problem import Problem

_BYTES_A_TILE = 4000
_BYTES_A_LISTED_CELL = 100
_NUMBERS_A_CELL_AND_CHAIN = 12  # eta, what the likelihood is given, its scores and their totals
_COPIES_OF_THE_NODES = 24


def footprint(problem: Problem, chains: int) -> Footprint:
    datasets, m, n = problem.data.shape
    item = problem.dtype.itemsize
    terms = (problem.factor.most_slots or 0) + 2
    numbers = terms * (m if problem.undirected else m + n)
    matrices = 5 * rules.dense_covariates(problem) + 14 * chains * rules.sums_a_matrix(problem)
    running = (_COPIES_OF_THE_NODES * chains * numbers + matrices * m * n) * item
    running += (_of_listed_cells(problem, chains, terms) + _of_tiles(problem, chains)) // datasets
    each = datasets // problem.fits
    if problem.layers is not None:
        numbers += (each + problem.layers.shape[0]) * numbers // terms
    return Footprint(numbers * rules.snapshot_dtype(problem).itemsize, each * running, kept=0)


def _of_listed_cells(problem: Problem, chains: int, terms: int) -> int:
    """Over all data sets."""
    data = problem.data
    covariates = problem.cell_covariates
    stored = len(data.values) + (
        2 * len(covariates.keys) if isinstance(covariates, SparseCovariates) else 0
    )
    held = len(data.held_values)
    # A whole matrix is one product, for which no factors are gathered.
    listed = held + (0 if rules.sums_a_matrix(problem) else stored)
    gathered = min(rules.gathered_numbers(data.device) or 0, chains * listed * terms)
    numbers = 2 * gathered + _NUMBERS_A_CELL_AND_CHAIN * chains * stored
    return _BYTES_A_LISTED_CELL * (stored + chains * held) + numbers * problem.dtype.itemsize


def _of_tiles(problem: Problem, chains: int) -> int:
    """Over all data sets."""
    if problem.data.absent != 0 or problem.factor.sampled_zeros:
        return 0
    grid = make_grid(problem, chains)
    numbers = 3 * problem.data.datasets * chains * grid.halves * grid.height * grid.width
    return _BYTES_A_TILE * grid.down * grid.across + numbers * problem.dtype.itemsize
