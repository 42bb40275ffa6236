"""Normal priors of a term's coefficients [B, layers, steps, width].

A prior may have variances of its own. Those are drawn from their full conditionals at the start of
each scan, so a chain does not keep them. `free` is [B, 1, 1, width], and 0 for what is not in use.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchbsvd.numerics.random import Random

_SHARES = 24
_LEAST_SHARE = 0.01


class Conditional(NamedTuple):
    """Each coefficient is normal around its parent, or if it has none, around its mean."""

    mean: Tensor
    precision: Tensor
    mass: Tensor  # a bound on the precision of any combination of it with others


class InverseGamma(NamedTuple):
    """Of a variance, whose inverse is Gamma(df / 2, rate df variance / 2)."""

    df: float
    variance: float

    def precision(self, squares: Tensor, count: Tensor, rng: Random) -> Tensor:
        """A draw, given the sum of squares of so many values."""
        shape = torch.zeros_like(squares) + (self.df + count) / 2
        return rng.gamma(shape) / ((self.df * self.variance + squares) / 2)


class Prior:
    has_variances = True

    def conditional(self, values: Tensor, free: Tensor, rng: Random) -> Conditional:
        """Its tensors broadcast against the values."""
        raise NotImplementedError

    def has_parent(self, step: Tensor) -> Tensor:
        """Whether a coefficient of this step follows that of the step before."""
        return step < 0

    def first_values(self, free: Tensor, rng: Random) -> Tensor:
        """Here `free` has the shape of the values."""
        return torch.zeros_like(free)

    def for_new_slots(self, values: Tensor, free: Tensor, count: int, rng: Random) -> Tensor:
        """Values of the width `count`, drawn beside these."""
        raise NotImplementedError

    def ahead(self, values: Tensor, free: Tensor, steps: int, rng: Random) -> Tensor:
        """[B, layers, 1, width]: so many steps after the last, each with its own draws in turn."""
        raise NotImplementedError


@dataclass(frozen=True)
class Fixed(Prior):
    """Independent, around zero."""

    precision: Tensor  # [B or 1, width]
    has_variances = False

    def conditional(self, values: Tensor, free: Tensor, rng: Random) -> Conditional:
        precision = self.precision[:, None, None]
        return Conditional(0 * precision, precision, precision)


@dataclass(frozen=True)
class VarianceBySide(Prior):
    """A value for each node, independent and around zero."""

    sides: tuple[slice, ...]
    of_variances: InverseGamma = InverseGamma(2.0, 0.05)  # noqa: RUF009

    def conditional(self, values: Tensor, free: Tensor, rng: Random) -> Conditional:
        found = []
        for side in self.sides:
            counted = free[..., side].expand_as(values[..., side])
            squares = _total(values[..., side].square())
            drawn = self.of_variances.precision(squares, _total(counted), rng)
            found.append(drawn.expand_as(free[..., side]))
        precision = torch.cat(found, 3)
        return Conditional(0 * precision, precision, precision)

    def first_values(self, free: Tensor, rng: Random) -> Tensor:
        # A variance that started near zero would take long to leave it.
        return rng.normal(*free.shape) * 0.2**0.5 * free

    def ahead(self, values: Tensor, free: Tensor, steps: int, rng: Random) -> Tensor:
        sds = self.conditional(values, free, rng).precision.rsqrt() * free
        *_, noise = (rng.normal(*values[:, :, :1].shape) for _ in range(steps))
        return sds * noise


@dataclass(frozen=True)
class RandomWalk(Prior):
    """In each layer. It starts at N(0, `first_variance`).

    Without that it starts at N(sqrt(1 - v), v), whose mean square is 1. v is one of `shares`.
    """

    first_steps: int  # that start anew: with lags the second too, as the first has no past
    of_steps: InverseGamma
    first_variance: float | None = None

    def has_parent(self, step: Tensor) -> Tensor:
        return step >= self.first_steps

    def conditional(self, values: Tensor, free: Tensor, rng: Random) -> Conditional:
        follows = self.has_parent(torch.arange(values.shape[2], device=values.device))[:, None]
        centre, first = self._start(values, free, rng)
        later = self._step_precision(values, free, rng)
        mass = first * ~follows + 4 * later * follows.any()
        return Conditional(centre * ~follows, torch.where(follows, later, first), mass)

    def _step_precision(self, values: Tensor, free: Tensor, rng: Random) -> Tensor:
        changes = values[:, :, self.first_steps - 1 :].diff(dim=2)
        squares = _total(changes.square() * free)
        return self.of_steps.precision(squares, _total(free.expand_as(changes)), rng)

    def _start(self, values: Tensor, free: Tensor, rng: Random) -> tuple[Tensor, Tensor]:
        """The mean and the precision of the first values."""
        if self.first_variance is not None:
            zero = values.new_zeros(len(values), 1, 1, 1)
            return zero, zero + 1 / self.first_variance
        first = values[:, :, : self.first_steps]
        count, total, squares = (_total(free * first**power)[:, 0, 0] for power in range(3))
        v = shares(values)
        mean = (1 - v).sqrt()
        log_chances = (squares - 2 * mean * total + count * mean.square()) / v + count * v.log()
        # Before there are any slots, layers are taken to be half alike.
        chosen = torch.where(count > 0, v[rng.choose((log_chances / -2).softmax(1))], 0.5)
        return (1 - chosen[..., None, None]).sqrt(), 1 / chosen[..., None, None]

    def for_new_slots(self, values: Tensor, free: Tensor, count: int, rng: Random) -> Tensor:
        mean, precision, _ = self.conditional(values, free, rng)
        drawn = mean + rng.normal(*values.shape[:3], count) * precision.rsqrt()
        start, walk = drawn.tensor_split([self.first_steps - 1], 2)
        return torch.cat([start, walk.cumsum(2)], 2)

    def ahead(self, values: Tensor, free: Tensor, steps: int, rng: Random) -> Tensor:
        sd = self._step_precision(values, free, rng).rsqrt()
        last = values[:, :, -1:]
        return last + sum(rng.normal(*last.shape) for _ in range(steps)) * sd


def _total(x: Tensor) -> Tensor:
    return x.sum((1, 2, 3), keepdim=True)


def shares(like: Tensor) -> Tensor:
    """The values of v, which are equally likely: from layers that are alike to unrelated ones."""
    powers = torch.linspace(1, 0, _SHARES, dtype=like.dtype, device=like.device)
    return _LEAST_SHARE ** powers.square()
