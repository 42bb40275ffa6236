"""Where the factor engine's chains start: at the effects that the degrees suggest."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbsvd.data.observations import Observations
from torchbsvd.engines.factor.model import FactorModel, Point, Slots
from torchbsvd.engines.problem import Problem


def starting_point(problem: Problem, model: FactorModel) -> tuple[Point, Slots, Tensor]:
    """A state without slots, a first guess of the edge, and each node's information [B, N]."""
    data, family, chains = problem.data, problem.family, model.sums.chains
    ties, trials = zip(*(_totals(data, axis) for axis in (1, 2)[: len(model.sides)]), strict=True)
    whole = family.link(ties[0].sum(1, keepdim=True), trials[0].sum(1, keepdim=True))
    parts = zip(ties, trials, model.has_effects, strict=True)
    effects = [(family.link(y, w) - whole) * (w > 0) * present for y, w, present in parts]
    information = [family.own_information(y, w) for y, w in zip(ties, trials, strict=True)]
    largest = information[0].norm(dim=1) * information[-1].norm(dim=1) / information[0].sum(1)

    def by_chain(x: Tensor) -> Tensor:
        return x.to(problem.dtype).repeat_interleave(chains, 0)

    means = [x.mean(1, keepdim=True) for x in effects]
    nodes = by_chain(torch.cat([x - mean for x, mean in zip(effects, means, strict=True)], 1))
    variance = torch.stack([x.var(1, correction=0) for x in effects], 1).clamp(min=0.1)
    none = nodes[:, :0]
    point = Point(
        nodes[:, None],
        pad(by_chain(whole + means[0] + means[-1]), (0, model.beta_precision.shape[1] - 1)),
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
    trials = zeros + data.shape[3 - axis] if data.size is None else data.size.sum(3 - axis)
    unseen = data.size_at(cells) if data.size is None else data.size[cells.unbind(1)]
    lost = zeros.index_put(place, unseen * y.isnan(), accumulate=True)
    return zeros.index_put(place, y.double().nan_to_num(), accumulate=True), trials - lost
