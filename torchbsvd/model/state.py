"""Where the chains are. The leading axis B runs over data sets, then over their chains."""

from dataclasses import dataclass, fields, replace

import torch
from torch import Tensor

_BY_SLOT = ("active", "u", "v", "d")


@dataclass(frozen=True)
class State:
    """Parameters in working units and coordinates.

    Components sit in slots whose number is shared by the batch; an unused slot is all zeros.
    The last five fields have no entries where the model lacks them. Moves overwrite theta,
    which is too large to copy, and leave every other tensor as it was.
    """

    active: Tensor  # [B, slots], bool
    u: Tensor  # [B, slots, m]
    v: Tensor  # [B, slots, n]
    d: Tensor  # [B, slots], signed and unordered
    phi: Tensor  # [B]: noise precision
    mu: Tensor  # [B]: mean of d
    psi: Tensor  # [B]: precision of d
    coupling: Tensor  # [B]: atanh of the reciprocity; zero where the model has none
    theta: Tensor  # [B, m, n]: the latent Gaussian matrix
    beta: Tensor  # [B, covariates]
    row_effects: Tensor  # [B, m]
    column_effects: Tensor  # [B, n]
    effect_precision: Tensor  # [B, 2]: of row and of column effects

    @property
    def rank(self) -> Tensor:
        return self.active.sum(-1)

    @property
    def slots(self) -> int:
        return self.d.shape[1]

    def tensors(self) -> dict[str, Tensor]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def reorder(self, order: Tensor) -> "State":
        """Keep the slots that `order` [B, kept] names, in that order."""
        return self._take(torch.arange(len(order), device=order.device), order)

    def with_slots(self, slots: int) -> "State":
        """The same components in more or fewer slots, the used ones first."""
        packed = self.reorder(_used_first(self.active)[:, :slots])
        extra = slots - packed.slots
        if not extra:
            return packed
        pad = torch.nn.functional.pad
        return replace(
            packed,
            active=pad(packed.active, (0, extra)),
            d=pad(packed.d, (0, extra)),
            u=pad(packed.u, (0, 0, 0, extra)),
            v=pad(packed.v, (0, 0, 0, extra)),
        )

    def select(self, chains: Tensor, slots: int) -> "State":
        """Some chains, whose components must fit into the first `slots` slots."""
        others = {k: x[chains] for k, x in self.tensors().items() if k not in _BY_SLOT}
        return replace(self._take(chains, _used_first(self.active[chains])[:, :slots]), **others)

    def _take(self, chains: Tensor, order: Tensor) -> "State":
        flat = (order + self.slots * chains[:, None]).flatten()
        parts = {name: getattr(self, name).flatten(0, 1).index_select(0, flat) for name in _BY_SLOT}
        return replace(self, **{name: x.unflatten(0, order.shape) for name, x in parts.items()})


def _used_first(active: Tensor) -> Tensor:
    return (~active).to(torch.uint8).argsort(dim=1, stable=True)


def where_chains(condition: Tensor, chosen: Tensor, other: Tensor) -> Tensor:
    """torch.where with one condition [B] for each chain."""
    return torch.where(condition.view(-1, *[1] * (chosen.ndim - 1)), chosen, other)
