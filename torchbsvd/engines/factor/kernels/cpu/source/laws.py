"""The law of a vector of cells. Each gives its scores, and then its log density."""

from typing import Any

from torchbsvd.engines.factor.kernels.cpu.source.functions import on_vectors, sigmoid, softplus
from torchbsvd.engines.factor.kernels.cpu.source.tracing import traced
from torchbsvd.engines.factor.kernels.cpu.source.values import Value, where
from torchbsvd.engines.factor.kernels.pair_law import pair_kernel
from torchbsvd.numerics.elementwise import Formula

_pair = on_vectors(pair_kernel)


@traced
def of_zeros(eta: Value) -> tuple[Value, Value]:
    return -sigmoid(eta), -softplus(eta)


@traced
def of_values(kernel: Formula, eta: Value, y: Value, first: Value, second: Value) -> Any:
    seen = y.compare("==", y)
    return tuple(where(seen, x, 0) for x in on_vectors(kernel)(eta, y, first, second))


@traced
def of_zero_pairs(eta: Value, mirror_eta: Value, rho: Value, seen: Any, mirror_seen: Any) -> Any:
    return _pair(eta, mirror_eta, rho, 0, 0, seen, mirror_seen)


@traced
def of_pairs(eta: Value, mirror_eta: Value, rho: Value, y: Value, mirror_y: Value) -> Any:
    known = [x.compare("==", x) for x in (y, mirror_y)]
    values = [where(each, x, 0) for each, x in zip(known, (y, mirror_y), strict=True)]
    seen = [where(each, eta.like(1), 0) for each in known]
    return _pair(eta, mirror_eta, rho, *values, *seen)
