"""Take one component out of the state and put one back: the frame of both rank moves."""

from dataclasses import dataclass, replace
from typing import Generic

import torch
from torch import Tensor

from torchbsvd.engines.components.state import AnyState


@dataclass(frozen=True)
class OpenSlot(Generic[AnyState]):
    """One slot of each chain, emptied. `rest` holds the components that stay."""

    rest: AnyState
    index: Tensor  # [B, 1]
    filled: Tensor  # [B, 1]: whether it held a component
    u: Tensor  # [B, 1, m]: that component, or zeros
    v: Tensor  # [B, 1, n]
    d: Tensor  # [B, 1]

    def close(self, change: Tensor, fill: Tensor, u: Tensor, d: Tensor, v: Tensor) -> AnyState:
        """Where `change`, fill the slot with (u, d, v) or leave it empty; elsewhere restore it."""
        rest, index = self.rest, self.index
        filled = torch.where(change, fill, self.filled)
        new = change & fill
        is_new, kept = new[..., None], filled[..., None]
        for frame, fresh, old in ((rest.u, u, self.u), (rest.v, v, self.v)):
            frame.scatter_(1, _whole_row(index, frame), torch.where(is_new, fresh, old * kept))
        size = torch.where(new, d, self.d) * filled
        active = rest.active.scatter(1, index, filled)
        return replace(rest, active=active, d=rest.d.scatter(1, index, size))


def _whole_row(index: Tensor, frame: Tensor) -> Tensor:
    return index[..., None].expand(-1, 1, frame.shape[2])


def open_slot(state: AnyState, take: Tensor, component: Tensor) -> OpenSlot[AnyState]:
    """Open the slot of `component` where `take`, else an unused one if there is any.

    This and `close` write into state.u and state.v, so the caller passes copies.
    """
    index = torch.where(take, component, state.active.min(1, keepdim=True).indices)
    rows = []
    for frame in (state.u, state.v):
        rows.append(frame.gather(1, _whole_row(index, frame)))
        frame.scatter_(1, _whole_row(index, frame), 0.0)
    active = state.active.scatter(1, index, False)
    rest = replace(state, active=active, d=state.d.scatter(1, index, 0.0))
    filled, d = state.active.gather(1, index), state.d.gather(1, index)
    return OpenSlot(rest, index, filled, rows[0], rows[1], d)
