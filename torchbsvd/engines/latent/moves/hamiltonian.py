"""Hamiltonian Monte Carlo on U, D, V, the effects, the coefficients and phi, with theta in tow.

On a sparse network theta holds far more information than y, so the Gibbs updates given theta
take tiny steps. This move feels the likelihood of y instead.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchbsvd.engines.latent import rules
from torchbsvd.engines.latent.model import LatentState, Model
from torchbsvd.engines.latent.moves.hamiltonian_target import Point, Target
from torchbsvd.engines.latent.moves.theta import CellSummary
from torchbsvd.numerics.integrator import FOUR_STAGE, LEAPFROG, Parts, integrate
from torchbsvd.numerics.random import Random

_TARGET_ACCEPTANCE = 0.75
_PHI_ANCHOR_SD = 0.5
_WIDEST_ANCHOR = 5  # in conditional sds of d
_MOST_LIGHTNESS = 4


@dataclass(frozen=True)
class Tuning:
    """What warm-up adapts, for each chain. It is constant afterwards."""

    log_step: Tensor  # [B]
    row_information: Tensor  # [B, m]
    column_information: Tensor  # [B, n]

    def adapted(self, acceptance: Tensor, summary: CellSummary, scans: int) -> "Tuning":
        rate = 2 / (scans + 3) ** 0.7
        return Tuning(
            (self.log_step + rate * (acceptance - _TARGET_ACCEPTANCE)).clamp(max=0),
            self.row_information.lerp(summary.row_information, rate),
            self.column_information.lerp(summary.column_information, rate),
        )


def hamiltonian(
    state: LatentState,
    model: Model,
    tuning: Tuning,
    steps: int,
    rng: Random,
    gradient: Callable[[Target, Point], Point] = Target.gradient,
) -> tuple[LatentState, Tensor]:
    """One trajectory, and its acceptance probability [B]."""
    m, n = model.shape
    per_cell = (tuning.row_information.sum(1, keepdim=True) / (m * n)).clamp(min=1e-12)
    # The mass of a component should follow its size, but may not depend on d itself. It
    # depends on an auxiliary anchor ~ N(d, spread), whose density joins the energy.
    floor = (m * n) ** 0.5 / (4 * per_cell)
    spread = torch.minimum(floor, _WIDEST_ANCHOR**2 / per_cell)
    anchor = torch.addcmul(state.d, spread.sqrt(), rng.normal(*state.d.shape))
    # In Gram-Schmidt's order a light, weak component would drag the strong ones after it.
    order = torch.where(state.active, anchor.abs(), -1).argsort(dim=1, descending=True)
    state, anchor = state.reorder(order), anchor.gather(1, order)
    target = Target(state, model, rng)
    pull = state.active / spread
    # Likewise the mass of log phi.
    phi_anchor = rng.normal(len(state.d), 1) * _PHI_ANCHOR_SD
    strength, near_phi = (anchor.square() + floor) / (m * n), state.phi[:, None] * phi_anchor.exp()
    inverse_mass = _inverse_mass(target, tuning, strength, per_cell, near_phi)

    def energy(point: Point, momentum: Parts) -> Tensor:
        total = (pull * (point.d - anchor).square()).sum(1) / 2 - target.log_density(point)
        total += ((point.log_stretch - phi_anchor)[:, 0] / _PHI_ANCHOR_SD).square() / 2
        for part in momentum:
            total += part.square().flatten(1).sum(1, dtype=torch.float64) / 2
        return total

    def force(position: Parts) -> Point:
        point = Point(*position)
        slopes = gradient(target, point)
        to_phi_anchor = (point.log_stretch - phi_anchor) / _PHI_ANCHOR_SD**2
        in_d = slopes.d - pull * (point.d - anchor)
        return slopes._replace(d=in_d, log_stretch=slopes.log_stretch - to_phi_anchor)

    # A jittered step keeps trajectories out of resonance.
    size = tuning.log_step.exp() * (0.7 + 0.5 * rng.uniform(len(state.d)))
    step = [size.view(-1, *[1] * (each.ndim - 1)) * each.sqrt() for each in inverse_mass]
    momentum = [rng.normal(*part.shape) for part in target.start]
    # With many parameters the summed energy error limits the step, long before stability does.
    staged = m + n >= rules.LARGE_SIDES and steps % len(FOUR_STAGE.drifts) == 0
    scheme = FOUR_STAGE if staged else LEAPFROG
    end, last_momentum = integrate(target.start, momentum, force, step, steps, scheme)
    point = Point(*end)
    log_ratio = energy(target.start, momentum) - energy(point, last_momentum)
    log_ratio = log_ratio.nan_to_num(-torch.inf)
    chance = log_ratio.clamp(max=0).exp().to(size.dtype)
    return target.move_to(point, rng.accept(log_ratio)), chance


def _inverse_mass(
    target: Target, tuning: Tuning, strength: Tensor, per_cell: Tensor, phi: Tensor
) -> Point:
    """One over the prior precision plus the expected information; zero for what must not move."""
    design, active = target.model.design, target.state.active
    rows, columns = tuning.row_information, tuning.column_information
    total = rows.sum(1, keepdim=True)
    outer = (design.left.square() @ rows[..., None]) * (design.right.square() @ columns[..., None])
    cells = design.gram.diagonal(dim1=1, dim2=2)[:, design.outer :].to(rows.dtype)
    # The many entries of U and V keep the step of a large matrix short, so the few d can be light.
    lightness = min(max(sum(target.model.shape) / rules.LARGE_SIDES, 1), _MOST_LIGHTNESS)
    information = Point(
        strength[..., None] * rows[:, None],
        strength[..., None] * columns[:, None],
        2 * per_cell / lightness,
        # Heavy enough that collinear covariates cannot shorten the step of everything else.
        torch.cat([outer[..., 0] / total.clamp(min=1e-12), cells * per_cell], 1)
        * (2 * design.gram.shape[1]),
        rows,
        columns,
        total / (2 * phi) + target.noise_shape[:, None] + _PHI_ANCHOR_SD**-2,
    )
    linear = True, design.has_row_effects, design.has_column_effects
    slots = active[..., None]
    free: list[Tensor | bool] = [slots, slots, active, *linear, target.moves_phi]
    parts = zip(free, information, target.prior_precision, strict=True)
    return Point(*((data + prior).reciprocal() * moves for moves, data, prior in parts))
