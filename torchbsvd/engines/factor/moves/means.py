"""The means of the nodes' prior, given the nodes: a Gibbs update."""

from dataclasses import replace

import torch

from torchbsvd.engines.factor.model.state import State
from torchbsvd.engines.factor.model.target import Target
from torchbsvd.numerics.random import Random


def draw_means(state: State, target: Target, rng: Random) -> Target:
    """The target around new means, for the moves that follow."""
    if not target.regressions:
        return target
    prior = target.precision(state.unfolded())
    means = torch.zeros_like(state.nodes)
    for regression in target.regressions:
        weights = regression.drawn(state.nodes, prior, target.nodes, rng)
        for role, side in enumerate(regression.sides):
            means[..., target.nodes.sides[side]] = weights[:, :, role] @ regression.design
    return replace(target, means=means)
