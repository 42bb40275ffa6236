"""How a block of theta follows eta and phi along a Hamiltonian trajectory.

Each class fixes, at the start, a coordinate for theta that says little about the parameters.
Blocks are [D, chains, rows, n] and phi is [D, chains, 1, 1]. Every method overwrites eta.
"""

import torch
from torch import Tensor

from ..model.families import Family
from ..model.model import Block, chain_sums


class FixedResidual:
    """theta - eta stays: for binary data with a fixed phi, where one y says little of theta."""

    def __init__(self, family: Family, block: Block, theta: Tensor, eta: Tensor, phi: Tensor):
        self.family, self.block, self.residual = family, block, theta.sub_(eta)

    def theta(self, eta: Tensor, phi: Tensor) -> Tensor:
        return eta.add_(self.residual)

    def log_density(self, eta: Tensor, phi: Tensor) -> Tensor:
        return chain_sums(self.family.log_kernel(self.theta(eta, phi), self.block.y, self.block.w))

    def slopes(self, eta: Tensor, phi: Tensor) -> tuple[Tensor, Tensor | float]:
        """Those of the log density: in each eta, and in log phi [B]."""
        return self.family.score(self.theta(eta, phi), self.block.y, self.block.w), 0.0


class FixedScore:
    """theta's standard score stays, under a normal approximation of its conditional.

    A cell's y alone estimates theta by t, with information I. With c = I / (I + phi), then
    theta = eta + c (t - eta) + score / sqrt(I + phi). A zero count has c = 0, and a large one
    c near 1, so the curvature in eta is never much above phi.
    """

    def __init__(self, family: Family, block: Block, theta: Tensor, eta: Tensor, phi: Tensor):
        self.family, self.block = family, block
        self.information = family.own_information(block.y, block.w)
        self.estimate = family.link(block.y, block.w)
        precision = self.information + phi
        mean = torch.lerp(eta, self.estimate, self.information / precision)
        self.score = theta.sub_(mean).mul_(precision.sqrt_())

    def theta(self, eta: Tensor, phi: Tensor) -> Tensor:
        return eta.add_(self._residual(eta, phi)[0])

    def log_density(self, eta: Tensor, phi: Tensor) -> Tensor:
        residual, _, _ = self._residual(eta, phi)
        value = self.family.log_kernel(eta.add_(residual), self.block.y, self.block.w)
        # The second term joins the normal's constant and the Jacobian of the score.
        value -= (phi * residual.square_() + (self.information / phi).log1p_()) / 2
        return chain_sums(value)

    def slopes(self, eta: Tensor, phi: Tensor) -> tuple[Tensor, Tensor | float]:
        residual, shift, share = self._residual(eta, phi)
        score = self.family.score(eta.add_(residual), self.block.y, self.block.w)
        pull = residual * phi
        # The slope in theta, times the share of eta's movement that theta makes.
        passed = score.sub_(pull)
        passed.addcmul_(passed, share, value=-1)
        in_log_phi = share.addcmul_(pull, residual, value=-1)
        in_log_phi.addcmul_(passed, shift.add_(residual), value=-1)
        return passed.add_(pull), in_log_phi.sum((2, 3)).flatten() / 2

    def _residual(self, eta: Tensor, phi: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """theta - eta, its part c (t - eta), and c."""
        variance = (self.information + phi).reciprocal_()
        share = self.information * variance
        shift = (self.estimate - eta).mul_(share)
        return torch.addcmul(shift, self.score, variance.sqrt_()), shift, share
