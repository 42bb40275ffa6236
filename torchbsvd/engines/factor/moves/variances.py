"""The variances and correlations of the nodes, given the nodes, by a ladder of Metropolis steps.

They need only sums of squares, so a step costs nothing. Their law is as narrow as one over the
root of the nodes, and may lie far away: long steps find it, and short ones draw from it.
"""

import math

import torch
from torch import Tensor

from torchbsvd.engines.factor.model.state import Kind, State
from torchbsvd.engines.factor.model.target import Target
from torchbsvd.numerics.random import Random

_LONGEST = 0.2
_SHRINKING = 0.5
_STEPS_A_RUNG = 8
# On the scale of atanh. Langevin steps understate the gap between a node's two roles, which would
# close without end.
MOST_CORRELATION = 2.0


def draw_variances(state: State, target: Target, rng: Random) -> State:
    """The rows of the nodes are independent, so each takes or refuses its own step."""
    layout = target.layout
    first = layout.linear_count
    moments = target.moments(target.residuals(state.nodes))
    moments = moments._replace(squares=moments.squares.double())
    is_bounded = layout.of_kind[Kind.CORRELATION][first:]
    free = layout.free[:, first:].double()

    def log_density(values: Tensor) -> Tensor:
        """[B, 1 + S]."""
        unfolded = state.with_values(values).unfolded()
        total = target.log_prior_by_row(unfolded, target.precision(unfolded), moments)
        beyond = (values[:, first:].abs() > MOST_CORRELATION) & is_bounded
        return total.masked_fill_(beyond.double() @ layout.to_rows > 0, -math.inf)

    values = state.values.to(torch.float64, copy=True)
    current = log_density(values)
    narrowest = state.nodes.shape[2] ** -0.5
    rungs = max(1, math.ceil(math.log(narrowest / _LONGEST, _SHRINKING)))
    for step in range(rungs * _STEPS_A_RUNG):
        size = _LONGEST * _SHRINKING ** (step // _STEPS_A_RUNG)
        noise = torch.cat([rng.normal(*block.free.shape) for block in layout.variances], 1)
        proposal = values.clone()
        proposal[:, first:].addcmul_(free, noise, value=size)
        proposed = log_density(proposal)
        accepted = rng.accept(proposed - current)
        current = torch.where(accepted, proposed, current)
        values[:, first:] = torch.where(
            accepted[:, layout.rows], proposal[:, first:], values[:, first:]
        )
    return state.with_values(values.to(state.values.dtype))
