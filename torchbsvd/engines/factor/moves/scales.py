"""The scales of the nodes' prior, given the nodes, by a ladder of Metropolis steps.

They need only sums of squares, so a step costs nothing. Their law is as narrow as one over the
root of the nodes, and may lie far away: long steps find it, and short ones draw from it.
"""

import math

import torch
from torch import Tensor

from torchbsvd.engines.factor.model.model import State
from torchbsvd.engines.factor.model.target import Target
from torchbsvd.numerics.random import Random

_LONGEST = 0.2
_SHRINKING = 0.5
_STEPS_A_RUNG = 8
# On the scale of atanh. Langevin steps understate the gap between a node's two roles, which would
# close without end.
MOST_CORRELATION = 2.0


def draw_scales(state: State, target: Target, rng: Random) -> State:
    """The rows of the nodes are independent, so each takes or refuses its own step."""
    rows = target.model.rows
    table = rows.scales
    moments = rows.moments(target.residuals(state.nodes))

    def log_density(scales: Tensor) -> Tensor:
        """[B, R]."""
        beyond = (scales.abs() > MOST_CORRELATION) * (1 - table.is_variance)
        total = rows.log_density(rows.unfolded(scales), moments)
        return total.masked_fill_(beyond @ rows.to_rows > 0, -math.inf)

    scales = state.scales.double()
    current = log_density(scales)
    narrowest = rows.node_count**-0.5
    rungs = max(1, math.ceil(math.log(narrowest / _LONGEST, _SHRINKING)))
    for step in range(rungs * _STEPS_A_RUNG):
        size = _LONGEST * _SHRINKING ** (step // _STEPS_A_RUNG)
        proposal = scales + size * table.free * rng.normal(*scales.shape)
        proposed = log_density(proposal)
        accepted = rng.accept(proposed - current)
        current = torch.where(accepted, proposed, current)
        scales = torch.where(accepted[:, table.row], proposal, scales)
    return state._replace(scales=scales.to(state.scales))
