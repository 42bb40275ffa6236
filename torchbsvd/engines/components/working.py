"""The matrix Z = U D V' + noise that the Gaussian moves see, with m >= n."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbsvd.numerics.eigen import eigh
from torchbsvd.numerics.random import Random
from torchbsvd.numerics.stiefel import bartlett, gram_cholesky


@dataclass(frozen=True)
class Dense:
    """Z [B, m, n] itself. `spectrum` [B, n], falling, is what the jump takes for diag(Z'Z)."""

    z: Tensor
    spectrum: Tensor | None = None
    flat: bool = False  # whether that is only their mean

    @property
    def shape(self) -> tuple[int, int]:
        return self.z.shape[1], self.z.shape[2]

    def times(self, v: Tensor, width: int) -> Tensor:
        """Z v for the rows of v [B, r, n], in the coordinates of a u that is `width` wide."""
        return torch.bmm(v, self.z.mT)

    def transposed_times(self, u: Tensor) -> Tensor:
        return torch.bmm(u, self.z)

    def left_noise(self, u: Tensor, count: int, rng: Random) -> tuple[Tensor, Tensor]:
        """A copy of u, and `count` standard normal vectors of R^m in the same coordinates."""
        return u.clone(), rng.normal(len(u), count, u.shape[2])

    def compact(self, u: Tensor, active: Tensor) -> Tensor:
        """Undo the widening of u by `left_noise`."""
        return u


@dataclass(frozen=True)
class Diagonal:
    """Z = diag(values) over m - n rows of zeros: complete data in their singular vectors' basis.

    The parts of U in the zero rows matter only through their Gram matrix. A tall U therefore
    keeps one coordinate there for each slot, and no cost depends on m.
    """

    values: Tensor  # [B, n], falling
    spectrum: Tensor  # their squares
    total: Tensor  # [B]: |Z|^2 in float64
    rows: int
    flat = False

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows, self.values.shape[1]

    def select(self, chains: Tensor) -> "Diagonal":
        return Diagonal(self.values[chains], self.spectrum[chains], self.total[chains], self.rows)

    def width(self, slots: int) -> int:
        """How many coordinates of u are stored."""
        m, n = self.shape
        return n + slots if m - n > 3 * slots + 16 else m

    def times(self, v: Tensor, width: int) -> Tensor:
        product = v * self.values[:, None]
        return pad(product, (0, width - v.shape[2])) if width > v.shape[2] else product

    def transposed_times(self, u: Tensor) -> Tensor:
        return u[..., : self.shape[1]] * self.values[:, None]

    def left_noise(self, u: Tensor, count: int, rng: Random) -> tuple[Tensor, Tensor]:
        width = min(self.rows, u.shape[2] + count)
        if width == self.rows:
            noise = rng.normal(len(u), count, width)
        else:
            noise = bartlett(len(u), count, u.shape[2], self.rows, rng)
        return pad(u, (0, width - u.shape[2])), noise

    def compact(self, u: Tensor, active: Tensor) -> Tensor:
        n, width = self.shape[1], self.width(u.shape[1])
        if width >= u.shape[2]:
            return pad(u, (0, width - u.shape[2])) if width > u.shape[2] else u
        return torch.cat([u[..., :n], gram_cholesky(u[..., n:], active) * active[..., None]], -1)

    def residual_squares(self, u: Tensor, d: Tensor, v: Tensor) -> Tensor:
        """|Z - U D V'|^2 as [B]."""
        fit = torch.linalg.vecdot(self.transposed_times(u.double()), v.double())
        if u.dtype != torch.float64:
            # The difference below cancels, and would magnify the rounding of unit lengths.
            fit = fit / (u.double().norm(dim=-1) * v.double().norm(dim=-1)).clamp(min=0.5)
        size = d.double()
        residual = self.total + torch.linalg.vecdot(size, size.sub(fit, alpha=2))
        return residual.clamp(min=0).to(u.dtype)


Working = Dense | Diagonal


def diagonal(values: Tensor, rows: int) -> Diagonal:
    return Diagonal(values, values.square(), values.double().square().sum(-1), rows)


def in_eigenbasis(z: Tensor) -> tuple[Dense, Tensor]:
    """Z B with its spectrum, and the eigenvectors B of Z'Z. This waits for the device."""
    # One non-finite chain would make eigh raise for the whole batch.
    squares, basis = eigh((z.mT @ z).nan_to_num_(0.0, 0.0, 0.0))
    basis = basis.flip(-1)
    return Dense(z @ basis, squares.flip(-1).clamp(min=0)), basis


def with_flat_spectrum(z: Tensor) -> Dense:
    """Z with equal eigenvalues assumed: the jump stays exact, but reaches weak components only."""
    level = torch.linalg.vector_norm(z, dim=-1).square().sum(-1, keepdim=True) / z.shape[2]
    return Dense(z, level.expand(-1, z.shape[2]), flat=True)
