"""What the moves know of a sum over cells."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from torchbsvd.families.likelihood import Evidence


class Terms(NamedTuple):
    """eta = left' right + covariates of cells. Gradients have the same form."""

    left: Tensor  # [B, K, m]; the first two rows are the row effects and ones
    right: Tensor  # [B, K, n]; likewise ones and the column effects
    cells: Tensor  # [B, covariates]
    rho: Tensor  # [B, 1]


class NodeTerms(NamedTuple):
    """eta in the layout of the state: two effects, the weighted products of factors, covariates."""

    effects: Tensor  # [B, N]
    factors: Tensor  # [B, S, N]
    weights: Tensor  # [B, S]
    cells: Tensor  # [B, covariates]
    rho: Tensor  # [B, 1]
    sides: tuple[slice, ...]  # of the nodes: rows and columns, or just one if undirected

    def as_terms(self) -> Terms:
        effects = self.effects[:, None]
        ones = torch.ones_like(effects)
        rows = self.sides[0]
        columns = self.sides[-1]
        left = _joined([x[..., rows] for x in (effects, ones, self.factors)], 1)
        right = _joined([x[..., columns] for x in (ones, effects, self.factors)], 1)
        right[:, 2:].mul_(self.weights[..., None])
        return Terms(left, right, self.cells, self.rho)


class NodeGradient(NamedTuple):
    nodes: Tensor  # [B, 1 + S, N]: in the effects, and in the factors
    cells: Tensor
    rho: Tensor


def by_node(left: Tensor, right: Tensor, undirected: bool) -> Tensor:
    """Products with the two sides of some `Terms`, as [B, 1 + S, N]. It overwrites them."""
    left[:, 1] = left[:, 0]
    return left[:, 1:] + right[:, 1:] if undirected else _joined([left[:, 1:], right[:, 1:]], 2)


def _joined(parts: list[Tensor], axis: int) -> Tensor:
    """If a node's terms lie side by side in the last part, they do so in the whole."""
    if parts[-1].stride(2) == 1:
        return torch.cat(parts, axis)
    return torch.cat([part.mT for part in parts], 3 - axis).mT


class CellSums(ABC):
    """The log likelihood, as a function of eta. Results are new tensors, or a sum's own buffers."""

    @abstractmethod
    def node_gradient(
        self, terms: NodeTerms, with_value: bool = False
    ) -> tuple[NodeGradient, Tensor]:
        """Of the log likelihood; and, if asked for, its value [B] in float64."""

    @abstractmethod
    def score_products(self, one: Terms, other: Terms | None, weights: Terms) -> list[Tensor]:
        """right W', left W and the sum of W times each squared covariate, for `weights`.

        W is the product of each cell's scores at two draws, or the square at one.
        """

    @property
    def can_be_replayed(self) -> bool:
        """Whether a gradient draws nothing, stays in this process, and fills the same tensor."""
        return False

    def given(self, own: Tensor) -> "CellSums":
        """The sums at these values [B, count] of the likelihood's own parameters."""
        return self

    def evidence(self, terms: Terms) -> Evidence:
        """It holds until this sum is next used for something else."""
        raise TypeError("this sum is of a family without parameters of its own")


class TorchSums(CellSums):
    """A chain of torch operations on `Terms`. These are the reference for the fused sums."""

    @abstractmethod
    def gradient(self, terms: Terms, with_value: bool = False) -> tuple[Terms, Tensor]:
        """As `node_gradient`."""

    def node_gradient(
        self, terms: NodeTerms, with_value: bool = False
    ) -> tuple[NodeGradient, Tensor]:
        (left, right, cells, rho), value = self.gradient(terms.as_terms(), with_value)
        right[:, 2:].mul_(terms.weights[..., None])
        return NodeGradient(by_node(left, right, len(terms.sides) == 1), cells, rho), value


class ZeroSums(TorchSums):
    """Every cell taken for a zero: log p = -weight softplus(eta)."""

    @abstractmethod
    def weighted(self, by_column: Tensor) -> "ZeroSums":
        """With these weights [B, n]."""

    @abstractmethod
    def column_totals(self, terms: Terms) -> Tensor:
        """[B, n]: the sums of softplus(eta), without weights."""

    def drawn(self) -> "ZeroSums":
        """The sum for one use. A random one is drawn anew."""
        return self

    def times_counted(self, rows: Tensor, columns: Tensor) -> Tensor | None:
        """The weight that these cells have in it, if that is not 1."""
        return None
