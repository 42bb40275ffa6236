"""Normal noise in which the two cells of a directed pair correlate."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad, softplus

from torchbsvd.families.likelihood import Evidence, Formulas
from torchbsvd.families.normal import Normal
from torchbsvd.numerics.elementwise import log1p
from torchbsvd.numerics.random import Random

_STEPS = 3


def correlated_score(
    eta: Tensor, mirror_eta: Tensor, y: Tensor, mirror_y: Tensor, seen: Tensor, mirror_seen: Tensor,
    rho: Tensor, precision: Tensor, correlation: Tensor,
) -> tuple[Tensor, Tensor, Tensor]:  # fmt: skip
    error = (y - eta) * seen
    mirror_error = (mirror_y - mirror_eta) * mirror_seen
    r = correlation * seen * mirror_seen
    given_mirror = precision / ((1 - r) * (1 + r))
    score = (error - r * mirror_error) * given_mirror
    return score, (mirror_error - r * error) * given_mirror, score - score


def correlated_kernel(
    eta: Tensor, mirror_eta: Tensor, y: Tensor, mirror_y: Tensor, seen: Tensor, mirror_seen: Tensor,
    rho: Tensor, precision: Tensor, correlation: Tensor,
) -> Tensor:  # fmt: skip
    """The mirror's error by itself, and then the cell's given that."""
    mirror_error = (mirror_y - mirror_eta) * mirror_seen
    r = correlation * seen * mirror_seen
    surprise = (y - eta) * seen - r * mirror_error
    squares = mirror_error * mirror_error + surprise * surprise / ((1 - r) * (1 + r))
    return -0.5 * (precision * squares + log1p(-r * r))


class PairMoments(NamedTuple):
    """Of the errors, [B, 1] each: in the pairs that are seen both ways, and in the other cells."""

    pairs: Tensor
    squares: Tensor  # of both cells
    products: Tensor
    singles: Tensor
    single_squares: Tensor


def _pair_moments(parameters: Tensor, evidence: Evidence) -> PairMoments:
    """The kernel is linear in the three sums, so its values at three correlations give them."""

    def squares_at(r: float) -> Tensor:
        """(squares - 2 r products) / (1 - r^2) + single squares."""
        at_r = pad(torch.full_like(parameters[:, 1:], math.atanh(r)), (1, 0))
        return -2 * evidence.log_kernels(at_r, 0) - evidence.pairs * math.log1p(-r * r)

    below, at_zero, above = map(squares_at, (-0.5, 0.0, 0.5))
    squares = 1.5 * (below + above) - 3 * at_zero
    singles = evidence.counts(0) - 2 * evidence.pairs
    single_squares = (at_zero - squares).clamp(min=0) * (singles > 0)
    return PairMoments(
        evidence.pairs, at_zero - single_squares, 0.375 * (below - above), singles, single_squares
    )


class CorrelatedNormal(Normal):
    """`parameters` is the log precision and the atanh of the correlation r.

    (1 + r) / 2 is Beta(2, 2). The other methods are those of a cell by itself.
    """

    pair_formulas = Formulas(correlated_score, correlated_kernel)
    correlation_shape = 2.0

    def first_parameters(self) -> Tensor:
        return pad(super().first_parameters(), (0, 1))

    def pair_correlation(self, parameters: Tensor) -> Tensor:
        return parameters[..., -1].tanh()

    def traces(self, parameters: Tensor) -> dict[str, Tensor]:
        return super().traces(parameters) | {"pair_correlation": self.pair_correlation(parameters)}

    def update(
        self, parameters: Tensor, evidence: Evidence, steps: Tensor, rng: Random
    ) -> tuple[Tensor, None]:
        """r with the precision summed out, by proposals around Fisher's estimate; and then that."""
        moments = _pair_moments(parameters, evidence)
        shape = self.df / 2 + moments.pairs + moments.singles / 2
        estimate = (2 * moments.products / (moments.squares + self.df * self.variance)).atanh()
        width = (moments.pairs + 2).rsqrt()

        def log_weight(z: Tensor) -> Tensor:
            """The density over that of the proposal, which is logistic."""
            prior_and_determinant = (moments.pairs - 2 * self.correlation_shape) * z.cosh().log()
            offset = (z - estimate) / width
            density = prior_and_determinant - shape * self._rate(moments, z).log()
            return density + softplus(offset) + softplus(-offset)

        z = parameters[:, 1:].double()
        for _ in range(_STEPS):
            proposal = estimate + width * rng.uniform(*z.shape).double().logit()
            z = torch.where(rng.accept(log_weight(proposal) - log_weight(z)), proposal, z)
        precision = rng.gamma(shape.expand_as(z).contiguous()) / self._rate(moments, z)
        return torch.cat([precision.log(), z], 1).to(parameters.dtype), None

    def _rate(self, moments: PairMoments, z: Tensor) -> Tensor:
        """Of the precision, given the correlation."""
        of_pairs = (moments.squares - 2 * z.tanh() * moments.products) * z.cosh().square()
        return (self.df * self.variance + of_pairs + moments.single_squares) / 2
