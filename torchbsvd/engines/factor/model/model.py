"""The two tables together, and the state of the chains that they lay out."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchbsvd.engines.factor.model.features import Regression
from torchbsvd.engines.factor.model.priors import Conditional
from torchbsvd.engines.factor.model.rows import Rows, Slots
from torchbsvd.engines.factor.model.terms import Enters, Eta, Grid, Linear, Term, make_eta
from torchbsvd.engines.factor.model.traits import Traits
from torchbsvd.numerics.random import Random


class State(NamedTuple):
    """A position, or a momentum or a gradient."""

    nodes: Tensor  # [B, R, N]
    coefficients: Tensor  # [B, count]: those of each term in turn
    scales: Tensor  # [B, scales]


class Coefficients(NamedTuple):
    """Their table. Each column is [count], but for `free`, which is [B, count]."""

    free: Tensor
    stretches: Tensor
    parent: Tensor  # -1 if it has none
    row: Tensor  # of the nodes, if it weighs one, and otherwise 0


@dataclass(frozen=True)
class Model:
    rows: Rows
    terms: tuple[Term, ...]  # the first has the intercept and the nodes' covariates
    grid: Grid = (1, 1)
    regressions: tuple[Regression, ...] = ()  # of the nodes on their features
    traits: Traits | None = None

    @property
    def parts(self) -> int:
        return math.prod(self.grid)

    @cached_property
    def has_weights(self) -> bool:
        return any(term.enters is Enters.WEIGHTS for term in self.terms)

    @cached_property
    def sizes(self) -> list[int]:
        return [math.prod(term.shape) for term in self.terms]

    @cached_property
    def covariates(self) -> Tensor:
        """[fixed, m]: what the rows of the data have in the fixed slots."""
        design = self.terms[0].design
        assert design is not None
        return design[1 : 1 + self.rows.fixed, 0, self.rows.sides[0]]

    def with_slots(self, slots: Slots) -> "Model":
        used = slots.sign.abs()
        terms = [replace(x, free=used) if x.enters is Enters.WEIGHTS else x for x in self.terms]
        return replace(self, rows=replace(self.rows, slots=slots), terms=tuple(terms))

    def free_of(self, term: Term) -> Tensor:
        """[B, 1, 1, width]."""
        return term.free.expand(len(self.rows.slots.edge), -1)[:, None, None]

    def _joined(self, by_term: list[Tensor]) -> Tensor:
        """[B, count], from tensors that broadcast against the values of each term."""
        batch = len(self.rows.slots.edge)
        pairs = zip(self.terms, by_term, strict=True)
        return torch.cat([x.expand(batch, *term.shape).flatten(1) for term, x in pairs], 1)

    @cached_property
    def coefficients(self) -> Coefficients:
        free = self._joined([self.free_of(term) for term in self.terms])
        places = torch.arange(free.shape[1], device=free.device).split(self.sizes)
        columns = []
        for term, place in zip(self.terms, places, strict=True):
            place = place.view(term.shape)
            step, slot = (torch.arange(size, device=free.device) for size in term.shape[1:])
            parent = torch.where(term.prior.has_parent(step)[:, None], place - len(slot), -1)
            row = (slot + 1).expand_as(place) * (term.enters is Enters.WEIGHTS)
            columns.append([free.new_full(term.shape, term.stretches), parent, row])
        joined = (torch.cat([x.flatten() for x in each]) for each in zip(*columns, strict=True))
        return Coefficients(free, *joined)

    def by_term(self, coefficients: Tensor) -> dict[str, Tensor]:
        """Views [B, size]."""
        parts = coefficients.split_with_sizes(self.sizes, 1)
        return {term.name: x for term, x in zip(self.terms, parts, strict=True)}

    def named(self, state: State) -> dict[str, Tensor]:
        """Views of the nodes, of each term's values and of each run of scales."""
        blocks = self.rows.blocks
        scales = zip(blocks, state.scales.split_with_sizes(list(blocks.values()), 1), strict=True)
        return {"nodes": state.nodes} | self.by_term(state.coefficients) | dict(scales)

    def state(self, named: Mapping[str, Tensor]) -> State:
        """The inverse of `named`. What is not named is zero."""
        nodes = named["nodes"]

        def joined(sizes: Mapping[str, int]) -> Tensor:
            parts = [named.get(x, nodes.new_zeros(len(nodes), size)) for x, size in sizes.items()]
            return torch.cat([x.flatten(1) for x in parts], 1)

        sizes = {term.name: size for term, size in zip(self.terms, self.sizes, strict=True)}
        return State(nodes, joined(sizes), joined(self.rows.blocks))

    def eta(self, state: State) -> Eta:
        values = self.by_term(state.coefficients)
        return make_eta(state.nodes, self.rows.slots.sign, self.terms, values, self.grid)

    def pull_back(self, gradient: Linear) -> Tensor:
        """[B, count]."""
        return torch.cat([term.pull_back(gradient, self.grid) for term in self.terms], 1)

    def heaviness(self, information: Linear) -> Tensor:
        """[B, count]: the part of each coefficient's mass that the data give."""
        parts = [x.heaviness * x.pull_back(information, self.grid, power=2) for x in self.terms]
        return torch.cat(parts, 1)

    @cached_property
    def has_variances(self) -> bool:
        """Whether `conditional` draws anything."""
        return any(term.prior.has_variances for term in self.terms)

    def conditional(self, state: State, rng: Random) -> Conditional:
        """The prior of the coefficients, [B, count], at a Gibbs draw of its own variances."""
        values = self.by_term(state.coefficients)
        each = [
            term.prior.conditional(term.shaped(values[term.name]), self.free_of(term), rng)
            for term in self.terms
        ]
        return Conditional(*(self._joined(list(parts)) for parts in zip(*each, strict=True)))

    def innovations(self, coefficients: Tensor, prior: Conditional) -> Tensor:
        parent = self.coefficients.parent
        return coefficients - torch.where(parent < 0, prior.mean, coefficients[:, parent])

    def pull(self, coefficients: Tensor, prior: Conditional) -> Tensor:
        """The prior's gradient in the coefficients."""
        pulls = self.innovations(coefficients, prior) * prior.precision
        return torch.where(self._child < 0, 0, pulls[:, self._child]) - pulls

    @cached_property
    def _child(self) -> Tensor:
        """[count]: the inverse of `parent`."""
        parent = self.coefficients.parent
        child = parent.new_full((len(parent) + 1,), -1)
        child[parent] = torch.arange(len(parent), device=parent.device)
        return child[:-1]

    def means(self, state: State, rng: Random) -> Tensor | None:
        """[B, R, N]: a Gibbs draw of what features and the traits say of the nodes, if any."""
        if not self.regressions and self.traits is None:
            return None
        precision = self.rows.precision(self.rows.unfolded(state.scales))
        means = torch.zeros_like(state.nodes)
        for regression in self.regressions:
            weights = regression.drawn(state.nodes, precision, self.rows, rng)
            for role, side in enumerate(regression.sides):
                means[..., self.rows.sides[side]] = weights[:, :, role] @ regression.design
        slopes, columns = slice(1, 1 + self.rows.fixed), self.rows.sides[-1]
        means[:, slopes] = 0
        if self.traits is not None:
            given = state.nodes[:, slopes, columns], precision.diagonal[:, slopes, 1:]
            means[:, slopes, columns] = self.traits.means(*given, rng)
        return means
