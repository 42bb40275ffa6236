"""The columns' traits give the mean of their own slopes.

    column j's slope on covariate c ~ N(sum_t G_ct trait_tj, v_c),    G_ct ~ N(0, 1)

G is the fourth corner, of standardised covariates and traits. It is drawn given the slopes, so a
chain need not keep it from scan to scan.
"""

from dataclasses import dataclass

from torch import Tensor

from torchbsvd.numerics.eigen import eigh
from torchbsvd.numerics.random import Random


@dataclass(frozen=True)
class Traits:
    design: Tensor  # [traits, n], turned so that its rows are orthogonal
    squares: Tensor  # [traits]: of those rows
    to_corner: Tensor  # [n, traits]: from the means back to G

    @classmethod
    def of(cls, traits: Tensor) -> "Traits":
        """From standardised values [traits, n]."""
        wide = traits.double().cpu()
        squares, axes = eigh(wide @ wide.T)
        # Of all the ways to sign the axes, one that every build takes.
        axes = axes * axes.gather(0, axes.abs().argmax(0, keepdim=True)).sign()
        parts = axes.T @ wide, squares.clamp(min=0), wide.pinverse(1e-6)
        return cls(*(x.to(traits).contiguous() for x in parts))

    def means(self, slopes: Tensor, precision: Tensor, rng: Random) -> Tensor:
        """A draw, given the slopes [B, C, n] and their precision [B, C, 1]."""
        total = precision * self.squares + 1
        corner = slopes @ self.design.T * precision / total
        return (corner + rng.normal(*corner.shape) * total.rsqrt()) @ self.design
