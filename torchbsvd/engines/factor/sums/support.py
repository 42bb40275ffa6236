"""With sparse covariates: the cells where they are all zero, and a list of the others.

The first sum takes the listed cells for missing, and knows no covariate. So its zeros may be
sampled, and its tiles are those of data without covariates.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchbsvd.data.observations import cells_of, keys_of
from torchbsvd.data.sparse import StoredObservations, as_sparse
from torchbsvd.data.sparse_covariates import SparseCovariates
from torchbsvd.engines.factor.sums.interface import CellSums, NodeGradient, NodeTerms, Terms
from torchbsvd.engines.specify.problem import Problem
from torchbsvd.families.likelihood import Evidence


def apart(problem: Problem, covariates: SparseCovariates) -> tuple[Problem, Problem]:
    """The problems of the two sums. A pair whose cells depend on each other stays together."""
    data = as_sparse(problem.data)
    keys = covariates.keys
    if problem.reciprocity:
        keys = torch.cat([keys, covariates.mT.keys]).unique()
    cells = cells_of(keys, data.shape)
    y = data.at(cells)
    cells, y = cells[~y.isnan()], y[~y.isnan()]
    fields = data.size, None, cells[:0], y[:0], data.batched, data.rows, data.columns
    listed = StoredObservations(y, *fields, keys_of(cells, data.shape), data.extent)
    exact = replace(problem.factor, sampled_zeros=False)
    rest = replace(problem, data=data.setting(cells, math.nan))
    return rest, replace(problem, data=listed, factor=exact)


@dataclass(frozen=True)
class RestAndSupport(CellSums):
    rest: CellSums
    support: CellSums

    def given(self, own: Tensor) -> "RestAndSupport":
        return RestAndSupport(self.rest.given(own), self.support.given(own))

    @property
    def can_be_replayed(self) -> bool:
        return self.rest.can_be_replayed and self.support.can_be_replayed

    def node_gradient(
        self, terms: NodeTerms, with_value: bool = False
    ) -> tuple[NodeGradient, Tensor]:
        rest, value = self.rest.node_gradient(terms._replace(cells=terms.cells[:, :0]), with_value)
        own, own_value = self.support.node_gradient(terms, with_value)
        return NodeGradient(
            rest.nodes.add_(own.nodes), own.cells, rest.rho + own.rho
        ), value + own_value

    def score_products(self, one: Terms, other: Terms | None, weights: Terms) -> list[Tensor]:
        given = _plain(one), None if other is None else _plain(other), _plain(weights)
        left, right, _ = self.rest.score_products(*given)
        own = self.support.score_products(one, other, weights)
        return [left + own[0], right + own[1], own[2]]

    def evidence(self, terms: Terms) -> Evidence:
        parts = self.rest.evidence(_plain(terms)), self.support.evidence(terms)
        return Evidence(lambda own: parts[0].log_likelihood(own) + parts[1].log_likelihood(own))


def _plain(terms: Terms) -> Terms:
    return terms._replace(cells=terms.cells[:, :0])
