"""Negative binomial counts, of which a share are zeros whatever their mean."""

import torch
from torch import Tensor

from torchbsvd.families.family import Family
from torchbsvd.families.likelihood import Cells, Formulas, Given, Likelihood, Setting
from torchbsvd.families.negative_binomial import GammaPoisson
from torchbsvd.numerics.elementwise import exp, sigmoid, softplus
from torchbsvd.numerics.random import Random

# Both parameters share one prior around 2. So that of the extra zeros has its log odds around -2.5.
_SHIFT = 4.5


class ZeroInflated(Family):
    """Each column has a dispersion and a share of extra zeros of its own."""

    name, options, priors = "zero_inflated", (), ()
    size_option = None
    simple_zeros = False

    def varies_by_column(self, has_many_gaps: bool) -> bool:
        return True

    def likelihood(self, setting: Setting) -> Likelihood:
        return ExtraZeros(setting)


# Of a whole y, exp(-100 y) says whether it is 0.
def extra_zeros_score(eta: Tensor, y: Tensor, log_r: Tensor, log_odds: Tensor) -> Tensor:
    r = exp(log_r)
    is_extra = exp(-100 * y) * sigmoid(log_odds + r * softplus(eta - log_r))
    return (y - (y + r) * sigmoid(eta - log_r)) * (1 - is_extra)


def extra_zeros_kernel(eta: Tensor, y: Tensor, log_r: Tensor, log_odds: Tensor) -> Tensor:
    of_zero = -exp(log_r) * softplus(eta - log_r)
    is_zero = exp(-100 * y)
    either = log_odds + softplus(of_zero - log_odds)
    of_counts = of_zero - y * softplus(log_r - eta)
    return is_zero * either + (1 - is_zero) * of_counts - softplus(log_odds)


class ExtraZeros(GammaPoisson):
    """`parameters` is log r, and then the log odds of an extra zero."""

    kinds = 2
    formulas = Formulas(extra_zeros_score, extra_zeros_kernel)

    def at(self, parameters: Tensor, cells: Cells) -> Given:
        log_r, shifted = (x[:, cells.dataset, self.group_of(cells)] for x in parameters.chunk(2, 2))
        return log_r, shifted - _SHIFT

    def log_constant(self, y: Tensor, given: Given) -> Tensor:
        return super().log_constant(y, _of_counts(given))

    def information(self, eta: Tensor, y: Tensor, given: Given) -> Tensor:
        log_r, log_odds = given
        of_counts = log_r.exp() * (eta - log_r).sigmoid()  # also minus their score at 0
        is_counted = (-log_odds - log_r.exp() * softplus(eta - log_r)).sigmoid()  # of a 0
        return of_counts * ((-log_odds).sigmoid() - log_odds.sigmoid() * is_counted * of_counts)

    def mean(self, eta: Tensor, given: Given) -> Tensor:
        return super().mean(eta, _of_counts(given)) * (-given[1]).sigmoid()

    def mean_terms(self, given: Given) -> tuple[Tensor, Tensor]:
        return super().mean_terms(((-given[1]).sigmoid(), 0 * given[1]))

    def sample(self, eta: Tensor, given: Given, rng: Random) -> Tensor:
        counts = super().sample(eta, _of_counts(given), rng)
        return torch.where(rng.uniform(*eta.shape) < given[1].sigmoid(), 0, counts)

    def zero(self, given: Given) -> tuple[Tensor, Tensor]:
        return Likelihood.zero(self, given)

    def traces(self, parameters: Tensor) -> dict[str, Tensor]:
        share = (parameters.chunk(2, 2)[1] - _SHIFT).sigmoid().mean(2)
        return super().traces(parameters) | {"extra_zeros": share}

    def noise_sd(self, parameters: Tensor) -> Tensor:
        return super().noise_sd(parameters.chunk(2, 2)[0])


def _of_counts(given: Given) -> Given:
    return given[0].exp(), -given[0]
