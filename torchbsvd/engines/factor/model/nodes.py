"""The one layout of the nodes, [B, 1 + S, N].

The first row holds the effects, and the others the factors of the slots. Along a row come the
nodes of each side: the rows of the data and then its columns, or just one side if undirected.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbsvd.engines.factor import rules


class Slots(NamedTuple):
    """What warm-up learns of the target. The chains of a data set share it."""

    sign: Tensor  # [B, S]: 0 for an unused slot, and -1 only in an undirected network
    edge: Tensor  # [B, 1]: the variance of a component that the data can just see


@dataclass(frozen=True)
class Nodes:
    shape: tuple[int, int]  # of the data
    sides: tuple[slice, ...]
    has_effects: tuple[bool, ...]  # by side
    slots: Slots

    @property
    def undirected(self) -> bool:
        return len(self.sides) == 1

    @cached_property
    def ends(self) -> tuple[int, ...]:
        return tuple(side.stop for side in self.sides)

    @cached_property
    def counts(self) -> Tensor:
        """[sides]."""
        sizes = [side.stop - side.start for side in self.sides]
        return torch.stack([self.slots.edge.new_full((), size) for size in sizes])

    @cached_property
    def free(self) -> Tensor:
        """[B, 1 + S, sides]: 1 where a side's effects, or a slot, are in the model."""
        used = self.slots.sign.abs()
        return torch.stack([pad(used, (1, 0), value=float(x)) for x in self.has_effects], 2)

    @cached_property
    def powers(self) -> Tensor:
        """[B, 1 + S, sides]: a row's part of eta grows by c if the row grows by c to this power."""
        return torch.cat([self.free[:, :1], self.free[:, 1:] / 2], 1)

    @property
    def line(self) -> Tensor:
        """[B, 1]: the singular value above which a component counts."""
        in_edges = rules.line_in_edges(self.ends[-1])
        return in_edges * self.slots.edge * math.sqrt(math.prod(self.shape))
