"""Processes that run the same chains, and split one sum between them."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor


class Team(NamedTuple):
    """The default is a process on its own."""

    rank: int = 0
    size: int = 1

    def add_up(self, parts: Sequence[Tensor]) -> list[Tensor]:
        """The sums over the processes. Each gets the same bits, so their chains stay equal."""
        if self.size == 1:
            return list(parts)
        flat = torch.cat([part.flatten() for part in parts])
        dist.all_reduce(flat)
        sums = flat.split([part.numel() for part in parts])
        return [x.view(part.shape).to(part.dtype) for x, part in zip(sums, parts, strict=True)]

    def check_agreement(self, values: Tensor, what: str) -> None:
        """All stop unless all have the same bits. Chains that differ spoil each other's sums."""
        if self.size == 1:
            return
        # Whole numbers add up exactly, in any order.
        bits = values.contiguous().view(torch.int16).sum(dtype=torch.int64) % 2**40
        marks = torch.zeros(self.size, dtype=torch.float64, device=values.device)
        marks[self.rank] = bits
        [marks] = self.add_up([marks])
        if (marks != marks[0]).any():
            raise FloatingPointError(
                f"the processes that share this sum differ in {what}. They need the same kind of "
                "device and the same libraries; resume from the checkpoint"
            )

    def any(self, flag: bool, device: torch.device) -> bool:
        """Whether it holds in some process."""
        if self.size == 1:
            return flag
        return bool(self.add_up([torch.tensor([float(flag)], device=device)])[0])


ALONE = Team()
