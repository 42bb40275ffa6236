"""The parts of eta that differ by layer or by step."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbsvd.engines.factor.layers.priors import InverseGamma, Walk, make_walk
from torchbsvd.engines.factor.model.nodes import Nodes
from torchbsvd.engines.factor.model.priors.scalars import Normal, ScalarPrior
from torchbsvd.engines.factor.model.state import Block, Kind
from torchbsvd.engines.linear.standardise import whitening
from torchbsvd.numerics.random import Random

# Several of these terms and the nodes' own move eta in nearly the same way, so each is heavier
# than its information alone would make it.
_HEAVIER = 4


class ByMatrix(NamedTuple):
    """Of each matrix [B, D, ...]: parts of eta, or the gradients in them, or their information."""

    effects: Tensor  # [B, D, N]
    weights: Tensor  # [B, D, S]
    rho: Tensor  # [B, D, 1]


class Ahead(NamedTuple):
    """A step after the last."""

    steps: int
    node_covariates: Tensor | None  # [covariates, layers, N], as the user has them


@dataclass(frozen=True)
class LayerTerm(ABC):
    """It is linear in its block."""

    grid: tuple[int, int]  # layers and steps
    first_steps: int  # that start a walk: with lags the second too, as the first has no past
    nodes: Nodes

    name: ClassVar[str]
    # Not the weights; nor the effects, whose fixed variance would hold all of eta back.
    stretches: ClassVar[bool] = True

    def with_nodes(self, nodes: Nodes) -> Self:
        return replace(self, nodes=nodes)

    @property
    def _ones(self) -> Tensor:
        """[B, 1]."""
        return torch.ones_like(self.nodes.slots.edge)

    @cached_property
    @abstractmethod
    def prior(self) -> ScalarPrior: ...

    @cached_property
    @abstractmethod
    def free(self) -> Tensor: ...

    def block(self) -> Block:
        return Block(self.name, Kind.LINEAR, self.prior, self.free, stretches=self.stretches)

    def draw_prior(self, values: Tensor, rng: Random) -> None:  # noqa: B027
        """Its variances, given its block."""

    def first_values(self, levels: Tensor, rng: Random) -> Tensor:
        """`levels` [D] are rough intercepts around their mean."""
        return torch.zeros_like(self.free)

    def rearranged(self, values: Tensor, sources: Tensor, rng: Random) -> Tensor:
        """For other slots, which come from among the old ones or from behind them."""
        return values

    @abstractmethod
    def add(self, parts: ByMatrix, values: Tensor) -> ByMatrix: ...

    @abstractmethod
    def pull_back(self, gradient: ByMatrix) -> Tensor:
        """[B, size]."""

    @abstractmethod
    def mass(self, information: ByMatrix) -> Tensor: ...

    @abstractmethod
    def add_ahead(self, parts: ByMatrix, values: Tensor, ahead: Ahead, rng: Random) -> ByMatrix:
        """As `add`, for each layer at a later step. `draw_prior` comes first."""


@dataclass(frozen=True)
class Intercepts(LayerTerm):
    """mu, beside the intercept of all."""

    variance: float = 9.0
    of_steps: InverseGamma = InverseGamma(4.0, 0.05)  # noqa: RUF009

    name = "layer_intercepts"

    @cached_property
    def prior(self) -> Walk:
        return make_walk((*self.grid, 1), self.first_steps, self._ones, 0.0, self.variance)

    @cached_property
    def free(self) -> Tensor:
        return self._ones.repeat(1, self.grid[0] * self.grid[1])

    @cached_property
    def _of_nodes(self) -> Tensor:
        """[N]: what it adds to each effect. An undirected cell has those of both of its ends."""
        rows, every = self.nodes.ends[0], self.nodes.ends[-1]
        return pad(
            self._ones.new_full((rows,), 0.5 if self.nodes.undirected else 1), (0, every - rows)
        )

    def draw_prior(self, values: Tensor, rng: Random) -> None:
        self.prior.draw_step_precision(values, self._ones[..., None, None], self.of_steps, rng)

    def first_values(self, levels: Tensor, rng: Random) -> Tensor:
        return self._ones * levels

    def add(self, parts: ByMatrix, values: Tensor) -> ByMatrix:
        return parts._replace(
            effects=torch.addcmul(parts.effects, values[..., None], self._of_nodes)
        )

    def pull_back(self, gradient: ByMatrix) -> Tensor:
        return gradient.effects @ self._of_nodes

    def mass(self, information: ByMatrix) -> Tensor:
        prior = self.prior.diagonal.expand(-1, self.grid[0], -1, -1).flatten(1)
        return _HEAVIER * information.effects @ self._of_nodes + prior

    def add_ahead(self, parts: ByMatrix, values: Tensor, ahead: Ahead, rng: Random) -> ByMatrix:
        return self.add(parts, self.prior.ahead(values, ahead.steps, rng)[..., 0])


@dataclass(frozen=True)
class Weights(LayerTerm):
    """w: how much each slot counts in each matrix. Their mean square is near 1."""

    of_steps: InverseGamma = InverseGamma(4.0, 0.02)  # noqa: RUF009

    name = "layer_weights"
    stretches = False

    @property
    def _used(self) -> Tensor:
        return self.nodes.slots.sign.abs()[:, None, None]

    @cached_property
    def prior(self) -> Walk:
        shape = *self.grid, self.nodes.slots.sign.shape[1]
        return make_walk(shape, self.first_steps, self._ones, 0.5**0.5, 0.5)

    @cached_property
    def free(self) -> Tensor:
        return self._used.expand(-1, *self.grid, -1).flatten(1)

    def draw_prior(self, values: Tensor, rng: Random) -> None:
        self.prior.draw_start(values, self._used, rng)
        self.prior.draw_step_precision(values, self._used, self.of_steps, rng)

    def rearranged(self, values: Tensor, sources: Tensor, rng: Random) -> Tensor:
        if values.shape[1]:
            self.draw_prior(values, rng)
        new = self.prior.drawn(sources.shape[1], rng)
        both = torch.cat([values.unflatten(1, self.prior.shape), new], 3)
        return both.take_along_dim(sources[:, None, None], 3).flatten(1)

    def add(self, parts: ByMatrix, values: Tensor) -> ByMatrix:
        return parts._replace(weights=parts.weights * values.reshape(parts.weights.shape))

    def pull_back(self, gradient: ByMatrix) -> Tensor:
        return gradient.weights.flatten(1)

    def mass(self, information: ByMatrix) -> Tensor:
        return (
            _HEAVIER * information.weights.unflatten(1, self.grid) + self.prior.diagonal
        ).flatten(1)

    def add_ahead(self, parts: ByMatrix, values: Tensor, ahead: Ahead, rng: Random) -> ByMatrix:
        return self.add(parts, self.prior.ahead(values, ahead.steps, rng))


@dataclass(frozen=True)
class LayerEffects(LayerTerm):
    """How far a node's effect in a layer lies from its common one. Each side has a variance."""

    of_variances: InverseGamma = InverseGamma(2.0, 0.05)  # noqa: RUF009

    name = "layer_effects"
    stretches = False

    @property
    def _groups(self) -> int:
        """Of the matrices that share one value."""
        return self.grid[0]

    def _by_node(self, of_sides: Tensor) -> Tensor:
        """From [B, sides] to [B, groups * N]."""
        sides = [
            of_sides[:, k, None].expand(-1, x.stop - x.start)
            for k, x in enumerate(self.nodes.sides)
        ]
        return torch.cat(sides, 1).repeat(1, self._groups)

    def _by_group(self, x: Tensor) -> Tensor:
        """From [B, D, N] to [B, groups, matrices of each, N]."""
        return x.unflatten(1, (self._groups, -1))

    @cached_property
    def prior(self) -> Normal:
        return Normal(torch.full_like(self.free, 5.0))

    @cached_property
    def free(self) -> Tensor:
        return self._by_node(self.nodes.free[:, 0])

    def draw_prior(self, values: Tensor, rng: Random) -> None:
        by_node = values.unflatten(1, (self._groups, -1)).square().sum(1)
        squares = torch.stack([by_node[:, side].sum(1) for side in self.nodes.sides], 1)
        count = self._groups * self.nodes.counts * self.nodes.free[:, 0]
        self.prior.precision.copy_(self._by_node(self.of_variances.precision(squares, count, rng)))

    def first_values(self, levels: Tensor, rng: Random) -> Tensor:
        # A variance that started near zero would take long to leave it.
        return rng.normal(*self.free.shape) * self.prior.precision.rsqrt() * self.free

    def add(self, parts: ByMatrix, values: Tensor) -> ByMatrix:
        own = values.unflatten(1, (self._groups, 1, -1))
        return parts._replace(effects=(self._by_group(parts.effects) + own).flatten(1, 2))

    def pull_back(self, gradient: ByMatrix) -> Tensor:
        return self._by_group(gradient.effects).sum(2).flatten(1)

    def mass(self, information: ByMatrix) -> Tensor:
        return _HEAVIER / 2 * self.pull_back(information) + self.prior.precision

    def add_ahead(self, parts: ByMatrix, values: Tensor, ahead: Ahead, rng: Random) -> ByMatrix:
        return self.add(parts, values)


