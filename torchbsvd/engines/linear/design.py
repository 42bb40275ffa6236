"""The linear predictor: eta = X beta + row effects + column effects + U D V'."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbsvd.data.observations import EVERY
from torchbsvd.numerics.stiefel import embed, restrict
from torchbsvd.numerics.trees import map_tensors


class Gradient(NamedTuple):
    """Products of a matrix G [B, m, n] with the parts of a `Predictor`."""

    left: Tensor  # right G'
    right: Tensor  # left G
    cells: Tensor  # sum of G times each cell covariate

    def transposed(self) -> "Gradient":
        """The same tensors, as the gradient of `Predictor.transposed`."""
        return Gradient(self.right, self.left, self.cells)


@dataclass(frozen=True)
class Predictor:
    """eta = left' diag(weight) right + cell covariates, never stored whole.

    The rows of `left` and `right` are the covariates that are outer products, the row effects,
    the column effects, and the components.
    """

    left: Tensor  # [B, terms, m]
    weight: Tensor  # [B, terms]
    right: Tensor  # [B, terms, n]
    cells: Any  # [D, covariates, m, n], as in `Design`
    cell_weight: Tensor  # [B, covariates]

    def transposed(self) -> "Predictor":
        return Predictor(self.right, self.weight, self.left, self.cells.mT, self.cell_weight)

    def select(self, draws: Tensor | slice) -> "Predictor":
        left, weight, right = self.left[draws], self.weight[draws], self.right[draws]
        return Predictor(left, weight, right, self.cells, self.cell_weight[draws])

    def block(self, rows: slice | Tensor = EVERY, columns: slice = EVERY) -> Tensor:
        """A part of eta, as [D, chains, rows, columns]."""
        datasets = len(self.cells)
        left = self.left[..., rows] * self.weight[..., None]
        eta = torch.bmm(left.mT, self.right[..., columns]).unflatten(0, (datasets, -1))
        if self.cells.shape[1]:
            weight = self.cell_weight.unflatten(0, (datasets, -1))
            eta += (weight @ self.cells[:, :, rows, columns].flatten(2)).view_as(eta)
        return eta

    def zero_gradient(self) -> Gradient:
        return Gradient(*map(torch.zeros_like, (self.left, self.right, self.cell_weight)))

    def add_gradient(
        self, total: Gradient, block: Tensor, rows: slice = EVERY, columns: slice = EVERY
    ) -> None:
        """Add the products with a part of G, given as [D, chains, rows, columns]."""
        flat = block.flatten(0, 1)
        total.left[..., rows].add_(torch.bmm(self.right[..., columns], flat.mT))
        total.right[..., columns].baddbmm_(self.left[..., rows], flat)
        if self.cells.shape[1]:
            covariates = self.cells[:, :, rows, columns].flatten(2)
            total.cells.add_((block.flatten(2) @ covariates.mT).flatten(0, 1))


@dataclass(frozen=True)
class Design:
    """Covariates and effects, in the working orientation.

    A row effect multiplies `column_pattern`, which is all ones unless the noise is scaled.
    With row effects V is orthogonal to that pattern, and lives in n - 1 coordinates; likewise
    column effects, `row_pattern` and U.
    """

    has_row_effects: bool
    has_column_effects: bool
    row_pattern: Tensor  # [B, 1, m], of mean square 1
    column_pattern: Tensor  # [B, 1, n]
    left: Tensor  # [B, outer, m]: covariate k is left_k right_k'
    right: Tensor  # [B, outer, n]
    cells: Any  # [D, covariates, m, n]: the others. In the factor engine they may be sparse
    prior_precision: Tensor  # [B, P]; this and the rest are float64
    gram: Tensor  # [B, P, P]: X'X
    row_sums: Tensor  # [B, P, m]: X_k column_pattern
    column_sums: Tensor  # [B, P, n]: X_k' row_pattern
    to_user: Tensor  # [D, P, P]: from these coefficients to the user's

    @property
    def outer(self) -> int:
        return self.left.shape[1]

    @property
    def count(self) -> int:
        """Of the coefficients."""
        return self.prior_precision.shape[1]

    def for_chains(self, chains: int) -> "Design":
        own = {name: x for name, x in vars(self).items() if name not in ("cells", "to_user")}
        return replace(self, **map_tensors(own, lambda x: x.repeat_interleave(chains, 0)))

    def embed_left(self, u: Tensor) -> Tensor:
        return embed(u, _unit(self.row_pattern)) if self.has_column_effects else u

    def embed_right(self, v: Tensor) -> Tensor:
        return embed(v, _unit(self.column_pattern)) if self.has_row_effects else v

    def restrict_left(self, u: Tensor) -> Tensor:
        return restrict(u, _unit(self.row_pattern)) if self.has_column_effects else u

    def restrict_right(self, v: Tensor) -> Tensor:
        return restrict(v, _unit(self.column_pattern)) if self.has_row_effects else v

    def interior(self, matrix: Tensor, overwrite: bool = False) -> Tensor:
        """The part of [B, m, n] that effects cannot reach, in the coordinates of U and V."""
        if self.has_row_effects:
            matrix = restrict(matrix, _unit(self.column_pattern), overwrite)
        if self.has_column_effects:
            matrix = restrict(matrix.mT, _unit(self.row_pattern), overwrite).mT
        return matrix

    def predictor(
        self, beta: Tensor, rows: Tensor, columns: Tensor, *components: Tensor
    ) -> Predictor:
        """From coefficients, effects and, if given, the embedded u, d and v."""
        left = [self.left, rows[:, None], self.row_pattern, *components[:1]]
        right = [self.right, self.column_pattern, columns[:, None], *components[2:]]
        weight = [beta[:, : self.outer], beta.new_ones(len(beta), 2), *components[1:2]]
        parts = torch.cat(left, 1), torch.cat(weight, 1), torch.cat(right, 1)
        return Predictor(*parts, self.cells, beta[:, self.outer :])

    def linear_gradient(self, gradient: Gradient) -> tuple[Tensor, Tensor, Tensor]:
        """The gradient with respect to beta, the row effects and the column effects."""
        outer = torch.linalg.vecdot(gradient.left[:, : self.outer], self.left)
        beta = torch.cat([outer, gradient.cells], 1)
        return beta, gradient.left[:, self.outer], gradient.right[:, self.outer + 1]


def _unit(pattern: Tensor) -> Tensor:
    return pattern / pattern.shape[-1] ** 0.5
