"""Each row of the nodes is normal, so they enter only by their moments around its mean.

The effects have a variance for each side. A slot has one for both: its floor times exp(height).
"""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchbsvd.engines.factor import rules
from torchbsvd.engines.factor.kernels.interface import Moments, Precision
from torchbsvd.engines.factor.model.nodes import Nodes
from torchbsvd.engines.factor.model.priors.scalars import (
    AtanhOfBeta,
    Exponential,
    LogOfInverseGamma,
)
from torchbsvd.engines.factor.model.state import Block, Kind, State

NEW_SLOT_IN_EDGES = 1.2  # its variance
_OF_EFFECT_VARIANCES = LogOfInverseGamma(df=2.0, variance=0.5)
_OF_HEIGHTS = Exponential(2.0)  # P(variance > t floors) = t^-rate
_OF_CORRELATIONS = AtanhOfBeta(2.0)


@dataclass(frozen=True)
class NormalNodes:
    """States must be `unfolded`."""

    nodes: Nodes
    of_effect_variances: LogOfInverseGamma = _OF_EFFECT_VARIANCES
    of_heights: Exponential = _OF_HEIGHTS
    of_correlations: AtanhOfBeta = _OF_CORRELATIONS

    has_two_roles = False

    def blocks(self) -> list[Block]:
        free = self.nodes.free
        rows = torch.arange(free.shape[1], device=free.device)
        effects = Block(
            "log_effect_variance",
            Kind.LOG_VARIANCE,
            self.of_effect_variances,
            free[:, 0],
            rows=rows[:1].expand(free.shape[2]),
            information=self.nodes.counts,
        )
        heights = Block(
            "height",
            Kind.LOG_VARIANCE,
            self.of_heights,
            free[:, 1:, 0],
            rows=rows[1:],
            information=self.nodes.ends[-1] / 2,
            folded=True,
            new_slot=math.log(NEW_SLOT_IN_EDGES / rules.FLOOR_IN_EDGES),
        )
        correlations = Block(
            "alignment",
            Kind.CORRELATION,
            self.of_correlations,
            self._free_correlations(),
            rows=rows,
            information=2 * self.nodes.ends[0],
            new_slot=0.0,
        )
        return [effects, heights, correlations]

    def _free_correlations(self) -> Tensor:
        """Nodes with one role have none. The block is there all the same, in every saved run."""
        return torch.zeros_like(self.nodes.free[..., 0])

    @cached_property
    def _log_floor(self) -> Tensor:
        return (rules.FLOOR_IN_EDGES * self.nodes.slots.edge).log()

    def log_variances(self, state: State) -> Tensor:
        """[B, 1 + S, sides]."""
        effects = state["log_effect_variance"][:, None]
        factors = (self._log_floor + state["height"])[..., None]
        return torch.cat([effects, factors.expand(-1, -1, effects.shape[2])], 1)

    def under_another_edge(self, state: State, edge: Tensor) -> State:
        """The same variances over another floor. One that would lie under it is reflected."""
        height = state["height"] + (self.nodes.slots.edge / edge).log()
        return state.with_blocks(height=height.abs())

    def precision(self, state: State, log_variances: Tensor) -> Precision:
        """It may overwrite the log variances."""
        return Precision(self.nodes.ends, log_variances.neg_().exp_(), None)

    def typical_precision(self, state: State, precision: Precision) -> Tensor:
        """[B, 1 + S, sides]: the prior's part of a diagonal mass."""
        return precision.own

    def _quadratic_forms(self, precision: Precision, moments: Moments) -> Tensor:
        """[B, 1 + S, sides]."""
        return precision.own * moments.squares

    def log_density(self, state: State, precision: Precision, moments: Moments) -> Tensor:
        """[B, 1 + S]: of each row, up to a constant."""
        forms = self._quadratic_forms(precision, moments)
        return forms.addcmul_(self.log_variances(state), self.nodes.counts).sum(2).mul_(-0.5)

    def twice_the_gradient(self, state: State, precision: Precision, moments: Moments) -> Tensor:
        """Of that log density, in this prior's blocks."""
        excess = self._quadratic_forms(precision, moments).sub_(self.nodes.counts)
        by_row = excess.sum(2)
        in_correlations = self._twice_in_correlations(state, precision, moments, by_row)
        return torch.cat([excess[:, 0], by_row[:, 1:], in_correlations], 1)

    def _twice_in_correlations(
        self, state: State, precision: Precision, moments: Moments, excess: Tensor
    ) -> Tensor:
        """`excess` is that of each row's quadratic form over its count of nodes."""
        return state["alignment"]
