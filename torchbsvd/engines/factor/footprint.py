"""An estimate of the memory that the factor engine takes, in plain torch. Kernels take less."""

from torchbsvd.data.sparse_covariates import SparseCovariates
from torchbsvd.engines.factor import rules
from torchbsvd.engines.sampling.base import Footprint
from torchbsvd.engines.specify.problem import Problem

_BYTES_A_LISTED_CELL = 100
_NUMBERS_A_CELL_AND_CHAIN = 12  # eta, what the likelihood is given, its scores and their totals
_NUMBERS_A_VALUE = 5  # while their table is made
_NUMBERS_TO_FIND_AN_ENTRY = 24  # of each cell, where the rows do not share theirs
_COPIES_OF_THE_NODES = 24


def footprint(problem: Problem, chains: int) -> Footprint:
    data = problem.data
    datasets, m, n = data.shape
    rows = (problem.factor.most_slots or 0) + 2
    of_nodes = rows * (m if problem.undirected else m + n)
    covariates = problem.cell_covariates
    listed = len(data.values)
    listed += 2 * len(covariates.keys) if isinstance(covariates, SparseCovariates) else 0
    numbers = _COPIES_OF_THE_NODES * chains * of_nodes
    if rules.source_of(problem) is rules.Source.VALUES:
        rows_differ = problem.family.ordered or data.size is not None
        numbers += (_NUMBERS_A_VALUE * (1 + covariates.shape[1])) * m * n
        numbers += _NUMBERS_TO_FIND_AN_ENTRY * rows_differ * m * n
        listed = 0
    else:
        numbers += 5 * rules.dense_covariates(problem) * m * n
    at_once = min(rules.cells_at_once(data.device), chains * datasets * m * n)
    numbers += _NUMBERS_A_CELL_AND_CHAIN * (chains * listed + at_once) // datasets
    running = numbers * problem.dtype.itemsize
    running += (
        _BYTES_A_LISTED_CELL * (len(data.values) + chains * len(data.held_values)) // datasets
    )
    parts = datasets // problem.fits
    if problem.layers is not None:
        of_nodes += (parts + problem.layers.shape[0]) * of_nodes // rows
    return Footprint(of_nodes * rules.snapshot_dtype(problem).itemsize, parts * running, kept=0)
