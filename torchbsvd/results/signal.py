"""From working coordinates back to the user's rows and columns, when a result is asked for."""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from ..inputs.problem import Problem
from ..model.covariates import make_design
from ..model.design import Design, Predictor
from ..model.units import Units
from ..numerics.random import Random
from ..numerics.stiefel import orthonormalise

# Results over many draws are computed in blocks of about this many numbers,
_BLOCK_NUMBERS = 2**22
# from factor draws that are thinned to about this many.
_FACTOR_NUMBERS = 2**26

# Maps cells [count, 3], and their working eta and phi [count, draws], to [count, ...].
CellFunction = Callable[..., Tensor]


class Coordinates:
    """What complete Gaussian data were reduced by, and the design of any data."""

    def __init__(self, problem: Problem, units: Units) -> None:
        self.problem, self.units = problem, units
        self.design, self.to_user_coefficients = make_design(problem, units)

    @cached_property
    def singular_vectors(self) -> tuple[Tensor, Tensor]:
        """A' [D, n, m] and B' [D, n, n] in Y = A diag(s) B'. Sampling needs neither."""
        interior = self.design.interior(self.units.working_values(self.problem))
        left, _, right = torch.linalg.svd(interior, full_matrices=False)
        return left.mT, right

    def from_diagonal(self, diagonal: Tensor) -> Tensor:
        """The working signal A diag(g) B', plus any effects."""
        left, right = self.singular_vectors
        signal = self.design.embed_left(left * diagonal[..., None]).mT @ self.design.embed_right(
            right
        )
        if self.problem.effects == "none":
            return signal
        y = self.units.working_values(self.problem)
        interior = self.design.embed_left(self.design.embed_right(self.design.interior(y)).mT).mT
        return signal + (y - interior)

    def to_user(self, working: Tensor) -> Tensor:
        matrix = self.units.turn(working)
        if self.problem.family == "gaussian":
            matrix = matrix * self.units.cell_units()
        return matrix.to(self.problem.dtype).contiguous()


class SignalDraws:
    """Draws of the linear predictor in factored form. Tensors are [D * draws, ...]."""

    def __init__(
        self,
        coordinates: Coordinates,
        snapshots: dict[str, Tensor],
        seed: int = 0,
        thin: bool = True,
    ) -> None:
        self.coordinates, problem = coordinates, coordinates.problem
        self.datasets, count, slots = snapshots["d"].shape
        affordable = _FACTOR_NUMBERS // (self.datasets * slots * sum(problem.values.shape[1:]))
        self.count = min(count, max(affordable, 50)) if thin else count
        kept = torch.linspace(0, count - 1, self.count).round().long()
        parts = {name: x[:, kept].flatten(0, 1) for name, x in snapshots.items()}
        design = coordinates.design.for_chains(self.count)
        if not problem.needs_theta:
            parts = self._from_diagonal(
                {name: x.double() for name, x in parts.items()}, design, seed
            )
        self.u, self.d, self.v = (
            design.embed_left(parts["u"]),
            parts["d"],
            design.embed_right(parts["v"]),
        )
        self.phi = parts["phi"].unflatten(0, (self.datasets, -1))
        self.coupling = parts["coupling"].view_as(self.phi) if problem.reciprocity else None
        self.beta, self.effects = parts["beta"], (parts["row_effects"], parts["column_effects"])
        self.predictor = design.predictor(self.beta, *self.effects, self.u, self.d, self.v)

    def _from_diagonal(
        self, parts: dict[str, Tensor], design: Design, seed: int
    ) -> dict[str, Tensor]:
        """Rotate back, and draw what the sampler could leave out by symmetry."""
        left, right = self.coordinates.singular_vectors
        (_, n, m), rng = left.shape, Random(seed, left.device, left.dtype)

        def rotated(x: Tensor, basis: Tensor) -> Tensor:
            return (x.reshape(self.datasets, -1, x.shape[2]) @ basis).view(*x.shape[:2], -1)

        u, outside = rotated(parts["u"][..., :n], left), parts["u"][..., n:]
        if m > n:
            # Off the data's column space only U's Gram matrix is known; its frame is uniform.
            outside = torch.linalg.qr(outside.mT).R.mT
            noise = rng.normal(len(u), outside.shape[2], m)
            frame = noise - rotated(rotated(noise, left.mT), left)
            u += outside @ orthonormalise(frame, frame.new_ones(frame.shape[:2], dtype=torch.bool))
        linear = _flat_effects(self.coordinates, design, parts["phi"], self.count, rng)
        return parts | linear | {"u": u, "v": rotated(parts["v"], right)}

    def over_cells(
        self, function: CellFunction, draws: Tensor | None = None, mirrors: bool = False
    ) -> Tensor:
        """Apply `function` to every cell, by blocks: [D, m, n, ...] as the user has them.

        With `mirrors` it also gets the eta of each cell's mirror.
        """
        predictor, phi, units = self.predictor, self.phi, self.coordinates.units
        if draws is not None:
            chosen = (torch.arange(self.datasets)[:, None] * self.count + draws).flatten()
            left, weight, right = (
                x[chosen] for x in (predictor.left, predictor.weight, predictor.right)
            )
            predictor, phi = (
                Predictor(left, weight, right, predictor.cells, predictor.cell_weight[chosen]),
                phi[:, draws],
            )
        m, n = predictor.left.shape[2], predictor.right.shape[2]
        step, blocks = max(1, _BLOCK_NUMBERS // (phi.numel() * n)), []
        axes = [torch.arange(size, device=phi.device) for size in (self.datasets, m, n)]
        for start in range(0, m, step):
            eta, *mirror = (
                each.block(slice(start, start + step)).permute(0, 2, 3, 1)
                for each in [predictor] + [predictor.transposed()] * mirrors
            )
            dataset, i, j = torch.cartesian_prod(
                axes[0], axes[1][start : start + step], axes[2]
            ).unbind(1)
            cells = torch.stack([dataset, *units.order(i, j)], 1)
            values = function(
                cells, eta.flatten(0, 2), phi[dataset], *(x.flatten(0, 2) for x in mirror)
            )
            blocks.append(values.unflatten(0, eta.shape[:3]).to(self.coordinates.problem.dtype))
        result = torch.cat(blocks, 1)
        return result.transpose(1, 2) if units.transposed else result


def _flat_effects(
    coordinates: Coordinates, design: Design, phi: Tensor, count: int, rng: Random
) -> dict[str, Tensor]:
    """Draws of the intercept and of effects that sum to zero, under a flat prior."""
    p, q = design.row_pattern[:, 0], design.column_pattern[:, 0]
    m, n, sd = p.shape[1], q.shape[1], phi.rsqrt()[:, None]
    y = coordinates.units.working_values(coordinates.problem)
    by_row = (y @ q[::count, :, None])[..., 0].repeat_interleave(count, 0) / n
    by_column = (p[::count, None] @ y)[:, 0].repeat_interleave(count, 0) / m

    def along(x: Tensor, pattern: Tensor) -> Tensor:
        return (x * pattern).mean(1, keepdim=True)

    a, b = (
        by_row + sd / n**0.5 * rng.normal(*p.shape),
        by_column + sd / m**0.5 * rng.normal(*q.shape),
    )
    return {
        "beta": along(a, p)[:, : design.outer],
        "row_effects": (a - along(a, p) * p) * design.has_row_effects,
        "column_effects": (b - along(b, q) * q) * design.has_column_effects,
    }
