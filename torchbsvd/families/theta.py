"""Families whose cells can carry a latent theta, as in the paper, and what follows from that."""

import math
from abc import abstractmethod
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from torchbsvd.families.family import Family
from torchbsvd.numerics.random import Random

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(9)
QUADRATURE = list(zip(_NODES.tolist(), (_WEIGHTS / _WEIGHTS.sum()).tolist(), strict=True))


class ThetaFamily(Family):
    """The law of y given theta and w. Both are zero in a missing cell.

    Its own parameter is phi, the precision of normal noise: theta ~ N(eta, 1 / phi).
    """

    conjugate: ClassVar[bool] = False  # theta is normal given y, and needs no Metropolis step

    @abstractmethod
    def log_kernel(self, theta: Tensor, y: Tensor, w: Tensor) -> Tensor:
        """log p(y | theta), less `log_constant`."""

    @abstractmethod
    def log_constant(self, y: Tensor, w: Tensor) -> Tensor: ...

    @abstractmethod
    def score(self, theta: Tensor, y: Tensor, w: Tensor) -> Tensor: ...

    @abstractmethod
    def information(self, theta: Tensor, w: Tensor) -> Tensor: ...

    @abstractmethod
    def link(self, y: Tensor, w: Tensor) -> Tensor:
        """A finite estimate of theta from one cell, or from a sum of cells."""

    @abstractmethod
    def sample(self, theta: Tensor, w: Tensor, rng: Random) -> Tensor: ...

    @abstractmethod
    def rate(self, eta: Tensor, phi: Tensor) -> Tensor:
        """E[y] in a cell of size 1, with theta integrated out."""

    def mean(self, rate: Tensor, w: Tensor) -> Tensor:
        return rate * w

    def observe(self, eta: Tensor, phi: Tensor, w: Tensor, rng: Random) -> Tensor:
        """A draw of y given eta."""
        return self.sample(eta + rng.normal(*eta.shape) * phi.rsqrt(), w, rng)

    def own_information(self, y: Tensor, w: Tensor) -> Tensor:
        """The information at the cell's own estimate of theta."""
        return self.information(self.link(y, w), w)

    def mode(self, eta: Tensor, phi: Tensor, y: Tensor, w: Tensor) -> Tensor:
        """Approximately the most probable theta given y and eta."""
        weight = self.own_information(y, w) + (w > 1) / 2
        theta = torch.lerp(eta, self.link(y, w), weight / (weight + phi))
        for _ in range(4):
            theta = self.newton(theta, eta, phi, y, w)
        return theta

    def newton(self, theta: Tensor, eta: Tensor, phi: Tensor, y: Tensor, w: Tensor) -> Tensor:
        slope = self.score(theta, y, w) - phi * (theta - eta)
        return theta + (slope / (self.information(theta, w) + phi)).clamp(-2, 2)

    def log_marginal(self, eta: Tensor, phi: Tensor, y: Tensor, w: Tensor) -> Tensor:
        """log p(y | eta, phi), by Gauss-Hermite quadrature around the mode."""
        centre = self.mode(eta, phi, y, w)
        sd = (self.information(centre, w) + phi).rsqrt()
        total = torch.full_like(centre, -math.inf)
        for node, weight in QUADRATURE:
            theta = centre + sd * node
            term = self.log_kernel(theta, y, w) - phi * (theta - eta).square() / 2
            total = torch.logaddexp(total, term + (node**2 / 2 + math.log(weight)))
        return total + (sd * phi.sqrt()).log() + self.log_constant(y, w)
