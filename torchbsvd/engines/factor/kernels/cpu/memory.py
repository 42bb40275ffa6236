"""Memory for the kernels' large tensors."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

_LINE, _LARGE = 64, 2**22


def empty(shape: Sequence[int], like: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """NumPy asks the system for huge pages, and torch does not.

    A table that is read all over needs far fewer look-ups in them. They are slow to get, so they
    are for tensors that last.
    """
    dtype = dtype or like.dtype
    size = math.prod(shape) * dtype.itemsize
    if size < _LARGE:
        return like.new_empty(shape, dtype=dtype)
    memory = torch.from_numpy(np.empty(size + _LINE, np.uint8))
    start = -memory.data_ptr() % _LINE
    return memory[start : start + size].view(dtype).view(*shape)
