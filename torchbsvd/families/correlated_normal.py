"""Normal noise in which the two cells of a directed pair correlate."""

import torch
from torch import Tensor
from torch.nn.functional import pad, softplus

from torchbsvd.families.likelihood import Evidence, PairMoments
from torchbsvd.families.normal import Normal
from torchbsvd.numerics.random import Random

_STEPS = 3


class CorrelatedNormal(Normal):
    """`own` is the log precision and the atanh of the correlation r. (1 + r) / 2 is Beta(2, 2).

    Its other methods are those of a cell by itself. The sum over pairs joins them.
    """

    kernel = None  # type: ignore[assignment]
    correlation_shape = 2.0

    def first_own(self) -> Tensor:
        return pad(super().first_own(), (0, 1))

    def pair_correlation(self, own: Tensor) -> Tensor:
        return own[..., -1].tanh()

    def traces(self, own: Tensor) -> dict[str, Tensor]:
        return super().traces(own) | {"pair_correlation": self.pair_correlation(own)}

    def update(
        self, own: Tensor, evidence: Evidence, steps: Tensor, rng: Random
    ) -> tuple[Tensor, None]:
        """r with the precision summed out, by proposals around Fisher's estimate; and then that."""
        moments = evidence.pair_moments()
        shape = self.df / 2 + moments.pairs + moments.singles / 2
        estimate = (2 * moments.products / (moments.squares + self.df * self.variance)).atanh()
        width = (moments.pairs + 2).rsqrt()

        def log_weight(z: Tensor) -> Tensor:
            """The density over that of the proposal, which is logistic."""
            prior_and_determinant = (moments.pairs - 2 * self.correlation_shape) * z.cosh().log()
            offset = (z - estimate) / width
            density = prior_and_determinant - shape * self._rate(moments, z).log()
            return density + softplus(offset) + softplus(-offset)

        z = own[:, 1:].double()
        for _ in range(_STEPS):
            proposal = estimate + width * rng.uniform(*z.shape).double().logit()
            z = torch.where(rng.accept(log_weight(proposal) - log_weight(z)), proposal, z)
        precision = rng.gamma(shape.expand_as(z).contiguous()) / self._rate(moments, z)
        return torch.cat([precision.log(), z], 1).to(own.dtype), None

    def _rate(self, moments: PairMoments, z: Tensor) -> Tensor:
        """Of the precision, given the correlation."""
        of_pairs = (moments.squares - 2 * z.tanh() * moments.products) * z.cosh().square()
        return (self.df * self.variance + of_pairs + moments.single_squares) / 2
