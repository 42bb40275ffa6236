"""The options of the model that the data decide, where the user has not."""

import math
from typing import Any

import torch
from torch import Tensor

from torchbsvd.data import limits
from torchbsvd.data.observations import Observations
from torchbsvd.data.sparse import SparseObservations, StoredObservations
from torchbsvd.engines.specify.options import Options
from torchbsvd.engines.specify.resolution import float32_suffices
from torchbsvd.families.family import Family

_MOST_LEVELS = 101
_FLOAT32_ABOVE_CELLS = 100_000


def is_undirected(data: Observations, options: Options) -> bool:
    """In the factor engine. The others count each direction."""
    return data.is_all_symmetric if options.symmetric is None else options.symmetric


def listed_form(data: Observations, family: Family, options: Options) -> type[SparseObservations]:
    """How the factor engine keeps data that came as a dense matrix."""
    simple_zeros = family.simple_zeros and not family.ordered and not data.is_mostly_missing
    return SparseObservations if simple_zeros or options.zeros == "sampled" else StoredObservations


def are_ratings(data: Observations, family: Family) -> bool:
    """Whether measurements get effects and scaled noise by default."""
    return family.has_unit and data.has_many_gaps


def levels(data: Observations) -> Tensor:
    """The values of an ordered family, as `Problem` has them."""
    cells, values = data.coordinates()

    def levels_in(values: Tensor) -> Tensor:
        found = torch.cat([values.double(), values.new_zeros(int(data.absent == 0))])
        distinct: Tensor = found[~found.isnan()].unique()
        return distinct

    shared = levels_in(values)
    parts = values.split(cells[:, 0].bincount(minlength=data.datasets).tolist())
    # A data set of one value has no scale of its own.
    each = [x if len(x) > 1 else shared for x in map(levels_in, parts)]
    most = max(map(len, each))
    if not 2 <= most <= _MOST_LEVELS:
        raise ValueError(
            f"ordinal data need 2 to {_MOST_LEVELS} distinct values, and these have {most:,}"
        )
    if all(len(x) == len(shared) for x in each):
        return shared
    return torch.stack([torch.cat([x, x[-1:].expand(most - len(x))]) for x in each])


def keeps_covariates_sparse(data: Observations, options: Options) -> bool:
    """If they all come so, and the factor engine takes them."""
    return options.zeros == "sampled" or math.prod(data.shape) > limits.HUGE_CELLS


def holdout_period(data: Observations) -> int | None:
    """A share of a large sparse matrix is held out by a pattern of this side, not by a list."""
    large = data.absent == 0 and data.cell_count > limits.HUGE_CELLS
    return 128 if large else None


def dtype(
    given: Any, data: Observations, family: Family, factor: bool, matrices: int = 1
) -> torch.dtype:
    """Most GPUs run float64 32 to 64 times slower, so there size is no condition for float32."""
    if str(getattr(given, "dtype", "")).endswith("float32"):
        return torch.float32
    large = (family.logistic or factor) and matrices * data.cell_count > _FLOAT32_ABOVE_CELLS
    pays = large or data.device.type != "cpu"
    return torch.float32 if pays and float32_suffices(data, family, factor) else torch.float64


def effects(data: Observations, family: Family, ratings_or_pairs: bool) -> str:
    """In a survey, an effect for each person would swallow a trait."""
    if family.ordered and not (data.has_many_gaps or data.could_be_one_mode):
        return "columns"
    return "both" if family.discrete or ratings_or_pairs else "none"


def slopes_by_column(
    data: Observations, options: Options, is_table: bool, covariates: list[str]
) -> bool:
    is_possible = is_table and bool(covariates) and not (data.is_one_mode or options.reciprocity)
    if options.slopes == "columns" and not is_possible:
        raise ValueError("slopes='columns' needs row_covariates, and no network, layers or time")
    return is_possible and options.slopes != "common"


def correlates_pairs(data: Observations, family: Family, options: Options) -> bool:
    """In the factor engine. By default, for a directed network of normal measurements."""
    if not family.normal_noise or options.reciprocity is False:
        return False
    needs = {
        "the same nodes as rows and as columns": data.could_be_one_mode,
        "even noise": options.noise != "scaled",
    }
    unmet = [need for need, met in needs.items() if not met]
    if options.reciprocity and unmet:
        raise ValueError(f"reciprocity needs {unmet[0]}")
    if options.reciprocity or unmet or options.symmetric:
        return bool(options.reciprocity)
    return data.lacks_loops and not data.is_all_symmetric and data.sees_a_pair


def reciprocity(data: Observations, family: Family, options: Options) -> bool:
    """By default, for a directed binary network: one whose diagonal is missing."""
    if family.normal_noise:
        return False
    needs = {
        "binary data without trials, or Gaussian data": family.binary,
        "the same nodes as rows and as columns": data.could_be_one_mode,
        "a fixed noise variance": math.isinf(options.hyperparameters.get("noise_df", math.inf)),
    }
    unmet = [need for need, met in needs.items() if not met]
    if options.reciprocity and unmet:
        raise ValueError(f"reciprocity needs {unmet[0]}")
    if options.reciprocity is not None:
        return options.reciprocity
    if unmet or data.is_all_symmetric or options.prior == "paper":
        return False
    return data.lacks_loops and data.sees_a_pair


def theta_proposal(data: Observations, family: Family, options: Options) -> str:
    """The prior stalls where one cell can say much about its theta."""
    informative = data.size is not None or (family.discrete and not family.binary)
    return "laplace" if informative and options.prior != "paper" else "prior"


def leapfrog_steps(options: Options) -> int:
    usual = 0 if options.prior == "paper" else 16
    return usual if options.leapfrog_steps is None else int(options.leapfrog_steps)
