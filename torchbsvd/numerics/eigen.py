"""Eigenvalues of very many symmetric matrices."""

import torch
from torch import Tensor

# cuSOLVER's batched routine is reported to fail above 32,000.
_MOST_MATRICES = 2**14


def eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """The rising eigenvalues, and the eigenvectors as columns."""
    if matrices.shape[:-2].numel() <= _MOST_MATRICES:
        values, vectors = torch.linalg.eigh(matrices)
        return values, vectors
    parts = map(torch.linalg.eigh, matrices.flatten(0, -3).split(_MOST_MATRICES))
    values, vectors = map(torch.cat, zip(*parts, strict=True))
    return values.view(matrices.shape[:-1]), vectors.view(matrices.shape)


def eigvalsh(matrices: Tensor) -> Tensor:
    parts = matrices[None].flatten(0, -3).split(_MOST_MATRICES)
    return torch.cat(list(map(torch.linalg.eigvalsh, parts))).view(matrices.shape[:-1])
