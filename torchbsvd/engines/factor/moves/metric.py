"""The masses of the trajectory, and how a stretch of eta changes each parameter."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbsvd.engines.factor.density import node_precisions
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


def flat(parts: Iterable[Tensor]) -> Tensor:
    return torch.cat([part.flatten(1) for part in parts], 1)


class Metric:
    """A square root of the inverse mass: diagonal, but for a term between the roles of a node.

    The mass is the prior precision plus the expected information. What must not move gets zero.
    """

    def __init__(self, anchors: Point, model: FactorModel, slots: Slots, steps: Steps) -> None:
        self.shapes, self.sides = [part.shape for part in anchors], model.sides
        anchors, used = anchors._replace(height=anchors.height.clamp(min=0)), slots.sign.abs()
        free, aligned = model.free(slots), model.free_alignments(slots)
        nodes, self.link = _node_scales(anchors, model, slots, steps, free)

        counts, anchored = [side.stop - side.start for side in model.sides], ANCHOR_SD**-2
        has_effects = torch.cat([moves[:, 0] for moves in free], 1)
        scales = Point(
            nodes,
            *linear_scales(model, steps),
            flat(
                x[:, 0] / math.sqrt(count + anchored) for x, count in zip(free, counts, strict=True)
            ),
            used / math.sqrt(sum(counts) / 2 + anchored),
            aligned / math.sqrt(2 * counts[0] + anchored),
        )
        self.scale = flat(scales)
        self.stretch_scale = (steps.stretch_information + STRETCH_SD**-2).rsqrt()

        # Slots near their floor cannot shrink, so they take no part in a stretch.
        share = (anchors.height / _FULLY_STRETCHED).clamp(max=1) * used
        powers = pad(share / 2, (1, 0), value=1)[..., None]
        self.powers = [powers * moves for moves in free]
        self.drift = flat([2 * has_effects, share, torch.zeros_like(aligned)])
        linear_terms = anchors.beta.shape[1] + model.reciprocity
        by_side = zip(self.powers, counts, strict=True)
        self.log_jacobian = sum(
            (x.sum(1).double() * count for x, count in by_side), 0 * model.mutual + linear_terms
        )

    def stretch(self, values: Tensor, t: Tensor, shift: bool = True) -> Tensor:
        """Scale eta by exp(t), in place. Without `shift` the log variances stay, as slopes do."""
        point = self.as_point(values)
        for side, powers in zip(self.sides, self.powers, strict=True):
            point.nodes[..., side].mul_((t[..., None] * powers).exp())
        point.beta.mul_(t.exp())
        point.rho.mul_(t.exp())
        if shift:
            values[:, -self.drift.shape[1] :].addcmul_(t, self.drift)
        return values

    def along_stretch(self, state: Tensor, slope: Tensor) -> Tensor:
        """[B, 1]: the slope in t, with that of the Jacobian."""
        point, slopes = self.as_point(state), self.as_point(slope)
        products = [point.beta * slopes.beta, point.rho * slopes.rho]
        products.append(self.drift * slope[:, -self.drift.shape[1] :])
        for side, powers in zip(self.sides, self.powers, strict=True):
            products.append(
                torch.linalg.vecdot(point.nodes[..., side], slopes.nodes[..., side])
                * powers[..., 0]
            )
        return flat(products).sum(1, keepdim=True).add_(self.log_jacobian)

    def as_point(self, values: Tensor) -> Point:
        parts = values.split([math.prod(shape[1:]) for shape in self.shapes], 1)
        return Point(parts[0].view(self.shapes[0]), *parts[1:])

    def displaced(self, start: Tensor, white: Tensor) -> Tensor:
        position = torch.addcmul(start, self.scale, white)
        if self.link is not None:
            self._side(position, 1).addcmul_(self.link, self._side(white, 0))
        return position

    def whitened(self, slope: Tensor) -> Tensor:
        white = slope * self.scale
        if self.link is not None:
            self._side(white, 0).addcmul_(self.link, self._side(slope, 1))
        return white

    def _side(self, values: Tensor, side: int) -> Tensor:
        nodes = values[:, : math.prod(self.shapes[0][1:])].view(self.shapes[0])
        return nodes[..., self.sides[side]]


def linear_scales(model: FactorModel, steps: Steps) -> tuple[Tensor, Tensor]:
    """Of beta and of rho."""
    outer = steps.node_information[:, 0] @ model.node_design.T.square()
    linear = torch.cat([outer, steps.cell_information], 1)
    # Heavy enough that collinear covariates cannot shorten the step of everything else.
    beta = (2 * linear.shape[1] * linear + model.beta_precision).rsqrt()
    return beta, (2 * model.mutual + 2).rsqrt() * model.reciprocity


def _node_scales(
    anchors: Point, model: FactorModel, slots: Slots, steps: Steps, free: list[Tensor]
) -> tuple[Tensor, Tensor | None]:
    """The diagonal; and how a node's second role follows the first, if it has two."""
    own, across = node_precisions(anchors, model, slots)
    effects, factors = steps.node_information.split(1, 1)
    data = torch.cat([effects, factors * slots.log_variance(anchors.height).exp()[..., None]], 1)
    masses, link = (
        [data[..., side] + own[..., k : k + 1] for k, side in enumerate(model.sides)],
        None,
    )
    if model.two_roles:
        # The rows move under their marginal mass, and the columns follow by regression.
        regression = -across * free[0] * free[1] / masses[1]
        masses[0] = masses[0] + across * regression
        link = regression * masses[0].rsqrt()
    return torch.cat(
        [mass.rsqrt() * moves for mass, moves in zip(masses, free, strict=True)], 2
    ), link
