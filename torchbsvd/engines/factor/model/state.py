"""The state of every chain: the nodes, and named blocks that share one flat vector."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto

import torch
from torch import Tensor

from torchbsvd.engines.factor.model.priors.scalars import ScalarPrior


class Kind(Enum):
    LINEAR = auto()  # eta is linear in it
    LOG_VARIANCE = auto()  # of a row of the nodes
    CORRELATION = auto()  # within a row of the nodes, on the scale of atanh


@dataclass(frozen=True)
class Block:
    """Some parameters [B, size], which are independent under their prior."""

    name: str  # as saved files have it
    kind: Kind
    prior: ScalarPrior
    free: Tensor  # [B, size]: 0 where an entry is no part of the model, and stays as it is
    stretches: bool = True  # whether a linear block grows when all of eta does
    # The rest is for blocks that are not linear.
    rows: Tensor | None = None  # [size]: the row of the nodes that each entry governs
    information: Tensor | float = 0.0  # that the nodes have about an entry
    folded: bool = False  # only its absolute value counts
    new_slot: float | None = None  # if it ends with an entry for each slot, that of a new one


class Layout:
    """The linear blocks come first."""

    def __init__(self, blocks: Sequence[Block], row_count: int) -> None:
        self.blocks = sorted(blocks, key=lambda block: block.kind is not Kind.LINEAR)
        self.sizes = [block.free.shape[1] for block in self.blocks]
        self.names = [block.name for block in self.blocks]
        linear = [block for block in self.blocks if block.kind is Kind.LINEAR]
        self.linear_count = sum(self.sizes[: len(linear)])
        self.linear = linear
        self.variances = self.blocks[len(linear) :]
        self.free = torch.cat([block.free for block in self.blocks], 1)
        self.folded = self.where(lambda block: block.folded)
        self.stretched = self.where(lambda block: block.kind is Kind.LINEAR and block.stretches)
        self.of_kind = {kind: self.where(lambda x, kind=kind: x.kind is kind) for kind in Kind}
        self.rows = torch.cat([x.rows for x in self.variances if x.rows is not None])
        # [entries that are not linear, 1 + S], in float64: it adds each to the row that it governs.
        every_row = torch.arange(row_count, device=self.rows.device)
        self.to_rows = (self.rows[:, None] == every_row).double()

    def where(self, holds: Callable[..., bool]) -> Tensor:
        """[count]: True for the entries of some blocks."""
        parts = zip(self.blocks, self.sizes, strict=True)
        return torch.cat([self.free.new_full((k,), holds(x), dtype=torch.bool) for x, k in parts])

    def state(self, nodes: Tensor, named: Mapping[str, Tensor]) -> "State":
        """A block that is not named is zero."""
        parts = [named.get(block.name, torch.zeros_like(block.free)) for block in self.blocks]
        return State(nodes, torch.cat(parts, 1), self)


class State:
    def __init__(self, nodes: Tensor, values: Tensor, layout: Layout) -> None:
        self.nodes = nodes  # [B, 1 + S, N]
        self.values = values  # [B, count]
        self.layout = layout
        self.named = dict(zip(layout.names, values.split_with_sizes(layout.sizes, 1), strict=True))

    def __getitem__(self, name: str) -> Tensor:
        """A view of one block."""
        return self.named[name]

    def with_values(self, values: Tensor) -> "State":
        return State(self.nodes, values, self.layout)

    def with_nodes(self, nodes: Tensor) -> "State":
        return State(nodes, self.values, self.layout)

    def with_blocks(self, **named: Tensor) -> "State":
        return self.layout.state(self.nodes, self.named | named)

    def unfolded(self) -> "State":
        """The same point with no folded entry negative, as the priors take it."""
        return self.with_values(torch.where(self.layout.folded, self.values.abs(), self.values))
