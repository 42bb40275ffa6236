"""The factor engine's log prior, and its gradient in all but the nodes.

Each row of `Point.nodes` is normal, with a variance for each side; a slot has the same one on
both. Where a node has two roles, their values have the correlation tanh(alignment). So the nodes
enter only by their moments.
"""

import torch
from torch import Tensor

from torchbsvd.engines.factor.kernels.interface import Moments, NodePrior
from torchbsvd.engines.factor.model import FactorModel, Point, Slots


def log_variances(point: Point, slots: Slots) -> Tensor:
    """[B, 1 + S, sides]."""
    effects = point.log_effect_variance[:, None]
    factors = slots.log_variance(point.height)[..., None]
    return torch.cat([effects, factors.expand(-1, -1, effects.shape[2])], 1)


def node_prior(log_variance: Tensor, alignment: Tensor, model: FactorModel) -> NodePrior:
    if not model.two_roles:
        return NodePrior(model.ends, log_variance.neg().exp_(), None)
    alignment = alignment[..., None]
    root = log_variance.mul(-0.5).exp_() * alignment.cosh()
    across = root.prod(2, keepdim=True).mul_(alignment.tanh()).neg_()
    return NodePrior(model.ends, root.square(), across)


def _quadratic_forms(prior: NodePrior, moments: Moments) -> Tensor:
    """[B, 1 + S, sides]."""
    forms = prior.own * moments.squares
    if prior.across is None or moments.products is None:
        return forms
    return forms.addcmul_(prior.across, moments.products)


def prior_gradient(
    point: Point, nodes: NodePrior, moments: Moments, model: FactorModel
) -> list[Tensor]:
    """In each field of the point after the nodes."""
    prior = model.prior
    forms = _quadratic_forms(nodes, moments)
    in_log_variance = (forms - model.counts).mul_(0.5).to(point.rho.dtype)
    effect_rate = (-point.log_effect_variance).exp_().mul_(prior.effect_variance).sub_(1)
    in_alignment = point.alignment
    if moments.products is not None:
        # The product of the standardised roles.
        product = moments.products[..., 0] * nodes.own.prod(2).sqrt_() / point.alignment.cosh() ** 2
        rest = model.shape[0] - 2 * prior.alignment_shape - forms.sum(2)
        in_alignment = product.addcmul_(point.alignment.tanh(), rest).to(point.rho.dtype)
    return [
        -point.beta * model.beta_precision,
        point.rho / -prior.rho_variance,
        in_log_variance[:, 0].add(effect_rate, alpha=prior.effect_df / 2),
        (in_log_variance[:, 1:].sum(2) - prior.slot_tail) * point.height.sign(),
        in_alignment,
    ]


def log_prior_by_term(
    point: Point, nodes: NodePrior, moments: Moments, model: FactorModel, slots: Slots
) -> Tensor:
    """[B, 1 + S], up to a constant: of each row of nodes, with its variances and correlation."""
    prior = model.prior
    total = _quadratic_forms(nodes, moments).addcmul_(log_variances(point, slots), model.counts)
    total = total.sum(2).mul_(-0.5)
    effects = point.log_effect_variance
    of_effects = effects.add((-effects).exp(), alpha=prior.effect_variance).sum(1)
    total[:, 0].sub_(of_effects, alpha=prior.effect_df / 2)
    total[:, 1:].sub_(point.height.abs(), alpha=prior.slot_tail)
    if model.two_roles:
        total.add_(point.alignment.cosh().log_(), alpha=model.shape[0] - 2 * prior.alignment_shape)
    return total


def log_prior(
    point: Point, nodes: NodePrior, moments: Moments, model: FactorModel, slots: Slots
) -> Tensor:
    """[B], in float64, up to a constant."""
    point = Point(point.nodes, *(x.double() for x in point[1:]))
    moments = moments._replace(squares=moments.squares.double())
    total = log_prior_by_term(point, nodes, moments, model, slots).sum(1)
    total -= (point.beta.square() * model.beta_precision).sum(1) / 2
    return total - point.rho[:, 0].square() / (2 * model.prior.rho_variance)
