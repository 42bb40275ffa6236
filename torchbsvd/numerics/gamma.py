"""A gamma draw that is correlated with the last one."""

import torch
from torch import Tensor

from torchbsvd.numerics.random import Random


def correlated_gamma(value: Tensor, shape: Tensor, correlation: Tensor, rng: Random) -> Tensor:
    """A Metropolis step for Gamma(shape): autoregressive in the cube root, which is near normal."""
    mode = shape.double() - 1 / 3
    scale = (9 * mode).rsqrt()
    root = (value / mode) ** (1 / 3)
    old = (root - 1) / scale
    new = correlation * old + (1 - correlation.square()).sqrt() * rng.normal(len(value))
    new_root = torch.addcmul(torch.ones_like(new), new, scale)
    proposal = mode * new_root**3
    log_ratio = 3 * mode * (new_root / root).log() + (value - proposal) + (new**2 - old**2) / 2
    return torch.where(rng.accept(log_ratio), proposal.to(value.dtype), value)
