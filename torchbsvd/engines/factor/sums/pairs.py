"""The law of two cells that mirror each other: exp(eta y + eta' y' + rho y y'), normalised."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, softplus

from torchbsvd.engines.factor.sums.layouts import Layout


def paired_log_odds(eta: Tensor, mirror_eta: Tensor, rho: Tensor, returned: Tensor) -> Tensor:
    """Of a tie, given its mirror's value `returned`; where that is NaN, by itself."""
    by_itself = softplus(mirror_eta + rho) - softplus(mirror_eta)
    return eta + torch.where(returned.isnan(), by_itself, rho * returned)


class Law(NamedTuple):
    """What follows from eta and rho alone, for a list of cells."""

    eta: Tensor
    rho: Tensor
    mean: Tensor  # E[y]
    both: Tensor  # E[y y']


def pair_law(eta: Tensor, rho: Tensor, mirrored: Callable[[Tensor], Tensor]) -> Law:
    """The formulas are those of `all_cells`."""
    probability = eta.sigmoid()
    gain = rho.expm1()
    one = eta.new_ones(())
    both = mirrored(probability) * probability
    both.div_(torch.addcmul(one, both, gain))
    return Law(eta, rho, probability.lerp_(one, both * gain), both.mul_(gain + 1))


class Pairs:
    """A list of cells that holds each one's mirror too. Each cell carries half of its pair."""

    def __init__(self, y: Tensor, seen: Tensor, layout: Layout) -> None:
        """`seen` is 1 or 0, and `y` is 0 where it is not seen."""
        self.y = y
        self.seen = seen
        self.mirrored = layout.mirrored
        self.returned = layout.mirrored(y)
        self.mirror_seen = layout.mirrored(seen)
        self.mutual = y * self.returned
        self.informed = torch.maximum(seen, self.mirror_seen)
        self.some_are_half_seen = not torch.equal(seen, self.mirror_seen)

    def scores(self, law: Law) -> tuple[Tensor, Tensor]:
        """In eta, and twice that in rho."""
        known = self.y
        mutual = self.mutual
        if self.some_are_half_seen:
            known = (
                torch.addcmul(law.eta, law.rho, self.returned).sigmoid_().lerp_(self.y, self.seen)
            )
            mutual = known * self.mirrored(known)
        return (known - law.mean).mul_(self.informed), (mutual - law.both).mul_(self.informed)

    def log_density(self, eta: Tensor, rho: Tensor) -> Tensor:
        sign = 2 * self.y - 1
        mirror_eta = self.mirrored(eta)
        alone = logsigmoid(sign * (eta + softplus(mirror_eta + rho) - softplus(mirror_eta)))
        given = logsigmoid(sign * torch.addcmul(eta, rho, self.returned))
        return alone.lerp_(given, self.mirror_seen / 2).mul_(self.seen)
