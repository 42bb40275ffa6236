"""What the moves know of a sum over cells."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor


class Terms(NamedTuple):
    """eta = left' right + covariates of cells. Gradients have the same form."""

    left: Tensor  # [B, K, m]; the first two rows are the row effects and ones
    right: Tensor  # [B, K, n]; likewise ones and the column effects
    cells: Tensor  # [B, covariates]
    rho: Tensor  # [B, 1]


class CellSums(ABC):
    """The log likelihood, as a function of eta. Results are new tensors, or a sum's own buffers."""

    @abstractmethod
    def gradient(self, terms: Terms, with_value: bool = False) -> tuple[Terms, Tensor]:
        """Of the log likelihood; and, if asked for, its value [B] in float64."""

    @abstractmethod
    def score_products(self, one: Terms, other: Terms | None, weights: Terms) -> list[Tensor]:
        """right W', left W and the sum of W times each squared covariate, for `weights`.

        W is the product of each cell's scores at two draws, or the square at one.
        """

    def given(self, own: Tensor) -> "CellSums":
        """The sums at these values [B, count] of the likelihood's own parameters."""
        return self

    def evidence(self, terms: Terms) -> Callable[[Tensor], Tensor]:
        """At a fixed eta: from own parameters to the log likelihood [B, groups] of their groups."""
        raise TypeError("this sum is of a family without parameters of its own")


class ZeroSums(CellSums):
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
