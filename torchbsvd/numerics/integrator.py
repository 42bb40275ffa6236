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


def schedule(gradients: int, scheme: Scheme) -> list[tuple[float, float]]:
    """For each gradient and one more, a kick and then a drift. The drifts add up to `gradients`."""
    stages = len(scheme.drifts)
    # The last kick of a step and the first of the next share a gradient.
    kicks = [
        scheme.kicks[k % stages] * (2 if k and not k % stages else 1) for k in range(gradients)
    ]
    steps = [(kick * stages, scheme.drifts[k % stages] * stages) for k, kick in enumerate(kicks)]
    return [*steps, (scheme.kicks[-1] * stages, 0.0)]


def integrate(
    position: Parts,
    momentum: Parts,
    force: Callable[[Parts], Parts],
    step: Parts,
    gradients: int,
    scheme: Scheme,
) -> tuple[Parts, Parts]:
    """Go `gradients` times `step`, which may differ by coordinate and so stand in for a mass."""

    def add(values: Parts, rates: Parts, share: float) -> Parts:
        parts = zip(values, rates, step, strict=True)
        return [torch.addcmul(*each, value=share) for each in parts]

    for kick, drift in schedule(gradients, scheme):
        momentum = add(momentum, force(position), kick)
        position = add(position, momentum, drift) if drift else position
    return position, momentum
