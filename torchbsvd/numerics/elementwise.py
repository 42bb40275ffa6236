"""The functions that a formula for one cell may call, so that every back end can compile it.

Such a formula uses these and arithmetic alone. As it stands it runs on tensors.
"""

import math
from collections.abc import Callable, Mapping
from types import FunctionType
from typing import Any

import torch
from torch import Tensor, nn

Formula = Callable[..., Any]


def sigmoid(x: Tensor) -> Tensor:
    return x.sigmoid()


def softplus(x: Tensor) -> Tensor:
    return nn.functional.softplus(x, threshold=30)


def exp(x: Tensor) -> Tensor:
    """It is bounded, so that the product of two is finite."""
    return x.clamp(max=0.44 * math.log(torch.finfo(x.dtype).max)).exp()


def log1p(x: Tensor) -> Tensor:
    return x.log1p()


def translated(formula: Formula, functions: Mapping[str, Any]) -> Formula:
    """The same formula, calling a back end's own versions of the functions above."""
    copy = FunctionType(formula.__code__, formula.__globals__ | dict(functions))
    copy.__module__ = formula.__module__
    copy.__qualname__ = formula.__qualname__
    return copy
