"""Priors of single numbers. Log densities are up to a constant, and entry by entry."""

import math
from typing import NamedTuple, Protocol

from torch import Tensor


class ScalarPrior(Protocol):
    def log_density(self, x: Tensor) -> Tensor: ...

    def gradient(self, x: Tensor) -> Tensor: ...


class Normal(NamedTuple):
    """Around zero."""

    precision: Tensor  # [B, size]

    def log_density(self, x: Tensor) -> Tensor:
        return x.square() * self.precision / -2

    def gradient(self, x: Tensor) -> Tensor:
        return (x * self.precision).neg_()


class LogOfInverseGamma(NamedTuple):
    """Of a log variance, whose inverse is Gamma(df / 2, rate df variance / 2)."""

    df: float
    variance: float

    def log_density(self, x: Tensor) -> Tensor:
        return x.add((-x).exp_(), alpha=self.variance).mul_(-self.df / 2)

    def gradient(self, x: Tensor) -> Tensor:
        return (math.log(self.df * self.variance / 2) - x).exp_().sub_(self.df / 2)


class Exponential(NamedTuple):
    rate: float

    def log_density(self, x: Tensor) -> Tensor:
        return x * -self.rate

    def gradient(self, x: Tensor) -> Tensor:
        return x.new_full(x.shape, -self.rate)


class AtanhOfBeta(NamedTuple):
    """(1 + tanh(x)) / 2 is Beta(shape, shape)."""

    shape: float

    def log_density(self, x: Tensor) -> Tensor:
        return x.cosh().log_().mul_(-2 * self.shape)

    def gradient(self, x: Tensor) -> Tensor:
        return x.tanh().mul_(-2 * self.shape)
