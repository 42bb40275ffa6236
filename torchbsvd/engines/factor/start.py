"""Where the factor engine's chains start: at the effects that the degrees suggest."""

import math

import torch
from torch import Tensor

from torchbsvd.data.observations import Observations
from torchbsvd.engines.factor.model.model import Model, State
from torchbsvd.engines.linear.units import Units
from torchbsvd.engines.specify.problem import Problem
from torchbsvd.numerics.random import Random
from torchbsvd.numerics.trees import compact

_SLOPE_VARIANCE = 0.05


def starting_point(
    problem: Problem, units: Units, model: Model, chains: int, rng: Random
) -> tuple[State, Model, Tensor]:
    """A state of rank 0, the model at a guessed edge, and the nodes' information [B, N]."""
    rough = problem.likelihood.rough
    effects = []
    information = []
    for side, has_effects in enumerate(model.rows.has_effects):
        sums, sizes = _totals(problem.data, axis=1 + side)
        sums = sums / units.unit[:, None]
        if side == 0:
            overall = rough(sums.sum(1, keepdim=True), sizes.sum(1, keepdim=True))[0]
        levels, of_side = rough(sums, sizes)
        effects.append((levels - overall) * (sizes > 0) * has_effects)
        information.append(of_side)

    def by_chain(x: Tensor) -> Tensor:
        return x.to(problem.dtype).repeat_interleave(chains, 0)

    def by_fit(x: Tensor) -> Tensor:
        """The matrices of layered data stand along a second axis."""
        return x.unflatten(0, (problem.fits, -1))

    levels = overall + effects[0].mean(1, keepdim=True) + effects[-1].mean(1, keepdim=True)
    effects = [by_fit(x).mean(1) for x in effects]
    information = [by_fit(x).sum(1) for x in information]
    # The largest singular value of the cells' information, if that were a product of its margins.
    largest = information[0].norm(dim=1) * information[-1].norm(dim=1) / information[0].sum(1)
    edge = by_chain(largest.nan_to_num(0.0).clamp(min=1).rsqrt()[:, None])
    model = model.with_slots(model.rows.slots._replace(edge=edge))

    nodes = by_chain(torch.cat([x - x.mean(1, keepdim=True) for x in effects], 1))
    variance = torch.stack([x.var(1, correction=0) for x in effects], 1).clamp(min=0.1)
    named = {"nodes": nodes[:, None], "log_effect_variance": by_chain(variance.log())}
    if fixed := model.rows.fixed:
        slopes = rng.normal(len(nodes), fixed, problem.data.shape[2]) * _SLOPE_VARIANCE**0.5
        both = torch.cat([model.covariates.expand(len(nodes), -1, -1), slopes], 2)
        named["nodes"] = torch.cat([named["nodes"], both], 1)
        named["height"] = torch.full_like(both[..., 0], math.log(_SLOPE_VARIANCE))
    for term in model.terms:
        free = model.free_of(term).expand(-1, *term.shape)
        named[term.name] = term.prior.first_values(free, rng).flatten(1)
    intercept = by_fit(levels).mean(1, keepdim=True)
    named["node_slopes"][:, :1] = by_chain(intercept[:, 0])
    named["layer_intercepts"] = by_chain(by_fit(levels) - intercept)
    return model.state(named), model, by_chain(torch.cat(information, 1))


def _totals(data: Observations, axis: int) -> tuple[Tensor, Tensor]:
    """The ties and the seen trials [D, nodes] of the rows (axis 1) or of the columns (2)."""
    cells, y = data.coordinates()
    place = cells[:, 0], cells[:, axis]
    zeros = y.new_zeros(data.datasets, data.shape[axis]).double()
    ties = zeros.index_put(place, y.double().nan_to_num(), accumulate=True)
    size = data.size_at(cells) if data.size is None else data.size[cells.unbind(1)]
    if data.absent != 0:
        return ties, zeros.index_put(place, size, accumulate=True)
    each = 1.0 if data.size is None else compact(data.size).mean(3 - axis)
    lost = zeros.index_put(place, size * y.isnan(), accumulate=True)
    return ties, each * data.shape[3 - axis] - lost