@dataclass(frozen=True)
class StepEffects(LayerEffects):
    """The same for each step, around the layer's. The steps are independent."""

    name = "step_effects"

    @property
    def _groups(self) -> int:
        return self.grid[0] * self.grid[1]

    def add_ahead(self, parts: ByMatrix, values: Tensor, ahead: Ahead, rng: Random) -> ByMatrix:
        sds = (self.prior.precision.rsqrt() * self.free)[:, None, : self.nodes.ends[-1]]
        *_, noise = (rng.normal(*parts.effects.shape) for _ in range(ahead.steps))
        return parts._replace(effects=parts.effects + sds * noise)


@dataclass(frozen=True)
class ChangingCovariates(LayerTerm):
    """Of nodes. They are made uncorrelated where the information lies."""

    given: Tensor  # [covariates, D, N]
    entries: Tensor  # [D, N]: how many each node has
    variance: float

    name = "layer_slopes"

    @cached_property
    def scaling(self) -> tuple[Tensor, Tensor]:
        """Their means [covariates, 1, N], by side, and the matrix that then multiplies them."""
        means = torch.zeros_like(self.given[:, :1])
        for side in self.nodes.sides:
            shares = self.entries[:, side] / self.entries[:, side].sum()
            means[..., side] = (self.given[..., side] * shares).sum((1, 2), keepdim=True)
        matrix = whitening((self.given - means).flatten(1).T, self.entries.flatten())
        return means, matrix.to(means)

    def _standardised(self, given: Tensor) -> Tensor:
        means, matrix = self.scaling
        return matrix.T @ (given - means).flatten(1)

    @cached_property
    def _design(self) -> Tensor:
        return self._standardised(self.given)

    @cached_property
    def prior(self) -> Normal:
        return Normal(self.free / self.variance)

    @cached_property
    def free(self) -> Tensor:
        return self._ones.repeat(1, len(self.given))

    def add(self, parts: ByMatrix, values: Tensor) -> ByMatrix:
        return parts._replace(
            effects=parts.effects + (values @ self._design).view(parts.effects.shape)
        )

    def pull_back(self, gradient: ByMatrix) -> Tensor:
        return gradient.effects.flatten(1) @ self._design.T

    def mass(self, information: ByMatrix) -> Tensor:
        each = information.effects.flatten(1) @ self._design.T.square()
        return _HEAVIER * each + self.prior.precision

    def add_ahead(self, parts: ByMatrix, values: Tensor, ahead: Ahead, rng: Random) -> ByMatrix:
        assert ahead.node_covariates is not None
        added = values @ self._standardised(ahead.node_covariates)
        return parts._replace(effects=parts.effects + added.view(parts.effects.shape))


