"""The laws of cells, as Triton compiles them.

Triton reads the annotations of its functions, so those of tensors are left out in this folder.
"""

import functools
from typing import Any

import triton
import triton.language as tl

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


# The next two give the scores in eta, in the mirror's eta and in rho, and the log density.


@triton.jit
def of_values(
    eta, mirror_eta, y, mirror_y, rho, first, second,
    SCORE: tl.constexpr, KERNEL: tl.constexpr, HALVES: tl.constexpr,
):  # fmt: skip
    """y is NaN where it is not seen."""
    seen = y == y
    if HALVES == 1:
        score = tl.where(seen, SCORE(eta, y, first, second), 0)
        terms = score, score, score, tl.where(seen, KERNEL(eta, y, first, second), 0)
    else:
        mirror_seen = mirror_y == mirror_y
        y = tl.where(seen, y, 0)
        mirror_y = tl.where(mirror_seen, mirror_y, 0)
        here = seen.to(y.dtype)
        there = mirror_seen.to(y.dtype)
        scores = SCORE(eta, mirror_eta, y, mirror_y, here, there, rho, first, second)
        density = KERNEL(eta, mirror_eta, y, mirror_y, here, there, rho, first, second)
        terms = scores[0], scores[1], scores[2], density
    return terms


@triton.jit
def of_zeros(
    eta, mirror_eta, seen, mirror_seen, rho, given, sizes, matrix, rows, columns,
    SCORE: tl.constexpr, KERNEL: tl.constexpr, HALVES: tl.constexpr,
):  # fmt: skip
    if HALVES == 1:
        if given.zero_weights is not None:
            shifts = given.zero_shifts + matrix * (sizes.m + sizes.n)
            eta += tl.load(shifts + rows) + tl.load(shifts + sizes.m + columns)
            seen *= tl.load(given.zero_weights + matrix * sizes.n + columns)
        score = SCORE(eta, seen)
        terms = score, score, score, KERNEL(eta, seen)
    else:
        scores = SCORE(eta, mirror_eta, seen, mirror_seen, rho)
        terms = scores[0], scores[1], scores[2], KERNEL(eta, mirror_eta, seen, mirror_seen, rho)
    return terms


@triton.jit
def records(given, sizes, matrix, entries, rows):
    """What a family's formulas are given."""
    place = matrix // sizes.datasets * sizes.entries_a_chain + entries
    first = tl.load(given.first + place)
    if given.row_factors is not None:
        first *= tl.load(given.row_factors + matrix * sizes.m + rows)
    return first, tl.load(given.second + place)


@triton.jit
def locate(sizes, matrix):
    """Its chain among all [B], and its place in tensors [B, parts]."""
    dataset = matrix % sizes.datasets
    batch = dataset // sizes.parts * sizes.chains + matrix // sizes.datasets
    return batch, batch * sizes.parts + dataset % sizes.parts


@triton.jit
def rows_of(table, nodes, inside, WIDTH: tl.constexpr):
    """[nodes, WIDTH], with zeros for those that are not `inside`."""
    places = nodes[:, None] * WIDTH + tl.arange(0, WIDTH)[None, :]
    return tl.load(table + places, mask=inside[:, None], other=0)
