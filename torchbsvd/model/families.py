"""Likelihoods of binary and count data given the latent theta.

Each cell has a value y and a size w: trials, or exposure. Both are zero in a missing cell.
"""

import math
from abc import ABC, abstractmethod

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus

from ..numerics.random import Random

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(9)
QUADRATURE = list(zip(_NODES.tolist(), (_WEIGHTS / _WEIGHTS.sum()).tolist(), strict=True))


class Family(ABC):
    """y | theta, where theta ~ N(eta, 1 / phi)."""

    @abstractmethod
    def log_kernel(self, theta: Tensor, y: Tensor, w: Tensor) -> Tensor:
        """The log likelihood, less `log_constant`."""

    @abstractmethod
    def log_constant(self, y: Tensor, w: Tensor) -> Tensor: ...

    @abstractmethod
    def score(self, theta: Tensor, y: Tensor, w: Tensor) -> Tensor: ...

    @abstractmethod
    def information(self, theta: Tensor, w: Tensor) -> Tensor: ...

    @abstractmethod
    def own_information(self, y: Tensor, w: Tensor) -> Tensor:
        """The information at the cell's own maximum likelihood estimate."""

    @abstractmethod
    def link(self, y: Tensor, w: Tensor) -> Tensor:
        """A finite estimate of theta from one cell, or from a sum of cells."""

    @abstractmethod
    def mode(self, eta: Tensor, phi: Tensor, y: Tensor, w: Tensor) -> Tensor:
        """Approximately the most probable theta given y and eta."""

    @abstractmethod
    def mean(self, eta: Tensor, phi: Tensor) -> Tensor:
        """E[y / w], with theta integrated out."""

    @abstractmethod
    def sample(self, theta: Tensor, w: Tensor, rng: Random) -> Tensor: ...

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


class Binomial(Family):
    """y ~ Binomial(w, sigmoid(theta))."""

    def log_kernel(self, theta: Tensor, y: Tensor, w: Tensor) -> Tensor:
        return torch.addcmul(y * theta, w, softplus(theta, threshold=30), value=-1)

    def log_constant(self, y: Tensor, w: Tensor) -> Tensor:
        return (w + 1).lgamma() - (y + 1).lgamma() - (w - y + 1).lgamma()

    def score(self, theta: Tensor, y: Tensor, w: Tensor) -> Tensor:
        return torch.addcmul(y, w, theta.sigmoid(), value=-1)

    def information(self, theta: Tensor, w: Tensor) -> Tensor:
        chance = theta.sigmoid()
        return torch.addcmul(chance, chance, chance, value=-1).mul_(w)

    def own_information(self, y: Tensor, w: Tensor) -> Tensor:
        return y * (w - y) / w.clamp(min=1)

    def link(self, y: Tensor, w: Tensor) -> Tensor:
        return ((y + 0.5) / (w - y + 0.5)).log()

    def mode(self, eta: Tensor, phi: Tensor, y: Tensor, w: Tensor) -> Tensor:
        weight = self.own_information(y, w) + (w > 1) / 2
        theta = torch.lerp(eta, self.link(y, w), weight / (weight + phi))
        for _ in range(4):
            theta = self.newton(theta, eta, phi, y, w)
        return theta

    def mean(self, eta: Tensor, phi: Tensor) -> Tensor:
        total, sd = torch.zeros_like(eta), phi.rsqrt()
        for node, weight in QUADRATURE:
            total.add_((eta + sd * node).sigmoid_(), alpha=weight)
        return total

    def sample(self, theta: Tensor, w: Tensor, rng: Random) -> Tensor:
        return torch.binomial(w.expand_as(theta), theta.sigmoid(), generator=rng.generator)


class Bernoulli(Binomial):
    """One trial a cell: the likelihood is so flat that the mode is one step from eta."""

    def mode(self, eta: Tensor, phi: Tensor, y: Tensor, w: Tensor) -> Tensor:
        return self.newton(eta, eta, phi, y, w)


class Poisson(Family):
    """y ~ Poisson(w exp(theta))."""

    def log_kernel(self, theta: Tensor, y: Tensor, w: Tensor) -> Tensor:
        # Measured from the saturated fit, so that large counts do not cancel.
        size = y.clamp(min=1)
        excess = theta + (w / size).log()
        return torch.where(w > 0, y * excess - size * excess.expm1(), 0.0)

    def log_constant(self, y: Tensor, w: Tensor) -> Tensor:
        return torch.where(w > 0, torch.xlogy(y, y) - y.clamp(min=1) - (y + 1).lgamma(), 0.0)

    def score(self, theta: Tensor, y: Tensor, w: Tensor) -> Tensor:
        return y - self.information(theta, w)

    def information(self, theta: Tensor, w: Tensor) -> Tensor:
        return w * _bounded_exp(theta)

    def own_information(self, y: Tensor, w: Tensor) -> Tensor:
        return y

    def link(self, y: Tensor, w: Tensor) -> Tensor:
        return torch.where(w > 0, ((y + 0.5) / w).log(), 0.0)

    def mode(self, eta: Tensor, phi: Tensor, y: Tensor, w: Tensor) -> Tensor:
        # The mode is `ceiling` less a Lambert W, which Winitzki's formula gives within 2%.
        ceiling = eta + y / phi
        rough = softplus(ceiling + (w / phi).log())
        lambert = rough * (1 - rough.log1p() / (rough + 2))
        theta = torch.where(lambert > 1, (lambert * phi / w).log(), ceiling - lambert)
        return self.newton(theta, eta, phi, y, w)

    def mean(self, eta: Tensor, phi: Tensor) -> Tensor:
        return _bounded_exp(eta + 0.5 / phi)

    def sample(self, theta: Tensor, w: Tensor, rng: Random) -> Tensor:
        return torch.poisson(self.information(theta, w).clamp(max=2.0**60), generator=rng.generator)


def _bounded_exp(x: Tensor) -> Tensor:
    """exp, capped far above any count, so that a missing cell gives 0 and sums stay finite."""
    return x.clamp(max=0.75 * math.log(torch.finfo(x.dtype).max)).exp()


def family_of(name: str, has_trials: bool) -> Family | None:
    """None stands for the Gaussian family, whose theta needs no Metropolis step."""
    if name == "bernoulli":
        return Binomial() if has_trials else Bernoulli()
    return Poisson() if name == "poisson" else None
