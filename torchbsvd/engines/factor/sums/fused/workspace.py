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
        self._memory: dict[str, Tensor] = {}
        self._views: dict[str, Tensor] = {}

    def buffer(
        self, name: str, shape: tuple[int, ...], like: Tensor, dtype: torch.dtype | None = None
    ) -> Tensor:
        """The next use of this name overwrites it."""
        if name in self._views and self._views[name].shape == shape:
            return self._views[name]
        size = math.prod(shape)
        self._views.pop(name, None)
        if name not in self._memory or len(self._memory[name]) < size:
            self._memory.pop(name, None)
            self._memory[name] = self.kernels.empty((size,), like, dtype)
        self._views[name] = self._memory[name][:size].view(shape)
        return self._views[name]

    def table(self, factors: Tensor, weights: Tensor, name: str | None = None) -> Tensor:
        """From [B, S, nodes] times [B, S]. Without a name it is a new tensor."""
        batch, slots, nodes = factors.shape
        shape = batch, nodes, self.kernels.width(slots, factors)
        table = factors.new_empty(shape) if name is None else self.buffer(name, shape, factors)
        self.kernels.pack(factors, weights, table)
        return table

    def totals(self, partners: Tensor, cleared: bool) -> list[Totals]:
        """For products with partners like these."""
        batch, _, width = partners.shape
        found = []
        for side, length in enumerate(self.lengths):
            shape = self.halves, batch, length
            products = self.buffer(f"products {side}", (*shape, width), partners)
            margins = self.buffer(f"margins {side}", shape, partners, torch.float64)
            if cleared:
                self.kernels.clear(products)
                self.kernels.clear(margins)
            found.append(Totals(products, margins))
        return found

    def parts(self, totals: Sequence[Totals], side: int, weights: Tensor) -> list[Part]:
        """All that was added to one side. In the second half, the hands have changed sides."""
        hands = [totals[side ^ half] for half in range(self.halves)]
        return [Part(x.products[half], x.margins[half], weights) for half, x in enumerate(hands)]
