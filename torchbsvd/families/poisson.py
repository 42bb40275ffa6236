"""Counts."""

import torch
from torch import Tensor
from torch.nn.functional import softplus

from torchbsvd.families.likelihood import Likelihood, Setting
from torchbsvd.families.negative_binomial import Counts, GammaPoisson, bounded_exp
from torchbsvd.families.theta import ThetaFamily
from torchbsvd.numerics.random import Random


class Poisson(Counts, ThetaFamily):
    """y ~ Poisson(w exp(theta))."""

    name = "poisson"

    def likelihood(self, setting: Setting) -> Likelihood:
        """Counts always carry overdispersion. Here it is the same in every column."""
        return GammaPoisson(setting)

    def log_kernel(self, theta: Tensor, y: Tensor, w: Tensor) -> Tensor:
        # Measured from the saturated fit, so that large counts do not cancel.
        size = y.clamp(min=1)
        excess = theta + (w / size).log()
        return torch.where(w > 0, y * excess - size * excess.expm1(), 0.0)

    def log_constant(self, y: Tensor, w: Tensor) -> Tensor:
        return torch.where(w > 0, torch.xlogy(y, y) - y.clamp(min=1) - (y + 1).lgamma(), 0.0)

    def score(self, theta: Tensor, y: Tensor, w: Tensor) -> Tensor:
        return y - self.information(theta, w)

    def information(self, theta: Tensor, w: Tensor) -> Tensor:
        return w * bounded_exp(theta)

    def own_information(self, y: Tensor, w: Tensor) -> Tensor:
        return y

    def link(self, y: Tensor, w: Tensor) -> Tensor:
        return torch.where(w > 0, ((y + 0.5) / w).log(), 0.0)

    def mode(self, eta: Tensor, phi: Tensor, y: Tensor, w: Tensor) -> Tensor:
        # The mode is `ceiling` less a Lambert W, which Winitzki's formula gives within 2%.
        ceiling = eta + y / phi
        rough = softplus(ceiling + (w / phi).log())
        lambert = rough * (1 - rough.log1p() / (rough + 2))
        theta = torch.where(lambert > 1, (lambert * phi / w).log(), ceiling - lambert)
        return self.newton(theta, eta, phi, y, w)

    def rate(self, eta: Tensor, phi: Tensor) -> Tensor:
        return bounded_exp(eta + 0.5 / phi)

    def sample(self, theta: Tensor, w: Tensor, rng: Random) -> Tensor:
        return torch.poisson(self.information(theta, w).clamp(max=2.0**60), generator=rng.generator)
