"""Priors over the layers and steps, with variances of their own.

Those are drawn from their full conditionals at the start of each scan, so a chain does not keep
them. They change in place, since a back end may have recorded where they lie.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbsvd.numerics.random import Random

_SHARES = 24
_LEAST_SHARE = 0.01


class InverseGamma(NamedTuple):
    """Of a variance, whose inverse is Gamma(df / 2, rate df variance / 2)."""

    df: float
    variance: float

    def precision(self, squares: Tensor, count: Tensor | float, rng: Random) -> Tensor:
        """A draw, given the sum of squares of so many values."""
        shape = torch.zeros_like(squares) + (self.df + count) / 2
        return rng.gamma(shape) / ((self.df * self.variance + squares) / 2)


@dataclass(frozen=True)
class Walk:
    """Of values [B, layers, steps, K]: in each layer a random walk, with normal increments.

    A step that `is_first` starts anew, around the centre.
    """

    shape: tuple[int, int, int]
    is_first: Tensor  # [steps, 1], of 1 and 0
    centre: Tensor  # [B, 1, 1, 1]
    first_precision: Tensor  # likewise
    step_precision: Tensor

    @property
    def precision(self) -> Tensor:
        """[B, 1, steps, 1]: of each innovation."""
        return self.step_precision.lerp(self.first_precision, self.is_first)

    @property
    def diagonal(self) -> Tensor:
        """A bound on the precision of any combination of the values, by step."""
        return self.first_precision * self.is_first + 4 * self.step_precision * (
            self.is_first.amin() == 0
        )

    def innovations(self, x: Tensor) -> Tensor:
        x = x.unflatten(1, self.shape)
        before = torch.cat([x[:, :, :1], x[:, :, :-1]], 2)
        return x - before * (1 - self.is_first) - self.centre * self.is_first

    def log_density(self, x: Tensor) -> Tensor:
        return (self.innovations(x).square() * self.precision / -2).flatten(1)

    def gradient(self, x: Tensor) -> Tensor:
        pull = self.innovations(x) * self.precision
        later = pull * (1 - self.is_first)
        return (torch.cat([later[:, :, 1:], 0 * later[:, :, :1]], 2) - pull).flatten(1)

    def draw_step_precision(
        self, x: Tensor, used: Tensor, prior: InverseGamma, rng: Random
    ) -> None:
        """`used` [B, 1, 1, K] is 0 for values that are no part of the model."""
        counted = (used * (1 - self.is_first)).expand(-1, self.shape[0], -1, -1)
        squares, count = (_total(x) for x in (self.innovations(x).square() * counted, counted))
        self.step_precision.copy_(prior.precision(squares, count, rng))

    def draw_start(self, x: Tensor, used: Tensor, rng: Random) -> None:
        """A first value is N(sqrt(1 - v), v), so its mean square is 1. v is one of `shares`."""
        x = x.unflatten(1, self.shape)
        counted = (used * self.is_first).expand_as(x)
        count, total, squares = (_total(counted * x**power)[:, 0, 0] for power in range(3))
        v = shares(x)
        mean = (1 - v).sqrt()
        log_chances = (squares - 2 * mean * total + count * mean.square()) / v + count * v.log()
        chosen = v[rng.choose((log_chances / -2).softmax(1))][..., None, None]
        self.centre.copy_((1 - chosen).sqrt())
        self.first_precision.copy_(1 / chosen)

    def drawn(self, width: int, rng: Random) -> Tensor:
        """[B, layers, steps, width], from the prior."""
        noise = rng.normal(len(self.centre), *self.shape[:2], width) * self.precision.rsqrt()
        values: list[Tensor] = []
        for step, is_first in enumerate(self.is_first):
            before = values[-1] if values else self.centre[:, 0]
            values.append(before.lerp(self.centre[:, 0], is_first) + noise[:, :, step])
        return torch.stack(values, 2)

    def ahead(self, x: Tensor, steps: int, rng: Random) -> Tensor:
        """[B, layers, K]: so many steps after the last. Each step takes its own draws in turn."""
        last = x.unflatten(1, self.shape)[:, :, -1]
        return (
            last
            + sum(rng.normal(*last.shape) for _ in range(steps)) * self.step_precision[:, 0].rsqrt()
        )


def _total(x: Tensor) -> Tensor:
    return x.sum((1, 2, 3), keepdim=True)


def shares(like: Tensor) -> Tensor:
    """The values of v, which are equally likely: from layers that are alike to unrelated ones."""
    return (
        _LEAST_SHARE ** torch.linspace(1, 0, _SHARES, dtype=like.dtype, device=like.device).square()
    )


def make_walk(
    shape: tuple[int, int, int], first_steps: int, like: Tensor, centre: float, variance: float
) -> Walk:
    """`like` is [B, 1]."""
    is_first = pad(like.new_ones(min(first_steps, shape[1])), (0, max(0, shape[1] - first_steps)))
    ones = torch.ones_like(like)[..., None, None]
    return Walk(shape, is_first[:, None], ones * centre, ones / variance, ones * 50)
