"""Matrices drawn as in the simulation study of Hoff (2007)."""

import math
import secrets
from typing import Any

import torch

from torchbsvd.checks import check_count, check_device
from torchbsvd.numerics.precision import shielded
from torchbsvd.numerics.random import Random
from torchbsvd.numerics.stiefel import orthonormalise


@shielded
def simulate(
    m: int = 100,
    n: int = 100,
    rank: int = 5,
    *,
    datasets: int | None = None,
    strength: tuple[float, float] = (0.5, 1.5),
    noise_sd: float = 1.0,
    seed: int | None = None,
    return_signal: bool = False,
    device: torch.device | str = "cpu",
    dtype: torch.dtype = torch.float64,
) -> Any:
    """Draw Y = U D V' + noise, with U and V uniform.

    Args:
        m, n, rank: the shape of Y, and the rank of its signal.
        datasets: if given, Y is [datasets, m, n].
        strength: singular values are uniform on this range times sqrt(m) + sqrt(n).
        noise_sd: the standard deviation of the noise.
        seed: repeats a draw. The global random state is neither used nor changed.
        return_signal: return the pair (Y, U D V').
    """
    m, n, rank = check_count("m", m, 1), check_count("n", n, 1), check_count("rank", rank, 0)
    if rank > min(m, n):
        raise ValueError(f"rank={rank} is above min(m, n) = {min(m, n)}")
    count = 1 if datasets is None else check_count("datasets", datasets, 1)
    seed = secrets.randbits(63) if seed is None else check_count("seed", seed, 0)
    rng = Random(seed, check_device(device), torch.float64)
    active = torch.ones(count, rank, dtype=torch.bool, device=rng.device)
    u, v = (orthonormalise(rng.normal(count, rank, size), active) for size in (m, n))
    low, high = strength
    d = (low + (high - low) * rng.uniform(count, rank, 1)) * (math.sqrt(m) + math.sqrt(n))
    signal = (u * d).mT @ v
    y = signal + noise_sd * rng.normal(count, m, n)
    y, signal = (x.to(dtype) if datasets else x[0].to(dtype) for x in (y, signal))
    return (y, signal) if return_signal else y
