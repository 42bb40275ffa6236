"""How theta follows eta and phi along a Hamiltonian trajectory.

Each class fixes, at the start, a coordinate for theta that says little about the parameters.
Blocks are [D, chains, rows, n] and phi is [D, chains, 1, 1]. A method given eta overwrites it.
"""

from abc import ABC, abstractmethod
from dataclasses import replace

import torch
from torch import Tensor

from torchbsvd.engines.latent import reciprocity
from torchbsvd.engines.latent.model import Block, LatentState, Model, chain_sums
from torchbsvd.engines.latent.pair_tiles import read_all
from torchbsvd.engines.linear.design import Gradient, Predictor
from torchbsvd.families.theta import ThetaFamily

# A theta so low that the chance of a tie is exactly zero, wherever eta moves.
_NEVER = -1e4


class Follower(ABC):
    """The likelihood of all cells, as a function of the predictor and phi."""

    @abstractmethod
    def log_density(self, predictor: Predictor, phi: Tensor) -> Tensor:
        """[B], in float64."""

    @abstractmethod
    def add_slopes(self, predictor: Predictor, phi: Tensor, sums: Gradient) -> Tensor | float:
        """Add those in eta to `sums`, and return that in log phi [B]."""

    @abstractmethod
    def move(self, theta: Tensor, predictor: Predictor, phi: Tensor, accepted: Tensor) -> None:
        """Overwrite theta in the accepted chains."""


def follower(state: LatentState, model: Model) -> Follower:
    return ByPairs(state, model) if model.tiles else ByRows(state, model)


class ByRows(Follower):
    """Independent cells."""

    def __init__(self, state: LatentState, model: Model) -> None:
        family, predictor = model.family, model.predictor(state)
        binary = family.binary and model.priors.noise.fixed
        follow, theta = FixedResidual if binary else FixedScore, model.grid(state.theta).clone()
        # The views are made first: see `model._blocks`.
        views = [(block, theta[:, :, block.rows]) for block in model.blocks()]
        self.parts = [
            follow(family, block, view, predictor.block(block.rows), model.grid(state.phi))
            for block, view in views
        ]

    def log_density(self, predictor: Predictor, phi: Tensor) -> Tensor:
        total = torch.zeros_like(phi.flatten(), dtype=torch.float64)
        for each in self.parts:
            total += each.log_density(predictor.block(each.block.rows), phi)
        return total

    def add_slopes(self, predictor: Predictor, phi: Tensor, sums: Gradient) -> Tensor | float:
        total: Tensor | float = 0.0
        for each in self.parts:
            in_eta, in_log_phi = each.slopes(predictor.block(each.block.rows), phi)
            predictor.add_gradient(sums, in_eta, each.block.rows)
            total += in_log_phi
        return total

    def move(self, theta: Tensor, predictor: Predictor, phi: Tensor, accepted: Tensor) -> None:
        for each in self.parts:
            rows = each.block.rows
            moved = each.theta(predictor.block(rows), phi)
            theta[:, :, rows] = torch.where(accepted, moved, theta[:, :, rows])


class ByPairs(Follower):
    """Ties with reciprocity. theta - eta stays, and phi is fixed."""

    def __init__(self, state: LatentState, model: Model) -> None:
        self.model, self.start = model, model.predictor(state)
        self.coupling = model.grid(state.coupling)
        self.parts = read_all(model.tiles, model.grid(state.theta))
        for tile, halves in self.parts:
            for theta, eta, sign in zip(halves, tile.eta(self.start), tile.packed, strict=True):
                theta.sub_(eta).add_(1 - sign.abs(), alpha=_NEVER)

    def log_density(self, predictor: Predictor, phi: Tensor) -> Tensor:
        total = torch.zeros_like(phi.flatten(), dtype=torch.float64)
        for tile, residuals in self.parts:
            upper, lower = map(Tensor.add_, tile.eta(predictor), residuals)
            signs = tile.signs(phi.dtype)
            total += chain_sums(reciprocity.log_likelihood((upper, lower), signs, self.coupling))
        return total

    def add_slopes(self, predictor: Predictor, phi: Tensor, sums: Gradient) -> Tensor | float:
        negated = replace(predictor, weight=-predictor.weight, cell_weight=-predictor.cell_weight)
        mirrored, mirrored_sums = predictor.transposed(), sums.transposed()
        for tile, residuals in self.parts:
            upper, lower = map(Tensor.sub_, tile.eta(negated), residuals)
            against = upper.sigmoid_(), lower.sigmoid_()
            upper, lower = reciprocity.slopes(against, tile.absent(upper), self.coupling)
            predictor.add_gradient(sums, upper, tile.rows, tile.columns)
            mirrored.add_gradient(mirrored_sums, lower, tile.rows, tile.columns)
        return 0.0

    def move(self, theta: Tensor, predictor: Predictor, phi: Tensor, accepted: Tensor) -> None:
        for rows, _, _ in self.model.blocks():
            change = predictor.block(rows).sub_(self.start.block(rows))
            theta[:, :, rows].addcmul_(change.nan_to_num_(), accepted.to(theta.dtype))


class FixedResidual:
    """theta - eta stays: for binary data with a fixed phi, where one y says little of theta."""

    def __init__(self, family: ThetaFamily, block: Block, theta: Tensor, eta: Tensor, phi: Tensor):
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

    def __init__(self, family: ThetaFamily, block: Block, theta: Tensor, eta: Tensor, phi: Tensor):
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
        """With e = theta - eta, and g = (1 - c) (d log p(y | theta) / d theta - phi e):

        in eta:      g + phi e
        in log phi:  (c - phi e^2 - g (e + c (t - eta))) / 2
        """
        residual, shift, share = self._residual(eta, phi)
        theta, prior_pull = eta.add_(residual), residual * phi
        in_theta = self.family.score(theta, self.block.y, self.block.w).sub_(prior_pull)
        # theta makes the share 1 - c of eta's movement.
        through_theta = in_theta.addcmul_(in_theta, share, value=-1)
        direct = share.addcmul_(prior_pull, residual, value=-1)
        in_log_phi = direct.addcmul_(through_theta, shift.add_(residual), value=-1)
        return through_theta.add_(prior_pull), in_log_phi.sum((2, 3)).flatten() / 2

    def _residual(self, eta: Tensor, phi: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """theta - eta, its part c (t - eta), and c."""
        variance = (self.information + phi).reciprocal_()
        share = self.information * variance
        shift = (self.estimate - eta).mul_(share)
        return torch.addcmul(shift, self.score, variance.sqrt_()), shift, share
