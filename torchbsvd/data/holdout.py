"""Which cells to hide and score. In a symmetric matrix a hidden cell takes its mirror along."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbsvd.data.labelled import per_cell
from torchbsvd.data.observations import Observations


def cells_to_hide(holdout: Any, data: Observations) -> Tensor:
    """[count, 3]: observed cells, from a mask or a share."""
    symmetric = data.symmetric
    if isinstance(holdout, float):
        if not 0 < holdout < 1:
            raise ValueError(f"holdout must be a mask, or a share between 0 and 1, not {holdout}")
        # A fixed seed gives every fit of the same data the same split, so scores compare.
        mask = torch.from_numpy(np.random.default_rng(0).random(data.shape) < holdout)
        mask = mask.to(data.device)
        mask[symmetric] = mask[symmetric].triu()
    else:
        values = per_cell(holdout, data.outline, "holdout")
        if np.ndim(holdout) == 0 or ((values != 0) & (values != 1)).any():
            raise ValueError("holdout must be a mask of true and false, or a share between 0 and 1")
        mask = values.bool()
    if symmetric.any():
        mask = mask | (mask.mT & symmetric[:, None, None])
    mask = mask & data.seen()
    if not mask.flatten(1).any(1).all():
        raise ValueError("holdout hides no observed cell")
    return mask.nonzero()


def assign_folds(data: Observations, folds: int, seed: int) -> Tensor:
    """[m, n]: the fold of each observed cell of one matrix, and -1 for the others."""
    seen, symmetric = data.seen()[0], bool(data.symmetric)
    dealt = (seen | seen.T).triu() if symmetric else seen
    count = int(dealt.sum())
    if count < folds:
        raise ValueError(f"{folds} folds need as many observed cells, and there are {count}")
    fold = torch.full_like(seen, -1, dtype=torch.long)
    order = np.random.default_rng(seed).permutation(count)
    fold[dealt] = torch.from_numpy(order % folds).to(data.device)
    return (torch.maximum(fold, fold.T) if symmetric else fold).masked_fill(~seen, -1)
