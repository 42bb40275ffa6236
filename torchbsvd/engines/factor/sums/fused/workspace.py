"""The tables and the totals of a fused sum. New ones for each use would cost more than the use."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchbsvd.engines.factor.kernels.interface import CellKernels, Part, Totals


class Workspace:
    def __init__(self, kernels: CellKernels, halves: int, lengths: Sequence[int]) -> None:
        """`lengths` are those of the totals, of the rows and of the columns."""
        self.kernels = kernels
        self.halves = halves
        self.lengths = tuple(lengths)
        self._buffers: dict[str, Tensor] = {}

    def buffer(self, name: str, shape: Sequence[int], like: Tensor, dtype: torch.dtype | None = None) -> Tensor:
        """The next use of this name overwrites it."""
        size = math.prod(shape)
        if name not in self._buffers or len(self._buffers[name]) < size:
            self._buffers.pop(name, None)
            self._buffers[name] = like.new_empty(size, dtype=dtype)
        return self._buffers[name][:size].view(*shape)

    def table(self, factors: Tensor, weights: Tensor, name: str | None = None) -> Tensor:
        """From [B, S, nodes] times [B, S]. Without a name it is a new tensor."""
        batch, slots, nodes = factors.shape
        shape = batch, nodes, self.kernels.width(slots, factors)
        table = factors.new_empty(shape) if name is None else self.buffer(name, shape, factors)
        self.kernels.pack(factors, weights, table)
        return table

    def cleared(self, partners: Tensor) -> list[Totals]:
        """For products with partners like these."""
        batch, _, width = partners.shape
        rows = [self.halves * batch * length for length in self.lengths]
        products = self.buffer("products", (sum(rows), width), partners)
        margins = self.buffer("margins", (sum(rows),), partners, torch.float64)
        self.kernels.clear(products)
        margins.zero_()
        parts = zip(products.split(rows), margins.split(rows), self.lengths, strict=True)
        return [
            Totals(x.view(self.halves, batch, length, width), y.view(self.halves, batch, length))
            for x, y, length in parts
        ]

    def parts(self, totals: Sequence[Totals], side: int, weights: Tensor) -> list[Part]:
        """All that was added to one side. In the second half, the hands have changed sides."""
        hands = [totals[side ^ half] for half in range(self.halves)]
        return [Part(x.products[half], x.margins[half], weights) for half, x in enumerate(hands)]
