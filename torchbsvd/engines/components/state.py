"""Where the chains are. The leading axis B runs over data sets, then over their chains."""

from dataclasses import dataclass, replace
from typing import Self, TypeVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbsvd.numerics.random import Random

_BY_SLOT = ("active", "u", "v", "d")


@dataclass(frozen=True)
class State:
    """Parameters in working units and coordinates.

    Components sit in slots whose number is shared by the batch; an unused slot is all zeros.
    """

    active: Tensor  # [B, slots], bool
    u: Tensor  # [B, slots, m]
    v: Tensor  # [B, slots, n]
    d: Tensor  # [B, slots], signed and unordered
    phi: Tensor  # [B]: noise precision
    mu: Tensor  # [B]: mean of d
    psi: Tensor  # [B]: precision of d

    @property
    def rank(self) -> Tensor:
        return self.active.sum(-1)

    @property
    def slots(self) -> int:
        return self.d.shape[1]

    def direction(self, rng: Random) -> Tensor:
        """[B, 1]: whether the next jump is a death."""
        return rng.uniform(len(self.d), 1) < 0.5

    def heading(self, dying: Tensor) -> Self:
        return self

    def tensors(self) -> dict[str, Tensor]:
        return dict(vars(self))

    def reorder(self, order: Tensor) -> Self:
        """Keep the slots that `order` [B, kept] names, in that order."""
        return self._take(torch.arange(len(order), device=order.device), order)

    def with_slots(self, slots: int) -> Self:
        """The same components in more or fewer slots, the used ones first."""
        packed = self.reorder(_used_first(self.active)[:, :slots])
        extra = slots - packed.slots
        if not extra:
            return packed
        active, d = pad(packed.active, (0, extra)), pad(packed.d, (0, extra))
        u, v = pad(packed.u, (0, 0, 0, extra)), pad(packed.v, (0, 0, 0, extra))
        return replace(packed, active=active, d=d, u=u, v=v)

    def select(self, chains: Tensor, slots: int) -> Self:
        """Some chains, whose components must fit into the first `slots` slots."""
        others = {k: x[chains] for k, x in self.tensors().items() if k not in _BY_SLOT}
        return replace(self._take(chains, _used_first(self.active[chains])[:, :slots]), **others)

    def _take(self, chains: Tensor, order: Tensor) -> Self:
        flat = (order + self.slots * chains[:, None]).flatten()
        parts = {name: getattr(self, name).flatten(0, 1).index_select(0, flat) for name in _BY_SLOT}
        return replace(self, **{name: x.unflatten(0, order.shape) for name, x in parts.items()})


@dataclass(frozen=True)
class LiftedState(State):
    """It keeps the direction of the jumps from scan to scan, so that a scan needs only a few."""

    dying: Tensor  # [B, 1]

    def direction(self, rng: Random) -> Tensor:
        return self.dying

    def heading(self, dying: Tensor) -> Self:
        return replace(self, dying=dying)


AnyState = TypeVar("AnyState", bound=State)


def _used_first(active: Tensor) -> Tensor:
    return (~active).to(torch.uint8).argsort(dim=1, stable=True)


def where_chains(condition: Tensor, chosen: Tensor, other: Tensor) -> Tensor:
    """torch.where with one condition [B] for each chain."""
    return torch.where(condition.view(-1, *[1] * (chosen.ndim - 1)), chosen, other)
