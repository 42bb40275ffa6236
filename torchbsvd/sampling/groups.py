"""Scan chains of high rank apart from the others, so that they do not set the cost of all.

Cost follows the number of slots, which a batch shares. A chain's transition does not depend on
that number, so how chains are grouped changes nothing but the time.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ..model.model import Model
from ..model.state import State
from ..numerics.random import Random
from .scan import Info, Plan, diagonal_scan

# What a scan costs whatever its size, in the units of `_work`. An accelerator does far more work
# in the time of its launches.
_OVERHEAD = {"cpu": 2e6}
_DEFAULT_OVERHEAD = 2e8


def _work(slots: int, n: int) -> int:
    return n * slots * (slots + 15)


def rank_ceilings(ranks: list[int], headroom: int, n: int, device: torch.device) -> list[int]:
    """The highest rank of each group, rising, in the grouping of least estimated time."""
    overhead, levels = _OVERHEAD.get(device.type, _DEFAULT_OVERHEAD), sorted(Counter(ranks).items())
    if len(ranks) * _work(levels[-1][0] + headroom, n) < overhead:
        return [levels[-1][0]]
    # For each prefix of the levels: its chains, its least time, and the ceilings that give it.
    best: list[tuple[int, float, list[int]]] = [(0, 0.0, [])]
    for rank, count in levels:
        total, each = best[-1][0] + count, _work(min(rank + headroom, n), n)
        time, ceilings = min(
            (spent + overhead + (total - done) * each, tops) for done, spent, tops in best
        )
        best.append((total, time, [*ceilings, rank]))
    return best[-1][2]


def scan_in_groups(
    state: State, model: Model, plan: Plan, ceilings: list[int], rng: Random
) -> tuple[State, Info]:
    """`diagonal_scan`, with no more slots for each group than it can use."""
    assert model.diagonal is not None
    ranks, parts = state.rank, []
    for floor, ceiling in zip([-1, *ceilings], ceilings, strict=False):
        members = ((floor < ranks) & (ranks <= ceiling)).nonzero()[:, 0]
        work = model.diagonal.select(members)
        part = state.select(members, max(1, ceiling))
        part = replace(part, u=work.compact(part.u, part.active))
        own = replace(model, diagonal=work, priors=model.priors.select(members))
        part, info = diagonal_scan(part, own, plan, rng)
        parts.append((members, part.tensors(), info))
    groups, states, infos = zip(*parts, strict=True)
    return State(**_joined(groups, states)), _joined(groups, infos)


def _joined(groups: Sequence[Tensor], parts: Sequence[dict[str, Tensor]]) -> dict[str, Tensor]:
    """Put each group's rows back in place. The last group has the most slots."""
    batch = sum(map(len, groups))
    whole = {name: x.new_zeros(batch, *x.shape[1:]) for name, x in parts[-1].items()}
    for members, part in zip(groups, parts, strict=True):
        for name, value in part.items():
            corner = tuple(slice(size) for size in value.shape[1:])
            whole[name][:, *corner][members] = value
    return whole
