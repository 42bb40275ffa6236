"""Answers on a scale, such as 1 to 5, of which only the order is believed."""

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, pad

from torchbsvd.families.family import Family, Rule
from torchbsvd.families.likelihood import Cells, Given, Likelihood, Setting, logistic_information
from torchbsvd.numerics.elementwise import sigmoid, softplus
from torchbsvd.numerics.random import Random

_MOST_QUESTIONS = 500
_BEYOND = 1e4  # the cut below the lowest level and above the highest


class Ordinal(Family):
    name, size_option, noise_name = "ordinal", None, None
    options, priors, ordered = (), (), True

    def rules(self, y: Tensor, w: Tensor | None) -> list[Rule]:
        return []

    def varies_by_column(self, shape: tuple[int, int]) -> bool:
        """A survey has few, full columns."""
        return shape[1] <= _MOST_QUESTIONS and shape[0] > shape[1]

    def likelihood(self, setting: Setting) -> Likelihood:
        return CumulativeLogit(setting)


def ordinal_kernel(eta: Tensor, y: Tensor, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
    below = lower - eta
    above = eta - upper
    return sigmoid(below) - sigmoid(above), -softplus(below) - softplus(above)


def ordinal_mean(eta: Tensor, rise: Tensor, cut: Tensor) -> Tensor:
    return rise * sigmoid(eta - cut)


class CumulativeLogit(Likelihood):
    """P(y > level l) = sigmoid(eta - cut l).

    The middle cut is 0, since eta has an intercept. `own` holds the logs of the gaps between cuts.
    """

    centre, spread = (0.0, 1.5), 0.5
    kernel = staticmethod(ordinal_kernel)
    mean_kernel = staticmethod(ordinal_mean)

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        assert setting.levels is not None
        self.levels, self.kinds = setting.levels, len(setting.levels) - 2

    def at(self, own: Tensor, cells: Cells) -> Given:
        """The cuts below and above y, and all cuts along a last axis."""
        cuts = pad(own.view(*own.shape[:2], self.kinds, self.groups).mT.exp().cumsum(3), (1, 0))
        cuts = (cuts - cuts[..., self.kinds // 2, None])[:, cells.dataset, self.group_of(cells)]
        level = torch.bucketize(cells.y.contiguous(), self.levels.to(cells.y)[:-1])[None, ..., None]
        lower = pad(cuts, (1, 0), value=-_BEYOND).take_along_dim(level, -1)[..., 0]
        return lower, pad(cuts, (0, 1), value=_BEYOND).take_along_dim(level, -1)[..., 0], cuts

    def log_kernel(self, eta: Tensor, y: Tensor, given: Given) -> Tensor:
        return logsigmoid(eta - given[0]).add_(logsigmoid(given[1] - eta))

    def log_constant(self, y: Tensor, given: Given) -> Tensor:
        return (given[0] - given[1]).expm1_().neg_().log_().double()

    def score(self, eta: Tensor, y: Tensor, given: Given) -> Tensor:
        return (given[0] - eta).sigmoid_().sub_((eta - given[1]).sigmoid_())

    def information(self, eta: Tensor, y: Tensor, given: Given) -> Tensor:
        return logistic_information(eta - given[0]) + logistic_information(eta - given[1])

    def mean(self, eta: Tensor, given: Given) -> Tensor:
        levels = self.levels.to(eta)
        total = torch.zeros_like(eta) + levels[0]
        for cut, rise in zip(given[2].unbind(-1), levels.diff(), strict=True):
            total.addcmul_((eta - cut).sigmoid_(), rise)
        return total

    def mean_terms(self, given: Given) -> tuple[Tensor, Tensor]:
        """The first rises from 0 to the lowest level, at a cut that every eta passes."""
        levels = self.levels.to(given[2])
        return levels.diff(prepend=levels.new_zeros(1)), pad(given[2], (1, 0), value=-_BEYOND)

    def sample(self, eta: Tensor, given: Given, rng: Random) -> Tensor:
        noisy = eta + rng.uniform(*eta.shape).logit()
        return self.levels.to(eta)[(noisy[..., None] > given[2]).sum(-1)]

    def rough(self, total: Tensor, size: Tensor) -> tuple[Tensor, Tensor]:
        lowest, highest = self.levels[0], self.levels[-1]
        share = ((total - lowest * size) / (highest - lowest) + 0.5) / (size + 1)
        return share.logit(), size * share * (1 - share)

    def log_odds(self, eta: Tensor, y: Tensor, given: Given) -> tuple[Tensor, Tensor]:
        return eta[..., None] - given[2], (given[2] <= given[0][..., None]).to(eta.dtype)

    def zero(self, given: Given) -> tuple[Tensor, Tensor]:
        """For data whose lowest level is 0."""
        first = given[2][..., 0]
        return torch.ones_like(first), -first
