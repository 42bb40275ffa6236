"""Orthonormal frames, stored as rows [B, slots, p] with zero rows in unused slots."""

import torch
from torch import Tensor

from torchbsvd.numerics.eigen import eigh
from torchbsvd.numerics.random import Random


def identity(size: int, like: Tensor) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)


def gram_cholesky(x: Tensor, active: Tensor) -> Tensor:
    """The Cholesky factor of x x', with ones on the diagonal of unused slots."""
    gram = torch.baddbmm(torch.diag_embed((~active).to(x.dtype)), x, x.mT)
    return torch.linalg.cholesky_ex(gram).L


def cholesky_qr(x: Tensor, active: Tensor) -> tuple[Tensor, Tensor]:
    """The frame U and the inverse of the lower triangular L in x = L U."""
    factor = gram_cholesky(x, active)
    inverse = torch.linalg.solve_triangular(factor, identity(x.shape[1], x), upper=False)
    return inverse @ x, inverse


def cholesky_qr_gradient(gradient: Tensor, frame: Tensor, inverse: Tensor) -> Tensor:
    """Pull a gradient with respect to the frame of `cholesky_qr` back to its argument."""
    overlap = gradient @ frame.mT
    symmetric = overlap.tril() + overlap.tril(-1).mT
    return inverse.mT @ torch.baddbmm(gradient, symmetric, frame, alpha=-1)


def orthonormalise(x: Tensor, active: Tensor) -> Tensor:
    """Gram-Schmidt on the active rows. Uniform on the Stiefel manifold for Gaussian x."""
    once, _ = cholesky_qr(x.double() * active[..., None], active)
    return cholesky_qr(once, active)[0].to(x.dtype)


def singular_triples(left: Tensor, d: Tensor, right: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The SVD of left' diag(d) right, with vectors in rows."""
    (q_left, r_left), (q_right, r_right) = (torch.linalg.qr(x.mT) for x in (left, right))
    inner_left, values, inner_right = torch.linalg.svd((r_left * d[..., None, :]) @ r_right.mT)
    return (q_left @ inner_left).mT, values, inner_right @ q_right.mT


def bartlett(batch: int, rows: int, known: int, dimension: int, rng: Random) -> Tensor:
    """Gaussian vectors of R^dimension in a basis that grows with them: [batch, rows, known + rows].

    The first `known` coordinates are given. Each row adds one basis vector, which takes all of
    its length outside the basis so far.
    """
    used = known + torch.arange(rows, dtype=rng.dtype, device=rng.device)
    chi = (2 * rng.gamma(((dimension - used).clamp(min=1) / 2).expand(batch, rows))).sqrt()
    draws = rng.normal(batch, rows, known + rows).tril(known - 1)
    return draws + torch.nn.functional.pad(torch.diag_embed(chi), (known, 0))


def restrict(x: Tensor, direction: Tensor, overwrite: bool = False) -> Tensor:
    """Coordinates [..., p - 1] of x in a basis of the complement of a positive unit `direction`.

    x is [B, r, p] and `direction` [B, 1, p]. The basis is that of the Householder
    reflection between `direction` and minus the first axis.
    """
    along = (x[..., :1] + x @ direction.mT) / (1 + direction[..., :1])
    add = Tensor.addcmul_ if overwrite else Tensor.addcmul
    return add(x[..., 1:], along, direction[..., 1:], value=-1)


def embed(x: Tensor, direction: Tensor) -> Tensor:
    """The inverse of `restrict`: vectors [..., p] orthogonal to `direction`."""
    along = x @ direction[..., 1:].mT
    rest = torch.addcmul(x, along / (1 + direction[..., :1]), direction[..., 1:], value=-1)
    return torch.cat([-along, rest], -1)


def eigenpairs(x: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Those of x' diag(weights) x, falling in size, with vectors in rows."""
    q, r = torch.linalg.qr(x.mT)
    values, inner = eigh((r * weights[..., None, :]) @ r.mT)
    order = values.abs().argsort(dim=-1, descending=True)
    return values.gather(-1, order), (q @ inner).mT.take_along_dim(order[..., None], -2)
