"""The density that the Hamiltonian move explores: all of eta's parameters, with theta in tow.

U is the Gram-Schmidt frame of a matrix X = L U. With L a Bartlett factor, X has a standard normal
prior and no constraint; likewise V. Each theta follows (1 - c) eta, where c is the share of its
precision that its own y supplies: 0 for a binary cell, near 1 for a large count. The curvature
in eta is then never much above phi.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..model.design import Predictor
from ..model.families import Bernoulli
from ..model.model import Block, Model, chain_sums
from ..model.state import State, where_chains
from ..numerics.random import Random
from ..numerics.stiefel import bartlett, cholesky_qr, cholesky_qr_gradient, orthonormalise


class Point(NamedTuple):
    """A position, or anything of its shape: a momentum, a gradient or a mass."""

    left: Tensor  # [B, slots, m]: X
    right: Tensor  # [B, slots, n]
    d: Tensor
    beta: Tensor
    row_effects: Tensor
    column_effects: Tensor


class Target:
    """The log density of a `Point`, given the rest of one state."""

    def __init__(self, state: State, model: Model, rng: Random) -> None:
        assert model.cells is not None and model.cells.family is not None
        self.state, self.model, self.family = state, model, model.cells.family
        design = model.design
        self.patterns = (
            design.row_pattern if design.has_column_effects else None,
            design.column_pattern if design.has_row_effects else None,
        )
        left = design.embed_left(_expand(state.u, state.active, rng))
        right = design.embed_right(_expand(state.v, state.active, rng))
        self.start = Point(
            _add_along(left, self.patterns[0], state.active, rng),
            _add_along(right, self.patterns[1], state.active, rng),
            *(state.d, state.beta, state.row_effects, state.column_effects),
        )
        one = torch.ones_like(state.d)[..., None]
        self.prior_precision = Point(
            *(one, one, state.psi[:, None], design.prior_precision.to(state.d.dtype)),
            *state.effect_precision.split(1, 1),
        )
        predictor, theta = model.predictor(state), model.grid(state.theta)
        self.blocks, whole = [], theta.clone()
        for block in model.blocks():
            centring = self._centring(block)
            eta = predictor.block(block.rows)
            held = whole[:, :, block.rows].sub_(eta if centring is None else eta * (1 - centring))
            self.blocks.append((block, centring, held))

    def log_density(self, point: Point) -> Tensor:
        predictor, _ = self._predictor(point)
        total = torch.zeros_like(self.state.phi, dtype=torch.float64)
        for (rows, y, w), centring, held in self.blocks:
            theta, noise = _follow(predictor.block(rows), centring, held)
            value = self.family.log_kernel(theta, y, w)
            if noise is not None:
                value -= self.model.grid(self.state.phi) / 2 * noise.square()
            total += chain_sums(value)
        for value, precision in zip(self._centred(point), self.prior_precision, strict=True):
            total -= (value.square() * precision).flatten(1).sum(1, dtype=torch.float64) / 2
        return total

    def gradient(self, point: Point) -> Point:
        predictor, frames = self._predictor(point)
        sums = predictor.zero_gradient()
        for (rows, y, w), centring, held in self.blocks:
            theta, noise = _follow(predictor.block(rows), centring, held)
            slope = self.family.score(theta, y, w)
            if centring is not None and noise is not None:
                slope = torch.lerp(slope, self.model.grid(self.state.phi) * noise, centring)
            predictor.add_gradient(sums, slope, rows)
        first = self.model.design.outer + 2
        products = sums.left[:, first:], sums.right[:, first:]
        left, right = (
            _off(cholesky_qr_gradient(product * point.d[..., None], *frame), pattern)
            for product, frame, pattern in zip(products, frames, self.patterns, strict=True)
        )
        d = torch.linalg.vecdot(products[0], frames[0][0])
        likelihood = Point(left, right, d, *self.model.design.linear_gradient(sums))
        parts = zip(likelihood, self._centred(point), self.prior_precision, strict=True)
        return Point(
            *(torch.addcmul(slope, x, precision, value=-1) for slope, x, precision in parts)
        )

    def move_to(self, point: Point, accepted: Tensor) -> State:
        """The state at `point` in the accepted chains, and the old one in the others."""
        state, design = self.state, self.model.design
        predictor, _ = self._predictor(point)
        theta = self.model.grid(state.theta)
        for (rows, _, _), centring, held in self.blocks:
            moved, _ = _follow(predictor.block(rows), centring, held)
            theta[:, :, rows] = torch.where(self.model.grid(accepted), moved, theta[:, :, rows])
        proposed = dict(zip(Point._fields[2:], point[2:], strict=True))
        proposed["u"] = orthonormalise(design.restrict_left(point.left), state.active)
        proposed["v"] = orthonormalise(design.restrict_right(point.right), state.active)
        kept = {k: where_chains(accepted, new, getattr(state, k)) for k, new in proposed.items()}
        return replace(state, **kept)

    def _centring(self, block: Block) -> Tensor | None:
        if isinstance(self.family, Bernoulli):
            return None
        own = self.family.own_information(block.y, block.w)
        return own / (own + self.model.grid(self.state.phi))

    def _centred(self, point: Point) -> Point:
        return point._replace(d=(point.d - self.state.mu[:, None]) * self.state.active)

    def _predictor(self, point: Point) -> tuple[Predictor, list[tuple[Tensor, Tensor]]]:
        frames = [
            cholesky_qr(_off(x, pattern), self.state.active)
            for x, pattern in zip((point.left, point.right), self.patterns, strict=True)
        ]
        linear = point.beta, point.row_effects, point.column_effects
        return self.model.design.predictor(*linear, frames[0][0], point.d, frames[1][0]), frames


def _follow(eta: Tensor, centring: Tensor | None, held: Tensor) -> tuple[Tensor, Tensor | None]:
    """theta, and theta - eta unless that is constant. Overwrites eta."""
    if centring is None:
        return eta.add_(held), None
    noise = torch.addcmul(held, centring, eta, value=-1)
    return eta.add_(noise), noise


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
