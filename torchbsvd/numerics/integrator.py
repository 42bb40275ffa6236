"""Reversible, volume-preserving integrators of Hamilton's equations with a unit mass."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

Parts = Sequence[Tensor]  # each [B, ...]


class Scheme(NamedTuple):
    """The shares of one step: kicks, with a drift between each two. Both are palindromes."""

    kicks: tuple[float, ...]
    drifts: tuple[float, ...]


LEAPFROG = Scheme((0.5, 0.5), (1.0,))
# McLachlan (1995): the two-stage scheme of least error at short steps.
TWO_STAGE = Scheme((0.193183, 0.613634, 0.193183), (0.5, 0.5))
# Blanes, Casas and Sanz-Serna (2014): far less energy error for the same gradients, but stable
# only up to two thirds of the leapfrog's step.
FOUR_STAGE = Scheme(
    (0.0713539, 0.2685488, 0.3201946, 0.2685488, 0.0713539),
    (0.1916678, 0.3083322, 0.3083322, 0.1916678),
)


def integrate(
    position: Parts,
    momentum: Parts,
    force: Callable[[Parts], Parts],
    step: Parts,
    gradients: int,
    scheme: Scheme,
) -> tuple[Parts, Parts]:
    """Go `gradients` times `step`, which may differ by coordinate and so stand in for a mass."""
    stages = len(scheme.drifts)

    def add(values: Parts, rates: Parts, share: float) -> Parts:
        parts = zip(values, rates, step, strict=True)
        return [torch.addcmul(*each, value=share * stages) for each in parts]

    for index in range(gradients):
        stage = index % stages
        # The last kick of a step and the first of the next share a gradient.
        kick = scheme.kicks[stage] * (2 if index and not stage else 1)
        momentum = add(momentum, force(position), kick)
        position = add(position, momentum, scheme.drifts[stage])
    return position, add(momentum, force(position), scheme.kicks[-1])
