"""The factor engine's log posterior, and its gradient.

Each row of `Point.nodes` is normal, with a variance for each side; a slot has the same one on
both. Where a node has two roles, their values have the correlation tanh(alignment).
"""

import torch
from torch import Tensor

from torchbsvd.engines.factor.model import FactorModel, Point, Slots
from torchbsvd.engines.factor.sums.interface import Terms


def log_variances(point: Point, slots: Slots) -> Tensor:
    """[B, 1 + S, sides]."""
    effects, factors = (
        point.log_effect_variance[:, None],
        slots.log_variance(point.height)[..., None],
    )
    return torch.cat([effects, factors.expand(-1, -1, effects.shape[2])], 1)


def node_precisions(point: Point, model: FactorModel, slots: Slots) -> tuple[Tensor, Tensor]:
    """The prior precision [B, 1 + S, sides] of a value, and [B, 1 + S, 1] between two roles."""
    own = log_variances(point, slots).neg_().exp_()
    if not model.two_roles:
        return own, torch.zeros_like(own[..., :1])
    cosh, sinh = point.alignment.cosh()[..., None], point.alignment.sinh()[..., None]
    return own * cosh.square(), own.prod(2, keepdim=True).sqrt_().mul_(cosh * sinh).neg_()


def prior_pull(nodes: Tensor, model: FactorModel, own: Tensor, across: Tensor) -> Tensor:
    """The prior precision times the nodes."""
    pulls = [nodes[..., side] * own[..., k : k + 1] for k, side in enumerate(model.sides)]
    if model.two_roles:
        for pull, other in zip(pulls, model.sides[::-1], strict=True):
            pull.addcmul_(nodes[..., other], across)
    return torch.cat(pulls, 2)


def posterior_slopes(
    point: Point, sums: Terms, model: FactorModel, slots: Slots, with_value: bool
) -> tuple[Point, Tensor | float]:
    """The gradient, from the likelihood's, which it overwrites. If asked for, the log prior [B]."""
    nodes = model.by_node(sums.left, sums.right, slots.sign)
    beta = torch.cat([nodes[:, 0] @ model.node_design.T, sums.cells], 1)
    prior = model.prior

    own, across = node_precisions(point, model, slots)
    pull = prior_pull(point.nodes, model, own, across)
    forms = pull * point.nodes
    # In each log variance: half of the quadratic form, less half of the count.
    halves = [(forms[..., side].sum(2) - (side.stop - side.start)) / 2 for side in model.sides]
    in_variance = torch.stack(halves, 2)
    effect_rate = prior.effect_df * prior.effect_variance / 2 * (-point.log_effect_variance).exp()
    slopes = Point(
        nodes.sub_(pull),
        beta.addcmul_(point.beta, model.beta_precision, value=-1),
        sums.rho.sub_(point.rho, alpha=1 / prior.rho_variance),
        in_variance[:, 0] + effect_rate - prior.effect_df / 2,
        (in_variance[:, 1:].sum(2) - prior.slot_tail) * point.height.sign(),
        _in_alignment(point, model, own, in_variance) if model.two_roles else point.alignment,
    )
    return slopes, _log_prior(point, model, slots, forms) if with_value else 0.0


def _in_alignment(point: Point, model: FactorModel, own: Tensor, in_variance: Tensor) -> Tensor:
    rows, columns = (point.nodes[..., side] for side in model.sides)
    # The product of the standardised roles, times cosh^2.
    product = (rows * columns).sum(2) * own.prod(2).sqrt_()
    correlation, shape = point.alignment.tanh(), model.prior.alignment_shape
    form = 2 * (in_variance.sum(2) + model.shape[0])
    return product / point.alignment.cosh().square() + correlation * (
        model.shape[0] - 2 * shape - form
    )


def _log_prior(point: Point, model: FactorModel, slots: Slots, forms: Tensor) -> Tensor:
    """[B], in float64, up to a constant."""
    total, prior = -forms.sum((1, 2), dtype=torch.float64) / 2, model.prior
    point = Point(point.nodes, *(x.double() for x in point[1:]))
    for side, log_variance in zip(model.sides, log_variances(point, slots).unbind(2), strict=True):
        total -= (side.stop - side.start) * log_variance.sum(1) / 2
    effects = point.log_effect_variance
    total -= prior.effect_df / 2 * (effects + prior.effect_variance * (-effects).exp()).sum(1)
    total -= prior.slot_tail * point.height.abs().sum(1)
    total += (model.shape[0] - 2 * prior.alignment_shape) * point.alignment.cosh().log().sum(1)
    total -= (point.beta.square() * model.beta_precision).sum(1) / 2
    return total - point.rho[:, 0].square() / (2 * prior.rho_variance)
