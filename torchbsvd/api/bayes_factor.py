"""Hoff's series for the evidence that a matrix holds one more component."""

from typing import Any

import torch
from torch import Tensor

from torchbsvd.data.conversion import dense_matrix
from torchbsvd.numerics import series
from torchbsvd.numerics.precision import shielded

_MOST_TERMS = 200_000


@shielded
def log_bayes_factor(E: Any, *, noise_precision: Any, mu: Any, psi: Any) -> Tensor:
    """log p(E | E = d u v' + noise) / p(E | E = noise), by the series of Hoff (2007).

    u and v are uniform unit vectors, d ~ N(mu, 1 / psi), and the noise has the given precision.
    E is [..., m, n]; the other arguments broadcast against its leading axes. To weigh one more
    component beside others, pass the data on the complements of their u and v.

    The series is summed until its tail is below rounding. That takes about
    noise_precision * (largest singular value of E)^2 terms; past 200,000 it is an error.
    """
    matrix = dense_matrix(E, "E").values.double()
    if matrix.ndim < 2 or matrix.numel() == 0 or not matrix.isfinite().all():
        shape = f"shape is {tuple(matrix.shape)}"
        raise ValueError(f"E must be a finite matrix [..., m, n] without gaps; its {shape}")
    squares = torch.linalg.svdvals(matrix).square()
    given = (
        torch.as_tensor(x, dtype=torch.float64, device=matrix.device).to(matrix)
        for x in (noise_precision, mu, psi)
    )
    top, *parameters = torch.broadcast_tensors(squares[..., 0], *given)
    phi, mean, precision = (x.flatten() for x in parameters)
    if not ((phi > 0) & (precision > 0) & (phi + mean + precision).isfinite()).all():
        raise ValueError("noise_precision and psi must be positive and finite, and mu finite")
    m, n = (torch.full_like(phi, size) for size in sorted(matrix.shape[-2:], reverse=True))
    if (series.ratio_bound(_MOST_TERMS, top.flatten(), m, phi, mean, precision) >= 1).any():
        raise ValueError(
            f"E has a component so strong that the series needs over {_MOST_TERMS:,} terms"
        )
    squares = squares.expand(*top.shape, -1).reshape(len(phi), -1)
    return series.log_terms(squares, m, n, phi, mean, precision).logsumexp(-1).view(top.shape)
