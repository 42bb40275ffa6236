"""The masses of the trajectory, and how a stretch of eta changes each parameter."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbsvd.engines.factor.density import log_variances, node_prior
from torchbsvd.engines.factor.model import FactorModel, Point, Slots

# Masses should follow the variances, but may not depend on them. They depend on noisy copies,
# the anchors, whose density joins the energy.
ANCHOR_SD = 0.15
STRETCH_SD = 0.05
_FULLY_STRETCHED = 0.7  # from this height on


@dataclass(frozen=True)
class Steps:
    """What warm-up learns of the move. It is constant afterwards."""

    log_step: Tensor  # [B, 1]
    node_information: Tensor  # [B, 2, N]: about an effect, and about a factor of variance 1
    cell_information: Tensor  # [B, covariates]
    stretch_information: Tensor  # [B, 1]


class Metric:
    """A square root of the inverse mass: diagonal, but for a term between the roles of a node.

    The mass is the prior precision plus the expected information. What must not move gets zero.
    The parameters besides the nodes share one vector [B, count], which ends with the stretch t.
    """

    def __init__(self, anchors: Point, model: FactorModel, slots: Slots, steps: Steps) -> None:
        self.sizes = [*(part.shape[1] for part in anchors[1:]), 1]
        anchors = anchors._replace(height=anchors.height.clamp(min=0))
        used = slots.sign.abs()
        free = torch.cat(model.free(slots), 2)
        aligned = model.free_alignments(slots)
        self.node_scale, self.link = _node_scales(anchors, model, slots, steps, free)

        anchored = ANCHOR_SD**-2
        scales = [
            *linear_scales(model, steps),
            free[:, 0] * (model.counts + anchored).rsqrt(),
            used / math.sqrt(model.ends[-1] / 2 + anchored),
            aligned / math.sqrt(2 * model.ends[0] + anchored),
            (steps.stretch_information + STRETCH_SD**-2).rsqrt(),
        ]
        self.scale = torch.cat(scales, 1)

        # Slots near their floor cannot shrink, so they take no part in a stretch.
        self.share = (anchors.height / _FULLY_STRETCHED).clamp(max=1) * used
        # A stretch multiplies each node and coefficient by exp(t power), and adds t times its
        # drift to each log variance.
        self.node_powers = pad(self.share / 2, (1, 0), value=1)[..., None] * free
        linear = sum(self.sizes[:2])
        self.drift = pad(torch.cat([2 * free[:, 0], self.share], 1), (linear, sum(self.sizes[4:])))
        self.powers = torch.zeros_like(self.drift)
        self.powers[:, :linear] = 1
        of_nodes = (self.node_powers.double() * model.counts).sum((1, 2))[:, None]
        self.log_jacobian = of_nodes + self.sizes[0] + model.reciprocity

    def stretched(self, values: Tensor, t: Tensor) -> Tensor:
        return torch.addcmul(values * (t * self.powers).exp_(), t, self.drift)

    def stretched_nodes(self, nodes: Tensor, t: Tensor, sides: Sequence[slice]) -> Tensor:
        factors = (t[..., None] * self.node_powers).exp_()
        stretched = torch.empty_like(nodes)
        for k, side in enumerate(sides):
            torch.mul(nodes[..., side], factors[..., k, None], out=stretched[..., side])
        return stretched

    def as_point(self, nodes: Tensor, values: Tensor) -> Point:
        return Point(nodes, *values.split_with_sizes(self.sizes, 1)[:-1])


def linear_scales(model: FactorModel, steps: Steps) -> tuple[Tensor, Tensor]:
    """Of beta and of rho."""
    outer = steps.node_information[:, 0] @ model.node_design.T.square()
    linear = torch.cat([outer, steps.cell_information], 1)
    # Heavy enough that collinear covariates cannot shorten the step of everything else.
    beta = (2 * linear.shape[1] * linear + model.beta_precision).rsqrt()
    return beta, (2 * model.mutual + 2).rsqrt() * model.reciprocity


def node_scales(
    point: Point, precision: Tensor, model: FactorModel, slots: Slots, steps: Steps
) -> Tensor:
    """[B, 1 + S, N]: one over the root of the mass, with this `precision` as the prior's part."""
    variances = pad(slots.log_variance(point.height).exp(), (1, 0), value=1)
    free = torch.cat(model.free(slots), 2)
    return model.kernels.scales(steps.node_information, variances, precision, free, model.ends)


def _node_scales(
    anchors: Point, model: FactorModel, slots: Slots, steps: Steps, free: Tensor
) -> tuple[Tensor, Tensor | None]:
    """The diagonal; and how a node's second role follows the first, if it has two."""
    prior = node_prior(log_variances(anchors, slots), anchors.alignment, model)
    scale = node_scales(anchors, prior.own, model, slots, steps).contiguous()
    if prior.across is None:
        return scale, None
    # The rows move under their marginal mass, and the columns follow by regression.
    rows, columns = (scale[..., side] for side in model.sides)
    regression = columns.square().mul_(-prior.across * free[..., :1])
    rows.mul_(rows.square().mul_(regression).mul_(prior.across).add_(1).rsqrt_())
    return scale, regression.mul_(rows)
