"""The options on the rank: a fixed one, a cut, or a prior."""

import numpy as np
import torch
from torch import Tensor

from torchbsvd.checks import check_count
from torchbsvd.data.arrays import as_tensor
from torchbsvd.engines.specify.options import Options


def fixed_ranks(options: Options, datasets: int, largest: int) -> Tensor | None:
    """One rank for each data set, or None if the rank is sampled."""
    if options.rank is None:
        return None
    given = options.rank.cpu() if isinstance(options.rank, Tensor) else options.rank
    ranks = [check_count("rank", rank, 0) for rank in np.atleast_1d(np.asarray(given)).tolist()]
    if len(ranks) not in (1, datasets):
        raise ValueError(f"rank has {len(ranks)} entries for {datasets} data sets")
    if max(ranks) > largest:
        raise ValueError(f"rank={max(ranks)} is above {largest}, the largest that these data allow")
    if options.max_rank is not None and max(ranks) > options.max_rank:
        raise ValueError(f"rank={max(ranks)} is above max_rank={options.max_rank}")
    return torch.tensor(ranks, device="cpu").expand(datasets).clone()


def rank_probabilities(options: Options, ranks: Tensor | None, largest: int) -> Tensor:
    """p(K) for K = 0..max_rank. At a fixed rank only its length matters."""
    cut = largest if options.max_rank is None else min(largest, options.max_rank)
    if ranks is not None and options.max_rank is None:
        cut = int(ranks.max())
    given = options.rank_prior
    if given is None:
        weights = torch.ones(cut + 1, dtype=torch.float64, device="cpu")
    else:
        given = [float(given(k)) for k in range(cut + 1)] if callable(given) else given
        weights = as_tensor(given, "rank_prior").cpu().double()
    if weights.ndim != 1 or not (weights.isfinite() & (weights >= 0)).all():
        raise ValueError(
            "rank_prior must list finite, non-negative weights for the ranks 0, 1, 2, ..."
        )
    if options.max_rank is None and weights[largest + 1 :].any():
        fault = f"rank_prior has weight above rank {largest}, the largest that these data allow"
        raise ValueError(f"{fault}; pass max_rank= to cut it")
    weights = weights[: cut + 1]
    support = weights.nonzero()[:, 0]
    if len(support) == 0:
        raise ValueError(f"rank_prior has no weight on the ranks 0 to {cut}")
    if len(support) <= support[-1] - support[0]:
        raise ValueError(
            "rank_prior is zero between ranks that it allows, and the rank moves by one at a time; "
            "give those ranks some weight, and renormalise rank_probs over the ones you want"
        )
    probabilities: Tensor = weights / weights.sum()
    return probabilities
