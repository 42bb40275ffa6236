"""The variances and correlations of the nodes, given the nodes, by a ladder of Metropolis steps.

They need only sums of squares, so a step costs nothing. Their law is as narrow as one over the
root of the nodes, and may lie far away: long steps find it, and short ones draw from it.
"""

import math

import torch
from torch import Tensor

from torchbsvd.engines.factor.density import log_prior_by_term, log_variances, node_prior
from torchbsvd.engines.factor.model import FactorModel, Point, Slots
from torchbsvd.numerics.random import Random

_LONGEST, _SHRINKING, _STEPS_A_RUNG = 0.2, 0.5, 8
# Langevin steps understate the gap between a node's two roles, which would close without end.
MOST_ALIGNMENT = 2.0


def draw_variances(point: Point, model: FactorModel, slots: Slots, rng: Random) -> Point:
    moments = model.kernels.moments(point.nodes, model.ends, model.two_roles)
    moments = moments._replace(squares=moments.squares.double())
    free, aligned = torch.cat(model.free(slots), 2), model.free_alignments(slots)

    def log_density(x: Point) -> Tensor:
        """[B, 1 + S]."""
        prior = node_prior(log_variances(x, slots), x.alignment, model)
        total = log_prior_by_term(x, prior, moments, model, slots)
        return total.masked_fill_(x.alignment.abs() > MOST_ALIGNMENT, -math.inf)

    state = Point(*point[:3], *(x.double() for x in point[3:]))
    current, moving = log_density(state), (free[:, 0], free[:, 1:, 0], aligned)
    rungs = max(1, math.ceil(math.log(_LONGEST * point.nodes.shape[2] ** 0.5, 1 / _SHRINKING)))
    for step in range(rungs * _STEPS_A_RUNG):
        size = _LONGEST * _SHRINKING ** (step // _STEPS_A_RUNG)
        moved = [
            torch.addcmul(x, moves, rng.normal(*x.shape), value=size)
            for x, moves in zip(state[3:], moving, strict=True)
        ]
        proposed = log_density(Point(*point[:3], *moved))
        accepted = rng.accept(proposed - current)
        current = torch.where(accepted, proposed, current)
        parts = accepted[:, :1], accepted[:, 1:], accepted
        state = Point(*point[:3], *map(torch.where, parts, moved, state[3:]))
    return Point(*point[:3], *(x.to(point.nodes.dtype) for x in state[3:]))
