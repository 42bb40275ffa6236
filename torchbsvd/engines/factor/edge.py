"""The noise edge, which warm-up measures and then freezes."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchbsvd.engines.factor.model.target import Target
from torchbsvd.engines.factor.sums.interface import Terms

_POWER_STEPS = 2
_MEASUREMENTS_A_FRESH_ONE = 2  # those in a row share a draw


@dataclass(frozen=True)
class EdgeTally:
    """Measurements of the edge over the chains of a data set. Each tensor is [B, 1]."""

    count: Tensor
    total: Tensor
    squares: Tensor

    def added(self, chains: int, mean: Tensor, mean_square: Tensor) -> "EdgeTally":
        return EdgeTally(
            self.count + chains, self.total + chains * mean, self.squares + chains * mean_square
        )

    @property
    def mean(self) -> Tensor:
        return self.total / self.count

    @property
    def relative_error(self) -> Tensor:
        """Of the mean, and 0 without measurements."""
        variance = (self.squares / self.count / self.mean.square() - 1).clamp(min=0)
        return (variance * _MEASUREMENTS_A_FRESH_ONE / self.count).sqrt().nan_to_num()


def measure_edge(
    now: Terms, earlier: Terms, vector: Tensor, target: Target
) -> tuple[Tensor, Tensor]:
    """sigma_max(W)^(-1/2) [B, 1], and the singular vectors [B, 1, N] to go on from.

    W is the product of each cell's scores at two draws: the information that is left once the
    uncertainty of all other components is allowed for.
    """
    for _ in range(_POWER_STEPS):
        sides = [normalize(vector[..., side], dim=2) for side in target.nodes.sides]
        weights = now._replace(left=sides[0], right=sides[-1])
        left, right, _ = target.score_products(now, earlier, weights)
        images = [left + right] if target.nodes.undirected else [left, right]
        largest = torch.stack([image.norm(dim=2) for image in images]).prod(0) ** (1 / len(images))
        # Half a step, since a matrix of two blocks would make whole ones alternate.
        vector = torch.cat([x + normalize(y, dim=2) for x, y in zip(sides, images, strict=True)], 2)
    return largest.clamp(min=1).rsqrt(), vector
