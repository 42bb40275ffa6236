"""From the basis of the data's singular vectors back to their rows and columns."""

from functools import cached_property

import torch
from torch import Tensor

from torchbsvd.engines.linear.design import Design
from torchbsvd.engines.linear.standardise import make_design
from torchbsvd.engines.reading.signal import Signal
from torchbsvd.numerics.random import Random
from torchbsvd.numerics.stiefel import orthonormalise
from torchbsvd.numerics.trees import map_tensors


class SpectralSignal(Signal):
    @cached_property
    def design(self) -> Design:
        return make_design(self.problem, self.units, torch.float64)

    @cached_property
    def singular_vectors(self) -> tuple[Tensor, Tensor]:
        """A' [D, n, m] and B' [D, n, n] in Y = A diag(s) B'. Sampling needs neither."""
        interior = self.design.interior(self.units.working_values(self.problem))
        left, _, right = torch.linalg.svd(interior, full_matrices=False)
        return left.mT, right

    @cached_property
    def mean(self) -> Tensor:
        """A diag(g) B', plus any effects."""
        design, sums, (left, right) = self.design, self.record.sums, self.singular_vectors
        healthy = ~self.record.failed[..., None]
        diagonal = torch.where(healthy, sums["diagonal"] / sums["draws"], 0).sum(1) / healthy.sum(1)
        signal = design.embed_left(left * diagonal[..., None]).mT @ design.embed_right(right)
        if self.problem.effects != "none":
            y = self.units.working_values(self.problem)
            signal = signal + (y - design.embed_left(design.embed_right(design.interior(y)).mT).mT)
        return self.to_user(signal)

    def mean_vectors(self, rank: int) -> tuple[Tensor, Tensor] | None:
        if self.problem.scaled_noise:
            return None
        left, right = (x[:, :rank] for x in self.singular_vectors)
        return self.units.order(self.design.embed_left(left), self.design.embed_right(right))

    def data_spectrum(self) -> Tensor:
        interior = self.design.interior(self.units.working_values(self.problem))
        return torch.linalg.svdvals(interior) * self.units.unit[:, None]

    def in_full(self, parts: dict[str, Tensor], design: Design, seed: int) -> dict[str, Tensor]:
        """Rotate back, and draw what the sampler could leave out by symmetry."""
        parts, (left, right) = map_tensors(parts, Tensor.double), self.singular_vectors
        (datasets, n, m), rng = left.shape, Random(seed, left.device, left.dtype)

        def rotated(x: Tensor, basis: Tensor) -> Tensor:
            return (x.reshape(datasets, -1, x.shape[2]) @ basis).view(*x.shape[:2], -1)

        u, outside = rotated(parts["u"][..., :n], left), parts["u"][..., n:]
        if m > n:
            # Off the data's column space only U's Gram matrix is known; its frame is uniform.
            outside = torch.linalg.qr(outside.mT).R.mT
            noise = rng.normal(len(u), outside.shape[2], m)
            frame = noise - rotated(rotated(noise, left.mT), left)
            u += outside @ orthonormalise(frame, frame.new_ones(frame.shape[:2], dtype=torch.bool))
        y = self.units.working_values(self.problem)
        vectors = {"u": design.embed_left(u), "v": design.embed_right(rotated(parts["v"], right))}
        return parts | vectors | _flat_effects(y, design, parts["phi"], rng)


def _flat_effects(y: Tensor, design: Design, phi: Tensor, rng: Random) -> dict[str, Tensor]:
    """Draws of the intercept and of effects that sum to zero, under a flat prior."""
    p, q = design.row_pattern[:, 0], design.column_pattern[:, 0]
    m, n, sd = p.shape[1], q.shape[1], phi.rsqrt()[:, None]
    count = len(phi) // len(y)
    by_row = (y @ q[::count, :, None])[..., 0].repeat_interleave(count, 0) / n
    by_column = (p[::count, None] @ y)[:, 0].repeat_interleave(count, 0) / m

    def along(x: Tensor, pattern: Tensor) -> Tensor:
        return (x * pattern).mean(1, keepdim=True)

    a = by_row + sd / n**0.5 * rng.normal(*p.shape)
    b = by_column + sd / m**0.5 * rng.normal(*q.shape)
    return {
        "beta": along(a, p)[:, : design.outer],
        "row_effects": (a - along(a, p) * p) * design.has_row_effects,
        "column_effects": (b - along(b, q) * q) * design.has_column_effects,
    }
