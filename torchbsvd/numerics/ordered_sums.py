"""Sums by index that a seed repeats. On a GPU, `index_add_` and `scatter_add_` add in any order."""

import torch
from torch import Tensor


def add_at(total: Tensor, axis: int, index: Tensor, values: Tensor) -> Tensor:
    """As `index_add_`."""
    if total.device.type == "cpu":
        return total.index_add_(axis, index, values)
    # This sorts the places first.
    total.movedim(axis, 0).index_put_((index,), values.movedim(axis, 0), accumulate=True)
    return total


def add_along_last(total: Tensor, index: Tensor, values: Tensor) -> Tensor:
    """As `scatter_add_` along the last axis, with an index that broadcasts."""
    if total.device.type == "cpu":
        return total.scatter_add_(-1, index.expand_as(values), values)
    leading = [
        torch.arange(size, device=total.device).view(-1, *[1] * (total.ndim - 1 - axis))
        for axis, size in enumerate(total.shape[:-1])
    ]
    return total.index_put_((*leading, index), values, accumulate=True)