@dataclass(frozen=True)
class Reciprocities(LayerTerm):
    """rho, for each layer: kinds of tie differ widely in how often they are returned."""

    mutual: Tensor  # [D]: the pairs that are tied both ways
    variance: float = 9.0

    name = "layer_rho"

    @cached_property
    def prior(self) -> Normal:
        return Normal(self.free / self.variance)

    @cached_property
    def free(self) -> Tensor:
        return self._ones.repeat(1, self.grid[0])

    def add(self, parts: ByMatrix, values: Tensor) -> ByMatrix:
        return parts._replace(
            rho=values[..., None].expand(-1, -1, self.grid[1]).flatten(1)[..., None]
        )

    def pull_back(self, gradient: ByMatrix) -> Tensor:
        return gradient.rho.unflatten(1, self.grid).sum((2, 3))

    def mass(self, information: ByMatrix) -> Tensor:
        return (2 * self.mutual.view(self.grid).sum(1) + 2) * self.free

    def add_ahead(self, parts: ByMatrix, values: Tensor, ahead: Ahead, rng: Random) -> ByMatrix:
        return parts._replace(rho=values[..., None])


def shared_parts(effects: Tensor, weights: Tensor, count: int) -> ByMatrix:
    """Of so many matrices, before any of these terms."""
    shared = effects, weights, torch.zeros_like(effects[:, :1])
    return ByMatrix(*(x[:, None].expand(-1, count, -1) for x in shared))


def by_matrix(
    effects: Tensor, weights: Tensor, terms: tuple[LayerTerm, ...], blocks: Mapping[str, Tensor]
) -> ByMatrix:
    parts = shared_parts(effects, weights, terms[0].grid[0] * terms[0].grid[1])
    for term in terms:
        parts = term.add(parts, blocks[term.name])
    return parts
