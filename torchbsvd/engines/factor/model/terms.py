"""The table of terms, which gives each part of the data its eta.

    eta_ij = offset_i + offset_j + sum_k weight_k p_ik q_jk + slopes' x_ij

A part is one matrix: the only one of plain data, or a layer at a step. The parts share the nodes,
and each has its own offsets, weights, rho and parameters of the family. A term is a run of
coefficients, and says where in that they enter.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import torch
from torch import Tensor

from torchbsvd.engines.factor.model.priors import Prior
from torchbsvd.engines.linear.standardise import whitening

Grid = tuple[int, int]  # of the parts: the layers, and the steps


class Enters(IntEnum):
    DESIGN = 0  # a coefficient times a line of the design is added to the offsets
    NODES = 1  # each node's offset gains a coefficient of its own
    WEIGHTS = 2  # they multiply the signs of the slots
    SLOPES = 3  # of the covariates of cells, which all parts share
    RHO = 4  # the log odds ratio between a tie and its mirror


class Linear(NamedTuple):
    """What the terms make, or a gradient in that, or the information about it."""

    offsets: Tensor  # [B, parts, N]
    weights: Tensor  # [B, parts, S]
    slopes: Tensor  # [B, covariates]
    rho: Tensor  # [B, parts, 1]


class Eta(NamedTuple):
    """Of every part. The effects, which are the first row of the nodes, are in the offsets."""

    nodes: Tensor  # [B, R, N]
    offsets: Tensor
    weights: Tensor
    slopes: Tensor
    rho: Tensor


class Whitening(NamedTuple):
    """Of covariates [count, parts, N] that change: they get uncorrelated where the data lie."""

    means: Tensor  # [count, 1, N], by side
    matrix: Tensor

    @classmethod
    def of(cls, given: Tensor, entries: Tensor, sides: Sequence[slice]) -> "Whitening":
        """`entries` [parts, N] are how many each node has."""
        means = torch.zeros_like(given[:, :1])
        for side in sides:
            shares = entries[:, side] / entries[:, side].sum()
            means[..., side] = (given[..., side] * shares).sum((1, 2), keepdim=True)
        return cls(means, whitening((given - means).flatten(1).T, entries.flatten()).to(means))

    def applied(self, given: Tensor) -> Tensor:
        return (self.matrix.T @ (given - self.means).flatten(1)).view_as(given)


@dataclass(frozen=True)
class Term:
    """Its values are [B, layers or 1, steps or 1, width]."""

    name: str  # as saved files have it
    enters: Enters
    prior: Prior
    free: Tensor  # [B or 1, width]: 0 where a coefficient is no part of the model
    grid: Grid = (1, 1)
    design: Tensor | None = None  # [width, parts or 1, N]
    whitening: Whitening | None = None  # if that made the design
    stretches: bool = True  # whether it grows when all of eta does
    # Several terms can move eta in nearly the same way, and would then shorten every step. So each
    # is heavier, by this factor, than its information alone would make it.
    heaviness: float = 1.0

    @property
    def shape(self) -> tuple[int, int, int]:
        return *self.grid, self.free.shape[1]

    def shaped(self, values: Tensor) -> Tensor:
        return values.reshape(len(values), *self.shape)

    def add(self, linear: Linear, values: Tensor, grid: Grid) -> Linear:
        by_part = self.shaped(values).expand(-1, *grid, -1).flatten(1, 2)
        match self.enters:
            case Enters.DESIGN:
                assert self.design is not None
                added = torch.einsum("bpk,kpn->bpn", by_part, self.design)
                return linear._replace(offsets=linear.offsets + added)
            case Enters.NODES:
                return linear._replace(offsets=linear.offsets + by_part)
            case Enters.WEIGHTS:
                return linear._replace(weights=linear.weights * by_part)
            case Enters.SLOPES:
                return linear._replace(slopes=by_part[:, 0])
            case Enters.RHO:
                return linear._replace(rho=by_part)

    def pull_back(self, linear: Linear, grid: Grid, power: int = 1) -> Tensor:
        """[B, size]: the gradient in its values; or with the power 2, the information."""
        match self.enters:
            case Enters.DESIGN:
                assert self.design is not None
                by_part = torch.einsum("bpn,kpn->bpk", linear.offsets, self.design**power)
            case Enters.NODES:
                by_part = linear.offsets
            case Enters.WEIGHTS:
                by_part = linear.weights
            case Enters.SLOPES:
                return linear.slopes
            case Enters.RHO:
                by_part = linear.rho
        return by_part.unflatten(1, grid).sum_to_size(len(by_part), *self.shape).flatten(1)


def make_eta(
    nodes: Tensor, sign: Tensor, terms: Sequence[Term], values: Mapping[str, Tensor], grid: Grid
) -> Eta:
    """`values` has those of each term, by name."""
    shared = nodes[:, 0], sign, nodes.new_zeros(len(nodes), 1)
    offsets, weights, rho = (x[:, None].expand(-1, grid[0] * grid[1], -1) for x in shared)
    linear = Linear(offsets, weights, sign[:, :0], rho)
    for term in terms:
        linear = term.add(linear, values[term.name], grid)
    return Eta(nodes, *linear)
