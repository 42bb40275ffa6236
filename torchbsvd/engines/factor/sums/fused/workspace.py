"""The tables and the totals of a fused sum. New ones for each use would cost more than the use."""

import math
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbsvd.engines.factor.kernels.interface import CellKernels, Part, Totals
from torchbsvd.numerics.threads import thread_count


class _Tape(NamedTuple):
    owner: weakref.ref
    key: object
    launches: Sequence[Callable[[], None]]
    results: list[Tensor]


class Workspace:
    def __init__(self, kernels: CellKernels, halves: int, lengths: Sequence[int]) -> None:
        """`lengths` are those of the totals, of the rows and of the columns."""
        self.kernels = kernels
        self.halves = halves
        self.lengths = tuple(lengths)
        self._memory: dict[str, Tensor] = {}
        self._views: dict[str, Tensor] = {}
        self._tape: _Tape | None = None

    def __getstate__(self) -> dict[str, Any]:
        # A tape holds addresses.
        return vars(self) | {"_memory": {}, "_views": {}, "_tape": None}

    def recorded(self, owner: object, key: object) -> list[Tensor] | None:
        """Repeat the last recorded launches, if they are these, and return their results."""
        tape = self._tape
        if tape is None or tape.owner() is not owner or tape.key != (key, thread_count()):
            self._tape = None
            return None
        for launch in tape.launches:
            launch()
        return tape.results

    @contextmanager
    def recording(self, owner: object, key: object, wanted: bool) -> Iterator[list[Tensor]]:
        """It yields a list for the results."""
        results: list[Tensor] = []
        if not wanted or self.kernels.recording is None:
            yield results
            return
        with self.kernels.recording() as launches:
            yield results
        self._tape = _Tape(weakref.ref(owner), (key, thread_count()), launches, results)

    def copies(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        """Contiguous ones, which are in the same places each time."""
        return [self.buffer(f"copy {k}", x.shape, x).copy_(x) for k, x in enumerate(tensors)]

    def buffer(
        self, name: str, shape: tuple[int, ...], like: Tensor, dtype: torch.dtype | None = None
    ) -> Tensor:
        """The next use of this name overwrites it."""
        if name in self._views and self._views[name].shape == shape:
            return self._views[name]
        size = math.prod(shape)
        self._tape = None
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
