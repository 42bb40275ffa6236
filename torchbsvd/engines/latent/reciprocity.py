"""The joint law of a directed network's two cells (i, j) and (j, i), given their theta.

Their logistic noises follow Ali, Mikhail and Haq's bivariate logistic law, so each cell alone is
still Bernoulli(sigmoid(theta)). With chances p and q, both ties are there with probability

    p q / (1 - rho (1 - p) (1 - q)),      rho = tanh(coupling)

A cell's sign is 1 for a tie, -1 for none, and 0 if it is missing. A missing cell counts as no tie
of chance zero, which leaves its mirror's own law.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchbsvd.families.theta import QUADRATURE

Halves = tuple[Tensor, Tensor]  # cells (i, j), and cells (j, i) in the same places


class Dependence(NamedTuple):
    """A pair's probability, over that under independence, is a ratio of two lines in rho."""

    above: Tensor
    below: Tensor

    @classmethod
    def of(cls, p: Tensor, q: Tensor, y: Tensor, mirror: Tensor) -> "Dependence":
        """For the cell y of chance p, and its mirror of chance q. Nothing here cancels."""
        return cls(torch.lerp(p, y, mirror).addcmul_(q, 1 - y), torch.addcmul(p, q, 1 - p))

    def ratio(self, coupling: Tensor) -> Tensor:
        # 1 - rho is formed apart, since rho can be within rounding of 1.
        rho, gap = coupling.tanh(), 2 * (-2 * coupling).sigmoid()
        return (self.above * rho).add_(gap).div_((self.below * rho).add_(gap))


def dependence(theta: Halves, signs: Halves) -> Dependence:
    p, q = (half.sigmoid().mul_(sign.abs()) for half, sign in zip(theta, signs, strict=True))
    return Dependence.of(p, q, signs[0].relu(), signs[1].relu())


def log_likelihood(theta: Halves, signs: Halves, coupling: Tensor) -> Tensor:
    """Of each pair."""
    chance = dependence(theta, signs).ratio(coupling)
    for half, sign in zip(theta, signs, strict=True):
        # The last factor makes up for the sigmoid of a missing cell, which is a half.
        chance.mul_((half * sign).sigmoid_()).mul_(2 - sign.abs())
    return chance.log_()


def slopes(against: Halves, absent: Halves, coupling: Tensor) -> Halves:
    """Of `log_likelihood` in each theta, from 1 - chance and 1 - y. It overwrites the latter."""
    # Kept off 1, so that nothing below rounds to zero. A slope need not be exact.
    inverse = (coupling.tanh() * (1 - 8 * torch.finfo(coupling.dtype).eps)).reciprocal()
    scores = against[0] - absent[0], against[1] - absent[1]
    below = torch.addcmul(inverse, *against, value=-1)
    above = torch.addcmul(below, *scores)
    for own, other in ((0, 1), (1, 0)):
        pull = absent[other].div_(above).addcdiv_(against[other], below, value=-1)
        scores[own].add_(pull.mul_(against[own])).addcmul_(pull, against[own], value=-1)
    return scores


def chance_given_mirror(
    eta: Tensor, mirror_theta: Tensor, mirror: Tensor, phi: Tensor, coupling: Tensor
) -> Tensor:
    """P(y = 1) given the mirror and its theta, with the cell's own theta integrated out."""
    rho, gap, q = coupling.tanh(), 2 * (-2 * coupling).sigmoid(), mirror_theta.sigmoid()
    # Both sides of the ratio are lines in p.
    above, below = (gap + rho * mirror, rho * (1 - mirror)), (gap + rho * q, rho * (1 - q))
    total, sd = torch.zeros_like(eta), phi.rsqrt()
    for node, weight in QUADRATURE:
        p = (eta + sd * node).sigmoid_()
        total.addcdiv_(torch.addcmul(*above, p).mul_(p), torch.addcmul(*below, p), value=weight)
    return total.clamp_(max=1)


def mean_given_mirror(
    eta: Tensor, mirror_eta: Tensor, mirror: Tensor, phi: Tensor, coupling: Tensor
) -> Tensor:
    """`chance_given_mirror`, with the mirror's theta integrated out as well."""
    thetas = torch.stack([mirror_eta + phi.rsqrt() * node for node, _ in QUADRATURE], -1)
    prior = eta.new_tensor([weight for _, weight in QUADRATURE]).log()
    weights = (logsigmoid(thetas * (2 * mirror[..., None] - 1)) + prior).softmax(-1)
    total = torch.zeros_like(eta)
    for theta, weight in zip(thetas.unbind(-1), weights.unbind(-1), strict=True):
        total.addcmul_(weight, chance_given_mirror(eta, theta, mirror, phi, coupling))
    return total.clamp_(max=1)


def draw_ties(chance: Tensor, coupling: Tensor, uniform: Tensor) -> Tensor:
    """Networks [..., n, n]: the upper triangle, and then each other cell given its mirror."""
    upper = (uniform < chance).to(chance.dtype)
    factor = Dependence.of(chance, chance.mT, torch.ones_like(upper), upper.mT).ratio(coupling)
    return upper.triu() + (uniform < chance * factor).tril(-1)
