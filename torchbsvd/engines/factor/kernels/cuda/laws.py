"""The laws of cells, as Triton compiles them.

Triton reads the annotations of its functions, so those of tensors are left out in this folder.
"""

import functools
from typing import Any

import triton
import triton.language as tl

from torchbsvd.engines.factor.kernels.pair_law import pair_kernel
from torchbsvd.numerics.elementwise import Formula, translated


@triton.jit
def exp(x):
    """It is bounded, so that the product of two is finite. A NaN stays."""
    bound: tl.constexpr = 39.0 if x.dtype == tl.float32 else 312.0
    return tl.exp(tl.where(x > bound, bound, x))


@triton.jit
def sigmoid(x):
    return 1 / (1 + exp(-x))


@triton.jit
def log1p(x):
    """The second term puts back what the sum has rounded away."""
    total = 1 + x
    return tl.log(total) + (x - (total - 1)) / total


@triton.jit
def softplus(x):
    return tl.where(x < 0, 0, x) + log1p(tl.exp(-tl.abs(x)))


@functools.cache
def compiled(formula: Formula) -> Any:
    functions = {"sigmoid": sigmoid, "softplus": softplus, "exp": exp, "log1p": log1p}
    return triton.jit(translated(formula, functions | {"tl": tl, "Tensor": tl.tensor}))


pair = compiled(pair_kernel)


@triton.jit
def of_values(eta, y, first, second, KERNEL: tl.constexpr):
    """The score and the log density; 0 where y is NaN."""
    score, density = KERNEL(eta, y, first, second)
    return tl.where(y == y, score, 0), tl.where(y == y, density, 0)


@triton.jit
def of_pairs(eta, mirror_eta, rho, y, mirror_y):
    """As `pair_kernel`, with NaN for a cell that is not seen."""
    seen = y == y
    mirror_seen = mirror_y == mirror_y
    y = tl.where(seen, y, 0)
    mirror_y = tl.where(mirror_seen, mirror_y, 0)
    return pair(eta, mirror_eta, rho, y, mirror_y, seen.to(y.dtype), mirror_seen.to(y.dtype))


@triton.jit
def rows_of(table, nodes, inside, WIDTH: tl.constexpr):
    """[nodes, WIDTH], with zeros for those that are not `inside`."""
    places = nodes[:, None] * WIDTH + tl.arange(0, WIDTH)[None, :]
    return tl.load(table + places, mask=inside[:, None], other=0)
