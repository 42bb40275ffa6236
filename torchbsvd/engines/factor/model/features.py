"""The nodes' features give the mean of their prior.

    a row of the nodes ~ N(Z b, its variance),    b ~ N(0, t I)

Z holds the centred scores, of mean square length 1, so t is the variance that they explain. It
takes one of a grid of values. Given the nodes, t and b are drawn together and exactly, so a chain
need not keep them from scan to scan. The two roles of a node share t.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchbsvd.data.features import Features
from torchbsvd.engines.factor.model.rows import Precision, Rows
from torchbsvd.numerics.eigen import eigh
from torchbsvd.numerics.random import Random

# t runs over these powers of 2, in edges for a slot. Its prior is even below 1, and falls as that
# of a slot's variance does above.
_POWERS = -10, 10
_VALUES = 61


class _Law(NamedTuple):
    """Of b, in directions in which the roles are independent. Tensors start [B, 1 + S]."""

    rotation: Tensor  # [..., roles, roles]
    estimates: Tensor  # [..., roles, components]: by least squares
    errors: Tensor  # likewise: their variances
    grid: Tensor  # [..., values]: of t
    chances: Tensor  # likewise


@dataclass(frozen=True)
class Regression:
    """Of one side on its features, or of both roles of the same nodes."""

    sides: tuple[int, ...]
    design: Tensor  # [components, nodes]: Z', turned so that its rows are orthogonal
    squares: Tensor  # [components]: of those rows
    to_scores: Tensor  # [scores, components]: how it is turned

    @classmethod
    def of(cls, features: Features, sides: tuple[int, ...], like: Tensor) -> "Regression":
        scores = features.scores.double().cpu()
        mean = scores.mean(0, keepdim=True)
        squares, axes = eigh((scores - mean).T @ (scores - mean))
        kept = squares > 1e-9 * squares.max()
        # Of all the ways to sign the axes, one that every build takes.
        axes = axes[:, kept] * axes.gather(0, axes.abs().argmax(0, keepdim=True))[:, kept].sign()
        parts = ((scores - mean) @ axes).T, squares[kept], axes
        return cls(sides, *(x.to(like).contiguous() for x in parts))

    def _law(self, values: Tensor, prior: Precision, rows: Rows) -> _Law:
        free = rows.free[..., _among(self.sides)]
        sides = [values[..., rows.sides[k]] @ self.design.T for k in self.sides]
        rotation, precisions = _independent(prior, self.sides)
        estimates = rotation @ torch.stack(sides, 2) / self.squares
        errors = 1 / (precisions[..., None] * self.squares)
        ratios = 2 ** torch.linspace(*_POWERS, _VALUES, dtype=free.dtype, device=free.device)
        unit = rows.slots.edge.repeat(1, free.shape[1])
        unit[:, 0] = 1
        grid = unit[..., None] * ratios
        spread = errors[:, :, None] + grid[..., None, None]
        misfit = (estimates.square()[:, :, None] / spread).add_(spread.log_()).sum(4)
        log_chances = (misfit * free[:, :, None]).sum(3) / -2 - 2 * ratios.log1p()
        return _Law(rotation, estimates, errors, grid, log_chances.softmax(2))

    def drawn(self, values: Tensor, prior: Precision, rows: Rows, rng: Random) -> Tensor:
        """[B, 1 + S, roles, components]: b, given these values of the nodes."""
        law = self._law(values, prior, rows)
        t = law.grid.gather(2, rng.choose(law.chances))[..., None]
        share = t / (t + law.errors)
        b = share * law.estimates + (share * law.errors).sqrt() * rng.normal(*share.shape)
        return law.rotation.mT @ b * rows.free[..., _among(self.sides), None]

    def expected(self, values: Tensor, prior: Precision, rows: Rows) -> Tensor:
        """[B, 1 + S, roles, scores]: the mean of b likewise, as weights of the scores."""
        law = self._law(values, prior, rows)
        t = law.grid[..., None, None]
        share = (law.chances[..., None, None] * t / (t + law.errors[:, :, None])).sum(2)
        return law.rotation.mT @ (share * law.estimates) @ self.to_scores.T


def _among(sides: tuple[int, ...]) -> slice:
    """A list would be copied to the device, which a graph cannot do."""
    return slice(sides[0], sides[-1] + 1)


def _independent(prior: Precision, sides: tuple[int, ...]) -> tuple[Tensor, Tensor]:
    """The rotation that makes the roles independent, and their precisions after it."""
    diagonal = prior.diagonal[..., _among(sides)]
    # A role that is not free has no precision, and any will do for it.
    diagonal = diagonal.masked_fill(diagonal == 0, 1)
    if len(sides) == 1:
        return torch.ones_like(diagonal[..., None]), diagonal
    one, other = diagonal.unbind(2)
    across = prior.across[..., 0]
    # Without a correlation the angle is 0, so a role that is not in the model stays by itself.
    angle = (2 * across / (one - other)).atan().nan_to_num() / 2
    cos = angle.cos()
    sin = angle.sin()
    rotation = torch.stack([cos, sin, -sin, cos], 2).unflatten(2, (2, 2))
    turned = rotation.square() @ diagonal[..., None]
    return rotation, turned[..., 0] + 2 * across[..., None] * rotation.prod(3)
