"""The masses of the trajectory, and how a stretch of eta changes each parameter."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbsvd.engines.factor.model.state import Kind, State
from torchbsvd.engines.factor.model.target import Information, Target

# Masses should follow the variances, but may not depend on them. They depend on noisy copies,
# the anchors, whose density joins the energy.
ANCHOR_SD = 0.15
STRETCH_SD = 0.05
# A variance starts to take part in the stretch at the first distance from its fold, and fully
# does at the second.
_UNSTRETCHED, _FULLY_STRETCHED = 0.45, 0.7


@dataclass(frozen=True)
class Steps:
    """What warm-up learns of the move. It is constant afterwards."""

    log_step: Tensor  # [B, 1]
    node_information: Tensor
    cell_information: Tensor
    stretch_information: Tensor  # [B, 1]
    matrix_information: Tensor | None = None

    @property
    def information(self) -> Information:
        return Information(self.node_information, self.cell_information, self.matrix_information)

    def towards(self, new: Information, rate: float) -> "Steps":
        matrices = self.matrix_information
        if matrices is not None and new.matrices is not None:
            matrices = matrices.lerp(new.matrices, rate)
        return replace(
            self,
            node_information=self.node_information.lerp(new.nodes, rate),
            cell_information=self.cell_information.lerp(new.cells, rate),
            matrix_information=matrices,
        )


class Metric:
    """A square root of the inverse mass: diagonal, but for a term between the roles of a node.

    The mass is the prior precision plus the expected information. What must not move gets zero.
    Vectors [B, count + 1] hold the blocks, and then the stretch t.
    """

    def __init__(self, anchors: State, target: Target, steps: Steps) -> None:
        layout = target.layout
        values = anchors.values
        anchors = anchors.with_values(torch.where(layout.folded, values.clamp(min=0), values))
        self.node_scale, self.link = _node_scales(anchors, target, steps.information)
        scales = [target.linear_scales(anchors, steps.information)]
        scales += [x.free * (x.information + ANCHOR_SD**-2) ** -0.5 for x in layout.variances]
        self.scale = torch.cat([*scales, (steps.stretch_information + STRETCH_SD**-2).rsqrt()], 1)

        # A stretch multiplies a row's part of eta by exp(t share). A variance near its fold
        # cannot shrink, so its row takes no part.
        lacking = (_FULLY_STRETCHED - anchors.values) / (_FULLY_STRETCHED - _UNSTRETCHED)
        lacking = lacking.clamp_(0, 1) * layout.folded
        self.shares = 1 - lacking[:, layout.linear_count :] @ layout.to_rows.to(values)
        # So it multiplies each node and each linear entry by exp(t power), and adds t times its
        # drift to each log variance.
        self.node_powers = self.shares[..., None] * target.nodes.powers
        self.powers = pad(layout.free * layout.stretched, (0, 1))
        of_rows = pad(self.node_powers.amax(2)[:, layout.rows], (layout.linear_count, 0))
        self.drift = pad(2 * of_rows * layout.free * layout.of_kind[Kind.LOG_VARIANCE], (0, 1))
        of_nodes = (self.node_powers.double() * target.nodes.counts).sum((1, 2))
        self.log_jacobian = (of_nodes + self.powers.sum(1))[:, None]
        self.sides = target.nodes.sides

    def stretched(self, values: Tensor, t: Tensor) -> Tensor:
        return torch.addcmul(values * (t * self.powers).exp_(), t, self.drift)

    def stretched_nodes(self, nodes: Tensor, t: Tensor) -> Tensor:
        growth = (t[..., None] * self.node_powers).exp_()
        stretched = torch.empty_like(nodes)
        for k, side in enumerate(self.sides):
            torch.mul(nodes[..., side], growth[..., k, None], out=stretched[..., side])
        return stretched


def _node_scales(
    anchors: State, target: Target, information: Information
) -> tuple[Tensor, Tensor | None]:
    """The diagonal; and how a node's second role follows the first, if it has two."""
    precision = target.precision(anchors)
    scale = target.node_scales(anchors, information, precision.own).contiguous()
    if precision.across is None:
        return scale, None
    # The rows move under their marginal mass, and the columns follow by regression.
    rows, columns = (scale[..., side] for side in target.nodes.sides)
    regression = columns.square().mul_(-precision.across * target.nodes.free[..., :1])
    rows.mul_(rows.square().mul_(regression).mul_(precision.across).add_(1).rsqrt_())
    return scale, regression.mul_(rows)
