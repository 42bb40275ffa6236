"""Ties, votes and other successes out of a number of trials."""

import torch
from torch import Tensor

from torchbsvd.families.family import Family, Rule
from torchbsvd.families.likelihood import (
    Cells,
    Formulas,
    Given,
    Likelihood,
    Setting,
    logistic_information,
)
from torchbsvd.families.reciprocity import RECIPROCAL_TIES
from torchbsvd.families.theta import QUADRATURE, ThetaFamily
from torchbsvd.numerics.elementwise import sigmoid, softplus
from torchbsvd.numerics.random import Random


class Binomial(ThetaFamily):
    """y ~ Binomial(w, sigmoid(theta))."""

    name, size_option, noise_name = "bernoulli", "trials", None
    logistic = True

    def rules(self, y: Tensor, w: Tensor | None) -> list[Rule]:
        too_many = y > (1 if w is None else w), "a count cannot exceed its trials"
        return [*super().rules(y, w), too_many]

    def stabilised(self, eta: Tensor) -> Tensor:
        return 2 * (eta / 2).exp().atan()

    def likelihood(self, setting: Setting) -> Likelihood:
        return Logistic(setting)

    def log_kernel(self, theta: Tensor, y: Tensor, w: Tensor) -> Tensor:
        return torch.addcmul(y * theta, w, softplus(theta), value=-1)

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

    def rate(self, eta: Tensor, phi: Tensor) -> Tensor:
        total, sd = torch.zeros_like(eta), phi.rsqrt()
        for node, weight in QUADRATURE:
            total.add_((eta + sd * node).sigmoid_(), alpha=weight)
        return total

    def sample(self, theta: Tensor, w: Tensor, rng: Random) -> Tensor:
        return torch.binomial(w.expand_as(theta), theta.sigmoid(), generator=rng.generator)


class Bernoulli(Binomial):
    """One trial a cell: the likelihood is so flat that the mode is one step from eta."""

    binary = True

    def with_sizes(self) -> Family:
        return Binomial()

    def rules(self, y: Tensor, w: Tensor | None) -> list[Rule]:
        bad = (y != 0) & (y != 1) & ~y.isnan()
        return [(bad, "binary data must be 0 or 1 (pass trials= for binomial data)")]

    def mode(self, eta: Tensor, phi: Tensor, y: Tensor, w: Tensor) -> Tensor:
        return self.newton(eta, eta, phi, y, w)


def logistic_score(eta: Tensor, y: Tensor, trials: Tensor, _: Tensor) -> Tensor:
    return y - trials * sigmoid(eta)


def logistic_kernel(eta: Tensor, y: Tensor, trials: Tensor, _: Tensor) -> Tensor:
    return y * eta - trials * softplus(eta)


def logistic_mean(eta: Tensor, trials: Tensor, _: Tensor) -> Tensor:
    return trials * sigmoid(eta)


class Logistic(Likelihood):
    """The binomial law with theta = eta."""

    family = Binomial()
    formulas = Formulas(logistic_score, logistic_kernel)
    pair_formulas = RECIPROCAL_TIES
    mean_formula = staticmethod(logistic_mean)

    def at(self, parameters: Tensor, cells: Cells) -> Given:
        return (cells.size,)

    def log_constant(self, y: Tensor, given: Given) -> Tensor:
        return self.family.log_constant(y.double(), given[0].double())

    def information(self, eta: Tensor, y: Tensor, given: Given) -> Tensor:
        return logistic_information(eta) * given[0]

    def mean(self, eta: Tensor, given: Given) -> Tensor:
        return eta.sigmoid().mul_(given[0])

    def sample(self, eta: Tensor, given: Given, rng: Random) -> Tensor:
        return self.family.sample(eta, given[0].to(eta.dtype), rng)

    def rough(self, total: Tensor, size: Tensor) -> tuple[Tensor, Tensor]:
        return self.family.link(total, size), self.family.own_information(total, size)

    def log_odds(self, eta: Tensor, y: Tensor, given: Given) -> tuple[Tensor, Tensor]:
        return eta[..., None], y[..., None]

    def zero(self, given: Given) -> tuple[Tensor, Tensor]:
        return given[0], torch.zeros_like(given[0])
