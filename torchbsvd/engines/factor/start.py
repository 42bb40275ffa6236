"""Where the factor engine's chains start: at the effects that the degrees suggest."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbsvd.data.observations import Observations
from torchbsvd.engines.factor.model import FactorModel, Point, Slots
from torchbsvd.engines.linear.units import Units
from torchbsvd.engines.problem import Problem
from torchbsvd.numerics.trees import compact


def starting_point(
    problem: Problem, units: Units, model: FactorModel, chains: int
) -> tuple[Point, Slots, Tensor]:
    """A state without slots, a first guess of the edge, and each node's information [B, N]."""
    rough, axes = problem.likelihood.rough, (1, 2)[: len(model.sides)]
    ties, trials = zip(*(_totals(problem.data, axis) for axis in axes), strict=True)
    ties = tuple(x / units.unit[:, None] for x in ties)
    whole = rough(ties[0].sum(1, keepdim=True), trials[0].sum(1, keepdim=True))[0]
    levels, information = zip(*map(rough, ties, trials), strict=True)
    parts = zip(levels, trials, model.has_effects, strict=True)
    effects = [(level - whole) * (w > 0) * present for level, w, present in parts]
    largest = information[0].norm(dim=1) * information[-1].norm(dim=1) / information[0].sum(1)

    def by_chain(x: Tensor) -> Tensor:
        return x.to(problem.dtype).repeat_interleave(chains, 0)

    means = [x.mean(1, keepdim=True) for x in effects]
    nodes = by_chain(torch.cat([x - mean for x, mean in zip(effects, means, strict=True)], 1))
    variance = torch.stack([x.var(1, correction=0) for x in effects], 1).clamp(min=0.1)
    none, count = nodes[:, :0], model.beta_precision.shape[1]
    point = Point(
        nodes[:, None],
        pad(by_chain(whole + means[0] + means[-1]), (0, count))[:, :count],
        torch.zeros_like(nodes[:, :1]),
        by_chain(variance.log()),
        none,
        torch.zeros_like(nodes[:, :1]),
    )
    edge = by_chain(largest.nan_to_num(0.0).clamp(min=1).rsqrt()[:, None])
    return point, Slots(none, edge), by_chain(torch.cat(information, 1))


def _totals(data: Observations, axis: int) -> tuple[Tensor, Tensor]:
    """The ties and the seen trials [D, nodes] of the rows (axis 1) or of the columns (2)."""
    cells, y = data.coordinates()
    place, zeros = (
        (cells[:, 0], cells[:, axis]),
        y.new_zeros(data.datasets, data.shape[axis]).double(),
    )
    ties = zeros.index_put(place, y.double().nan_to_num(), accumulate=True)
    size = data.size_at(cells) if data.size is None else data.size[cells.unbind(1)]
    if data.absent != 0:
        return ties, zeros.index_put(place, size, accumulate=True)
    each = 1.0 if data.size is None else compact(data.size).mean(3 - axis)
    lost = zeros.index_put(place, size * y.isnan(), accumulate=True)
    return ties, each * data.shape[3 - axis] - lost
