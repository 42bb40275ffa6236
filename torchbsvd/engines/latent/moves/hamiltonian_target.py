"""The density that the Hamiltonian move explores: eta's parameters and phi, with theta in tow.

U is the Gram-Schmidt frame of a matrix X = L U. With L a Bartlett factor, X has a standard normal
prior and no constraint; likewise V.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchbsvd.engines.components.state import where_chains
from torchbsvd.engines.latent.model import LatentState, Model
from torchbsvd.engines.latent.moves.theta_in_tow import follower
from torchbsvd.engines.linear.design import Predictor
from torchbsvd.numerics.random import Random
from torchbsvd.numerics.stiefel import bartlett, cholesky_qr, cholesky_qr_gradient, orthonormalise


class Point(NamedTuple):
    """A position, or anything of its shape: a momentum, a gradient or a mass."""

    left: Tensor  # [B, slots, m]: X
    right: Tensor  # [B, slots, n]
    d: Tensor
    beta: Tensor
    row_effects: Tensor
    column_effects: Tensor
    log_stretch: Tensor  # [B, 1]: log of phi over the state's


class Target:
    """The log density of a `Point`, given the rest of one state."""

    def __init__(self, state: LatentState, model: Model, rng: Random) -> None:
        self.state, self.model = state, model
        design, noise = model.design, model.priors.noise
        self.moves_phi = not noise.fixed
        zero = torch.zeros_like(state.phi)
        self.noise_shape, self.noise_rate = (zero,) * 2 if noise.fixed else noise.posterior(0, zero)
        self.patterns = (
            design.row_pattern if design.has_column_effects else None,
            design.column_pattern if design.has_row_effects else None,
        )
        left = design.embed_left(_expand(state.u, state.active, rng))
        right = design.embed_right(_expand(state.v, state.active, rng))
        left = _add_along(left, self.patterns[0], state.active, rng)
        right = _add_along(right, self.patterns[1], state.active, rng)
        self.start = Point(left, right, state.d, *state.linear, zero[:, None])
        one = torch.ones_like(state.d)[..., None]
        self.prior_precision = Point(
            *(one, one, state.psi[:, None], design.prior_precision.to(state.d.dtype)),
            *(state.effect_precision[:, :1], state.effect_precision[:, 1:]),
            # phi's prior is no normal, and has terms of its own.
            torch.zeros_like(self.start.log_stretch),
        )
        self.follower = follower(state, model)

    def log_density(self, point: Point) -> Tensor:
        (predictor, _), phi = self._predictor(point), self._phi(point)
        total = (self.noise_shape * point.log_stretch[:, 0] - self.noise_rate * phi).double()
        total += self.follower.log_density(predictor, self.model.grid(phi))
        for value, precision in zip(self._centred(point), self.prior_precision, strict=True):
            total -= (value.square() * precision).flatten(1).sum(1, dtype=torch.float64) / 2
        return total

    def gradient(self, point: Point) -> Point:
        (predictor, frames), phi = self._predictor(point), self._phi(point)
        sums, stretch = predictor.zero_gradient(), self.noise_shape - self.noise_rate * phi
        stretch += self.follower.add_slopes(predictor, self.model.grid(phi), sums)
        first = self.model.design.outer + 2
        products = sums.left[:, first:], sums.right[:, first:]
        left, right = (
            _off(cholesky_qr_gradient(product * point.d[..., None], *frame), pattern)
            for product, frame, pattern in zip(products, frames, self.patterns, strict=True)
        )
        d = torch.linalg.vecdot(products[0], frames[0][0])
        linear = self.model.design.linear_gradient(sums)
        likelihood = Point(left, right, d, *linear, stretch[:, None])
        parts = zip(likelihood, self._centred(point), self.prior_precision, strict=True)
        return Point(*(slope.addcmul(x, precision, value=-1) for slope, x, precision in parts))

    def move_to(self, point: Point, accepted: Tensor) -> LatentState:
        """The state at `point` in the accepted chains, and the old one in the others."""
        state, design = self.state, self.model.design
        (predictor, _), phi = self._predictor(point), self._phi(point)
        grid = self.model.grid
        self.follower.move(grid(state.theta), predictor, grid(phi), grid(accepted))
        proposed = dict(zip(Point._fields[2:-1], point[2:-1], strict=True)) | {"phi": phi}
        proposed["u"] = orthonormalise(design.restrict_left(point.left), state.active)
        proposed["v"] = orthonormalise(design.restrict_right(point.right), state.active)
        kept = {k: where_chains(accepted, new, getattr(state, k)) for k, new in proposed.items()}
        return replace(state, **kept)

    def _phi(self, point: Point) -> Tensor:
        return self.state.phi * point.log_stretch[:, 0].exp()

    def _centred(self, point: Point) -> Point:
        return point._replace(d=(point.d - self.state.mu[:, None]) * self.state.active)

    def _predictor(self, point: Point) -> tuple[Predictor, list[tuple[Tensor, Tensor]]]:
        sides = zip((point.left, point.right), self.patterns, strict=True)
        frames = [cholesky_qr(_off(x, pattern), self.state.active) for x, pattern in sides]
        linear = point.beta, point.row_effects, point.column_effects
        return self.model.design.predictor(*linear, frames[0][0], point.d, frames[1][0]), frames


def _expand(frame: Tensor, active: Tensor, rng: Random) -> Tensor:
    """L U for a fresh Bartlett factor L. The active slots must come first."""
    batch, slots, dimension = frame.shape
    return (bartlett(batch, slots, 0, dimension, rng) * active[..., None]) @ frame


def _add_along(x: Tensor, pattern: Tensor | None, active: Tensor, rng: Random) -> Tensor:
    """Give x back the direction that the effects took, so that each row keeps its own mass."""
    if pattern is None:
        return x
    return x + (rng.normal(*active.shape) * active)[..., None] * pattern / pattern.shape[2] ** 0.5


def _off(x: Tensor, pattern: Tensor | None) -> Tensor:
    if pattern is None:
        return x
    return torch.baddbmm(x, torch.bmm(x, pattern.mT), pattern, alpha=-1 / pattern.shape[2])
