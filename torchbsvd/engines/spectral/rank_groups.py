"""Scan chains of high rank apart from the others, so that they do not set the cost of all.

Cost follows the number of slots, which a batch shares. A chain's transition does not depend on
that number, so how chains are grouped changes nothing but the time.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchbsvd.engines.components.priors import Priors
from torchbsvd.engines.components.state import AnyState
from torchbsvd.engines.components.sweep import Plan
from torchbsvd.engines.components.working import Diagonal
from torchbsvd.engines.sampling.base import Tensors
from torchbsvd.engines.spectral import rules
from torchbsvd.engines.spectral.scan import diagonal_scan
from torchbsvd.numerics.random import Random


def rank_ceilings(ranks: list[int], headroom: int, n: int, device: torch.device) -> list[int]:
    """The highest rank of each group, rising, in the grouping of least estimated time."""
    overhead, levels = rules.scan_overhead(device), sorted(Counter(ranks).items())
    if len(ranks) * rules.scan_work(levels[-1][0] + headroom, n) < overhead:
        return [levels[-1][0]]
    # For each prefix of the levels: its chains, its least time, and the ceilings that give it.
    best: list[tuple[int, float, list[int]]] = [(0, 0.0, [])]
    for rank, count in levels:
        total, each = best[-1][0] + count, rules.scan_work(min(rank + headroom, n), n)
        options = [(spent + overhead + (total - done) * each, tops) for done, spent, tops in best]
        time, ceilings = min(options)
        best.append((total, time, [*ceilings, rank]))
    return best[-1][2]


def scan_in_groups(
    state: AnyState, work: Diagonal, priors: Priors, plan: Plan, ceilings: list[int], rng: Random
) -> tuple[AnyState, Tensors]:
    """`diagonal_scan`, with no more slots for each group than it can use."""
    ranks, parts = state.rank, []
    for floor, ceiling in zip([-1, *ceilings], ceilings, strict=False):
        members = ((floor < ranks) & (ranks <= ceiling)).nonzero()[:, 0]
        part, own = state.select(members, max(1, ceiling)), work.select(members)
        part = replace(part, u=own.compact(part.u, part.active))
        part, info = diagonal_scan(part, own, priors.select(members), plan, rng)
        parts.append((members, part.tensors(), info))
    groups, states, infos = zip(*parts, strict=True)
    return replace(state, **_joined(groups, states)), _joined(groups, infos)


def _joined(groups: Sequence[Tensor], parts: Sequence[dict[str, Tensor]]) -> dict[str, Tensor]:
    """Put each group's rows back in place. The last group has the most slots."""
    batch = sum(map(len, groups))
    whole = {name: x.new_zeros(batch, *x.shape[1:]) for name, x in parts[-1].items()}
    for members, part in zip(groups, parts, strict=True):
        for name, value in part.items():
            corner = tuple(slice(size) for size in value.shape[1:])
            whole[name][:, *corner][members] = value
    return whole
