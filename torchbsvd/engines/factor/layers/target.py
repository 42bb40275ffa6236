"""The posterior of layered data. Its state has B chains, and its sums D * B data sets."""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor
from torch.linalg import vecdot
from torch.nn.functional import pad

from torchbsvd.engines.factor.layers.terms import (
    ByMatrix,
    ChangingCovariates,
    Intercepts,
    LayerEffects,
    LayerTerm,
    Reciprocities,
    StepEffects,
    Weights,
    by_matrix,
)
from torchbsvd.engines.factor.model.nodes import Nodes, Slots
from torchbsvd.engines.factor.model.state import Layout, State
from torchbsvd.engines.factor.model.target import Information, Target
from torchbsvd.engines.factor.sums.all_cells import mutual_pairs
from torchbsvd.engines.factor.sums.interface import NodeGradient, NodeTerms, Terms, by_node
from torchbsvd.engines.linear.standardise import LINK_SCALE_VARIANCE, WIDE_VARIANCE
from torchbsvd.engines.specify.problem import Problem
from torchbsvd.numerics.random import Random


@dataclass(frozen=True)
class LayeredTarget(Target):
    layer_terms: tuple[LayerTerm, ...] = field(kw_only=True)

    @classmethod
    def of(cls, shared: Target, terms: tuple[LayerTerm, ...]) -> "LayeredTarget":
        terms = tuple(term.with_nodes(shared.nodes) for term in terms)
        blocks = [x.block() for x in shared.terms] + [x.block() for x in terms]
        blocks += shared.node_prior.blocks()
        layout = Layout(blocks, shared.nodes.free.shape[1])
        parts = shared.terms, shared.node_prior, shared.sums, shared.kernels
        return cls(*parts, layout, shared.regressions, layer_terms=terms)

    def with_slots(self, slots: Slots) -> "LayeredTarget":
        return self.of(super().with_slots(slots), self.layer_terms)

    @property
    def matrices(self) -> int:
        layers, steps = self.layer_terms[0].grid
        return layers * steps

    @property
    def shear_signs(self) -> Tensor:
        """A shift of the factors would change each layer's effects in its own way."""
        return torch.zeros_like(self.nodes.slots.sign)

    def draw_priors(self, state: State, rng: Random) -> None:
        for term in self.layer_terms:
            term.draw_prior(state[term.name], rng)

    def started(self, state: State, levels: Tensor, rng: Random) -> State:
        return state.with_blocks(**{x.name: x.first_values(levels, rng) for x in self.layer_terms})

    def rearranged(self, state: State, sources: Tensor, rng: Random) -> dict[str, Tensor]:
        return {x.name: x.rearranged(state[x.name], sources, rng) for x in self.layer_terms}

    def layer_weights(self, state: State) -> Tensor:
        return state[Weights.name].unflatten(1, (self.matrices, self.nodes.slots.sign.shape[1]))

    def _spread(self, x: Tensor) -> Tensor:
        """From [B, ...] to [D * B, ...]."""
        return x.expand(self.matrices, *x.shape).flatten(0, 1).contiguous()

    def _by_matrix(self, x: Tensor) -> Tensor:
        """From [D * B, ...] to [B, D, ...]."""
        return x.unflatten(0, (self.matrices, -1)).transpose(0, 1)

    def eta(self, state: State, gains: Tensor | None = None) -> NodeTerms:
        shared = super().eta(state, gains)
        parts = by_matrix(shared.effects, shared.weights, self.layer_terms, state.named)
        effects, weights, rho = (x.transpose(0, 1).flatten(0, 1).contiguous() for x in parts)
        factors, cells = map(self._spread, (shared.factors, shared.cells))
        return NodeTerms(effects, factors, weights, cells, rho, shared.sides)

    def likelihood_gradient(
        self, eta: NodeTerms, with_value: bool, gains: Tensor | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        gradient, value = self.sums.node_gradient(eta, with_value)
        nodes, cells, rho = map(self._by_matrix, gradient)
        # eta is of degree 2 in a slot's factors, and of degree 1 in its weight.
        along = self._by_matrix(vecdot(gradient.nodes[:, 1:], eta.factors) / (2 * eta.weights))
        scale = self.nodes.slots.sign if gains is None else self.nodes.slots.sign * gains[:, 1:]
        own = ByMatrix(nodes[:, :, 0], along.nan_to_num(0.0, 0.0, 0.0) * scale[:, None], rho)
        shared = NodeGradient(nodes.sum(1).contiguous(), cells.sum(1), rho.sum(1))
        pieces = [piece for term in self.terms for piece in term.pull_back(shared)]
        linear = torch.cat(pieces + [term.pull_back(own) for term in self.layer_terms], 1)
        if gains is not None:
            shared.nodes[:, 0].mul_(gains[:, :1])
        return shared.nodes, linear, self._by_matrix(value).sum(1)

    def score_products(self, one: Terms, other: Terms | None, weights: Terms) -> list[Tensor]:
        """Summed over the matrices, for `weights` whose two sides are those of the chains."""
        weights = weights._replace(
            left=self._spread(weights.left), right=self._spread(weights.right)
        )
        return [self._by_matrix(x).sum(1) for x in self.sums.score_products(one, other, weights)]

    def information(self, state: State) -> Information:
        """A matrix also has that about its effects, and the most about a weight of variance 1."""
        terms = self.eta(state).as_terms()
        variances = self._spread(self.partner_variances(state.unfolded())[:, 1:, None])
        weights = self.layer_weights(state).transpose(0, 1).flatten(0, 1)[..., None].square()
        squares = self._spread(state.nodes[:, 1:].square()) / variances
        left, right = (
            pad(squares[..., self.nodes.sides[k]], (0, 0, 2, 0), value=1) for k in (0, -1)
        )
        left, right, cells = self.sums.score_products(
            terms, None, terms._replace(left=left, right=right)
        )
        nodes = by_node(left, right, self.nodes.undirected)
        used = self._spread(self.nodes.slots.sign.abs()).sum(1)[:, None]
        of_factors = (nodes[:, 1:] * weights).sum(1) / used.clamp(min=1)
        of_weights = pad(vecdot(nodes[:, 1:], squares) / 2, (1, 0)).amax(1, keepdim=True)
        shared = self._by_matrix(torch.stack([nodes[:, 0], of_factors], 1)).sum(1)
        own = self._by_matrix(torch.cat([nodes[:, 0], of_weights], 1))
        return Information(shared + 1, self._by_matrix(cells).sum(1) + 1, own + 1 / self.matrices)

    def masses(self, state: State, information: Information) -> list[Tensor]:
        own = information.matrices
        assert own is not None
        weights = own[..., -1:] * self.partner_variances(state)[:, None, 1:].square()
        parts = ByMatrix(own[..., :-1], weights, own[..., :0])
        return super().masses(state, information) + [term.mass(parts) for term in self.layer_terms]


def layer_terms(problem: Problem, nodes: Nodes) -> tuple[LayerTerm, ...]:
    layers = problem.layers
    assert layers is not None
    given = layers.shape, 1 + layers.has_lags, nodes
    terms: list[LayerTerm] = [Intercepts(*given), Weights(*given)]
    if any(nodes.has_effects):
        kinds = LayerEffects, StepEffects
        terms += [
            kind(*given) for kind, count in zip(kinds, layers.shape, strict=True) if count > 1
        ]
    if layers.node_covariates is not None:
        variance = LINK_SCALE_VARIANCE if problem.family.discrete else WIDE_VARIANCE
        terms.append(
            ChangingCovariates(*given, layers.node_covariates, _entries(problem, nodes), variance)
        )
    if problem.reciprocity:
        terms.append(Reciprocities(*given, mutual_pairs(problem)))
    return tuple(terms)


def _entries(problem: Problem, nodes: Nodes) -> Tensor:
    """[D, N]: the listed cells of each row and column, and one more."""
    data = problem.data
    cells, y = data.coordinates()
    cells = cells[~y.isnan()]
    counts = [
        (cells[:, 0] * size + cells[:, axis])
        .bincount(minlength=data.datasets * size)
        .view(-1, size)
        for axis, size in enumerate(nodes.shape[: len(nodes.sides)], 1)
    ]
    return (torch.cat(counts, 1) + 1).to(problem.dtype)


def layered(problem: Problem, target: Target) -> LayeredTarget:
    """Of its terms, the matrices share the covariates alone."""
    return LayeredTarget.of(
        replace(target, terms=target.terms[:1]), layer_terms(problem, target.nodes)
    )
