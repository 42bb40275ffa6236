"""The singular values, or eigenvalues, of the factors' product. They take only S x S algebra.

As in the other engines, what effects could express is no part of a component: with column
effects the factors of the rows are centred, and with row effects those of the columns.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbsvd.engines.factor.model.rows import Rows
from torchbsvd.engines.sampling.base import Tensors
from torchbsvd.numerics.eigen import eigh, eigvalsh


class Spectrum(NamedTuple):
    means: Tensor  # [..., sides, S]: those that are taken out
    grams: Tensor  # [..., sides, S, S]
    sign: Tensor  # [..., S]
    weights: Tensor | None  # [..., parts, S]

    @classmethod
    def of(cls, raw: Tensors, rows: Rows) -> "Spectrum":
        # One non-finite chain would make eigh raise for the whole batch.
        grams = raw["grams"].nan_to_num(0.0, 0.0, 0.0)
        sums = grams[..., 0, 1:]
        sides = zip((sums / grams[..., 0, :1]).unbind(-2), rows.has_effects[::-1], strict=True)
        means = torch.stack([mean * is_centred for mean, is_centred in sides], -2)
        grams = grams[..., 1:, 1:] - sums[..., None] * means[..., None, :]
        return cls(means, grams, raw["sign"], raw.get("weights"))

    def values(self) -> Tensor:
        """[..., S], falling in size; signed for an undirected network. This waits for the device.

        With weights they are those of the parts side by side, over the root of their number. The
        sign is then that of the mean part.
        """
        slots = self.sign.shape[-1]
        if slots == 0:
            return self.sign.double()
        # The CPU's libraries round differently by where a matrix lies in memory. At a multiple of
        # eight all lie alike, so a draw's values do not depend on its place in the batch.
        grams = pad(self.grams, (0, -slots % 8) * 2)
        sign = pad(self.sign, (0, -slots % 8))
        squares, vectors = eigh(grams[..., 0, :, :])
        root = vectors * squares.clamp(min=0).sqrt()[..., None, :]
        if self.weights is not None:
            weights = pad(self.weights.double().nan_to_num(0.0, 0.0, 0.0), (0, -slots % 8))
            weights = weights * sign[..., None, :]
            partners = grams[..., -1, :, :] * (weights.mT @ weights) / weights.shape[-2]
            squares, axes = eigh(root.mT @ partners @ root)
            values = squares.clamp(min=0).sqrt()
            if grams.shape[-3] == 1:
                along = ((root @ axes).square() * weights.mean(-2)[..., None]).sum(-2)
                values = values.copysign(along)
        elif grams.shape[-3] == 1:
            values = eigvalsh(root.mT * sign[..., None, :] @ root)
        else:
            values = eigvalsh(root.mT @ grams[..., 1, :, :] @ root).clamp(min=0).sqrt()
        return values.gather(-1, values.abs().argsort(dim=-1, descending=True)[..., :slots])
