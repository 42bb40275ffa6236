"""The singular values, or eigenvalues, of the factors' product. They take only S x S algebra.

As in the other engines, what effects could express is no part of a component: with column
effects the factors of the rows are centred, and with row effects those of the columns.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbsvd.engines.factor.model.state import State
from torchbsvd.engines.factor.model.target import Target


def means_and_grams(state: State, target: Target) -> tuple[Tensor, Tensor]:
    """The means [B, sides, S] that are taken out, and the Gram matrices [B, sides, S, S]."""
    means = []
    grams = []
    for side, centre in zip(target.nodes.sides, target.nodes.has_effects[::-1], strict=True):
        factors = state.nodes[:, 1:, side]
        gram = target.kernels.gram(torch.ones_like(state.nodes[:, :1, side]), factors)
        sums = gram[:, 0, 1:]
        means.append(sums * (centre / factors.shape[2]))
        grams.append(gram[:, 1:, 1:] - sums[..., None] * means[-1][:, None])
    return torch.stack(means, 1).to(state.nodes), torch.stack(grams, 1).to(state.nodes)


def component_values(grams: Tensor, sign: Tensor, weights: Tensor | None = None) -> Tensor:
    """[..., S], falling in size; signed for an undirected network. This waits for the device.

    With the `weights` [..., D, S] of layers, they are those of the layers side by side, over the
    root of their number. The sign is then that of the mean layer.
    """
    if sign.shape[-1] == 0:
        return sign.double()
    # One non-finite chain would make eigh raise for the whole batch.
    grams = grams.double().nan_to_num(0.0, 0.0, 0.0)
    # The CPU's libraries round differently by where a matrix lies in memory. At a multiple of
    # eight all lie alike, so a draw's values do not depend on its place in the batch.
    slots = sign.shape[-1]
    grams = pad(grams, (0, -slots % 8) * 2)
    sign = pad(sign, (0, -slots % 8))
    squares, vectors = torch.linalg.eigh(grams[..., 0, :, :])
    root = vectors * squares.clamp(min=0).sqrt()[..., None, :]
    if weights is not None:
        weights = (
            pad(weights.double().nan_to_num(0.0, 0.0, 0.0), (0, -slots % 8)) * sign[..., None, :]
        )
        partners = grams[..., -1, :, :] * (weights.mT @ weights) / weights.shape[-2]
        squares, axes = torch.linalg.eigh(root.mT @ partners @ root)
        values = squares.clamp(min=0).sqrt()
        if grams.shape[-3] == 1:
            along = ((root @ axes).square() * weights.mean(-2)[..., None]).sum(-2)
            values = values.copysign(along)
    elif grams.shape[-3] == 1:
        values = torch.linalg.eigvalsh(root.mT * sign[..., None, :] @ root)
    else:
        values = torch.linalg.eigvalsh(root.mT @ grams[..., 1, :, :] @ root).clamp(min=0).sqrt()
    return values.gather(-1, values.abs().argsort(dim=-1, descending=True)[..., :slots])
