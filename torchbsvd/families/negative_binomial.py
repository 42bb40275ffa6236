"""Counts whose rate varies around exp(eta) by a gamma factor."""

import math
from typing import ClassVar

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
from torchbsvd.numerics.elementwise import exp, sigmoid, softplus
from torchbsvd.numerics.random import Random


class Counts(Family):
    size_option = "offset"
    with_more_zeros: ClassVar[str | None] = "negative_binomial"

    def sizes(self, given: Tensor) -> tuple[Tensor, Rule]:
        bad = ~(given.abs() < 80)
        return given.exp(), (bad, "offset must be the log of an exposure, between -80 and 80")


class NegativeBinomial(Counts):
    """Each column has a dispersion of its own."""

    name, options, priors = "negative_binomial", (), ()
    with_more_zeros = "zero_inflated"

    def varies_by_column(self, has_many_gaps: bool) -> bool:
        return True

    def likelihood(self, setting: Setting) -> Likelihood:
        return GammaPoisson(setting)


def gamma_poisson_score(eta: Tensor, y: Tensor, r: Tensor, shift: Tensor) -> Tensor:
    return y - (y + r) * sigmoid(eta + shift)


def gamma_poisson_kernel(eta: Tensor, y: Tensor, r: Tensor, shift: Tensor) -> Tensor:
    z = eta + shift
    return -y * softplus(-z) - r * softplus(z)


def gamma_poisson_mean(eta: Tensor, r: Tensor, shift: Tensor) -> Tensor:
    return r * exp(eta + shift)


class GammaPoisson(Likelihood):
    """y has the mean m = w exp(eta) and the variance m + m^2 / r. `parameters` is log r."""

    kinds, centre = 1, (2.0, 2.0)
    has_log_link = True
    formulas = Formulas(gamma_poisson_score, gamma_poisson_kernel)
    mean_formula = staticmethod(gamma_poisson_mean)

    def at(self, parameters: Tensor, cells: Cells) -> Given:
        log_r = parameters[:, cells.dataset, self.group_of(cells)]
        return log_r.exp(), cells.size.log() - log_r

    def log_constant(self, y: Tensor, given: Given) -> Tensor:
        y, r = y.double(), given[0].double()
        return (y + r).lgamma_().sub_(r.lgamma()).sub_((y + 1).lgamma_())

    def information(self, eta: Tensor, y: Tensor, given: Given) -> Tensor:
        r, shift = given
        return (y + r) * logistic_information(eta + shift)

    def mean(self, eta: Tensor, given: Given) -> Tensor:
        r, shift = given
        return bounded_exp(eta + shift).mul_(r)

    def sample(self, eta: Tensor, given: Given, rng: Random) -> Tensor:
        r, shift = given
        rate = bounded_exp(eta + shift) * rng.gamma(r.expand_as(eta).contiguous())
        return torch.poisson(rate.clamp(max=2.0**60), generator=rng.generator)

    def rough(self, total: Tensor, size: Tensor) -> tuple[Tensor, Tensor]:
        rate = (total + 0.5) / size.masked_fill(size <= 0, 1.0)
        return rate.log(), total / (1 + rate)

    def zero(self, given: Given) -> tuple[Tensor, Tensor]:
        r, shift = given
        return r, shift

    def noise_sd(self, parameters: Tensor) -> Tensor:
        """That of the log of the gamma factor, in a typical column."""
        return parameters.mean(2).exp().polygamma(1).sqrt()


def bounded_exp(x: Tensor) -> Tensor:
    """exp, capped far above any count, so that a missing cell gives 0 and sums stay finite."""
    return x.clamp(max=0.75 * math.log(torch.finfo(x.dtype).max)).exp()
