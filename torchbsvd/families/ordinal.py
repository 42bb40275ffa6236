"""Answers on a scale, such as 1 to 5, of which only the order is believed."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbsvd.families.family import Family, Rule
from torchbsvd.families.likelihood import (
    Cells,
    Formulas,
    Given,
    Likelihood,
    Setting,
    logistic_information,
)
from torchbsvd.numerics.elementwise import sigmoid, softplus
from torchbsvd.numerics.random import Random

_BEYOND = 1e4  # the cut below the lowest level and above the highest


class Ordinal(Family):
    name, size_option, noise_name = "ordinal", None, None
    options, priors, ordered = (), (), True

    def rules(self, y: Tensor, w: Tensor | None) -> list[Rule]:
        return []

    def stabilised(self, eta: Tensor) -> Tensor:
        """However many levels there are, a cell's information is at most a third."""
        return eta / 3**0.5

    def varies_by_column(self, has_many_gaps: bool) -> bool:
        """Each question of a survey has its own scale, while ratings share one."""
        return not has_many_gaps

    def likelihood(self, setting: Setting) -> Likelihood:
        return CumulativeLogit(setting)


def ordinal_score(eta: Tensor, y: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    return sigmoid(lower - eta) - sigmoid(eta - upper)


def ordinal_kernel(eta: Tensor, y: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    return -softplus(lower - eta) - softplus(eta - upper)


def ordinal_mean(eta: Tensor, rise: Tensor, cut: Tensor) -> Tensor:
    return rise * sigmoid(eta - cut)


class CumulativeLogit(Likelihood):
    """P(y > level l) = sigmoid(eta - cut l).

    The middle cut is 0, since eta has an intercept.
    `parameters` holds the logs of the gaps between cuts.
    """

    centre, spread = (0.0, 1.5), 0.5
    formulas = Formulas(ordinal_score, ordinal_kernel)
    mean_formula = staticmethod(ordinal_mean)

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        assert setting.levels is not None
        self.levels = setting.levels
        self.kinds = self.levels.shape[1] - 2

    def at(self, parameters: Tensor, cells: Cells) -> Given:
        """The cuts below and above y; and along a last axis all cuts, and the levels."""
        levels = self.levels.to(parameters)
        is_used = (self.levels.diff() > 0).to(parameters.device)[None, :, None]
        middle = (is_used.sum(3, keepdim=True) - 1) // 2
        cuts = pad(
            parameters.view(*parameters.shape[:2], self.kinds, self.groups).mT.exp().cumsum(3),
            (1, 0),
        )
        cuts = torch.where(is_used, cuts - cuts.take_along_dim(middle, 3), _BEYOND)
        cuts = cuts[:, cells.dataset, self.group_of(cells)]
        levels = levels[cells.dataset][None]
        level = torch.zeros_like(cells.y, dtype=torch.long)
        for each in levels[0].to(cells.y).unbind(-1)[:-1]:
            level = level + (cells.y > each)
        level = level[None, ..., None]
        lower = pad(cuts, (1, 0), value=-_BEYOND).take_along_dim(level, -1)[..., 0]
        upper = pad(cuts, (0, 1), value=_BEYOND).take_along_dim(level, -1)[..., 0]
        return lower, upper, cuts, levels

    def log_constant(self, y: Tensor, given: Given) -> Tensor:
        return (given[0] - given[1]).expm1_().neg_().log_().double()

    def information(self, eta: Tensor, y: Tensor, given: Given) -> Tensor:
        return logistic_information(eta - given[0]) + logistic_information(eta - given[1])

    def mean(self, eta: Tensor, given: Given) -> Tensor:
        cuts, levels = given[2:]
        total = torch.zeros_like(eta) + levels[..., 0]
        for cut, rise in zip(cuts.unbind(-1), levels.diff().unbind(-1), strict=True):
            total.addcmul_((eta - cut).sigmoid_(), rise)
        return total

    def mean_terms(self, given: Given) -> tuple[Tensor, Tensor]:
        """The first rises from 0 to the lowest level, at a cut that every eta passes."""
        cuts, levels = given[2:]
        return pad(levels, (1, 0)).diff(), pad(cuts, (1, 0), value=-_BEYOND)

    def sample(self, eta: Tensor, given: Given, rng: Random) -> Tensor:
        noisy = eta + rng.uniform(*eta.shape).logit()
        level = (noisy[..., None] > given[2]).sum(-1, keepdim=True)
        return given[3].to(eta).take_along_dim(level, -1)[..., 0]

    def rough(self, total: Tensor, size: Tensor) -> tuple[Tensor, Tensor]:
        lowest = self.levels[:, :1]
        highest = self.levels[:, -1:]
        share = ((total - lowest * size) / (highest - lowest) + 0.5) / (size + 1)
        return share.logit(), size * share * (1 - share)

    def log_odds(self, eta: Tensor, y: Tensor, given: Given) -> tuple[Tensor, Tensor]:
        return eta[..., None] - given[2], (given[2] <= given[0][..., None]).to(eta.dtype)

    def zero(self, given: Given) -> tuple[Tensor, Tensor]:
        """For data whose lowest level is 0."""
        first = given[2][..., 0]
        return torch.ones_like(first), -first
