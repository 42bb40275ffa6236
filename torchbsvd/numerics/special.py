"""Functions that torch lacks, or lacks on some device."""

import math

import numpy as np
import torch
from numpy.polynomial import Polynomial
from torch import Tensor

_SERIES_TERMS = 44
_DEBYE_TERMS = 10
_DEBYE_RADIUS = 24.0


def _debye_coefficients() -> Tensor:
    """C with U_k(p) = p^k sum_j C[k, j] p^(2j), for Debye's polynomials (DLMF 10.41.9)."""
    table = np.zeros((_DEBYE_TERMS, _DEBYE_TERMS))
    p, term = Polynomial([0.0, 1.0]), Polynomial([1.0])
    for k in range(_DEBYE_TERMS):
        table[k, : k + 1] = term.coef[k::2]
        term = p**2 * (1 - p**2) * term.deriv() / 2 + ((1 - 5 * p**2) * term).integ() / 8
    return torch.from_numpy(table)


_DEBYE = _debye_coefficients()


def log_hyp0f1(b: Tensor, x: Tensor) -> Tensor:
    """log 0F1(; b; x^2 / 4) in float64, for b >= 1/2 and x >= 0 that broadcast.

    This is log E[exp(x u_1)] for u uniform on the unit sphere of R^(2b). It comes from the
    power series where that is short, and elsewhere from the uniform expansion of the Bessel
    function I_(b-1) in powers of 1/r, with r^2 = (b - 1)^2 + x^2.
    """
    b, x = b.double(), x.double()
    order, square = b - 1, x * x
    k = torch.arange(_SERIES_TERMS, dtype=x.dtype, device=x.device)
    ratios = square[..., None] / ((b[..., None] + k) * (4 * k + 4))
    series = ratios.cumprod(-1).sum(-1).log1p()

    r = torch.hypot(order, x)
    logs = torch.stack([r.reciprocal(), (order / r).square()]).clamp(1e-20, 1).log()
    in_radius, in_order = (logs[..., None] * k[:_DEBYE_TERMS]).exp().unbind(0)
    correction = torch.linalg.vecdot(in_radius @ _DEBYE.to(x.device), in_order)
    leading = b.lgamma() + r - torch.xlogy(order, (order + r) / 2)
    debye = leading + (correction * (2 * math.pi * r).rsqrt()).log()
    return torch.where((r < _DEBYE_RADIUS) | (square < 24 * b), series, debye)


def lower_median(x: Tensor, dim: int) -> Tensor:
    """`x.nanmedian(dim).values`, which CUDA refuses under deterministic algorithms."""
    middle = ((~x.isnan()).sum(dim, keepdim=True) - 1).clamp(min=0) // 2
    return x.sort(dim).values.gather(dim, middle).squeeze(dim)


def normal_cdf(x: Tensor) -> Tensor:
    """Unlike `torch.special.ndtr`, it keeps its digits in the lower tail."""
    return (x * -(0.5**0.5)).erfc_().mul_(0.5)
