"""Scan chains of high rank apart from the others, so that they do not set the cost of all.

Cost follows the number of slots, which a batch shares. A chain's transition does not depend on
that number, so how chains are grouped changes nothing but the time.
"""

from collections import Counter
from dataclasses import replace

import torch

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
    ranks, info = state.rank, Info()
    grown = state.with_slots(min(state.slots + plan.rank_steps, model.priors.max_rank))
    grown = replace(grown, u=model.diagonal.compact(grown.u, grown.active))
    result = {name: torch.zeros_like(value) for name, value in grown.tensors().items()}
    for floor, ceiling in zip([-1, *ceilings], ceilings, strict=False):
        members = ((floor < ranks) & (ranks <= ceiling)).nonzero()[:, 0]
        work = model.diagonal.select(members)
        part = State(
            **{name: value.index_select(0, members) for name, value in state.tensors().items()}
        )
        part = part.with_slots(max(1, ceiling))
        part = replace(part, u=work.compact(part.u, part.active))
        part, statistics = diagonal_scan(
            part, replace(model, diagonal=work, priors=model.priors.select(members)), plan, rng
        )
        for name, value in part.tensors().items():
            corner = (slice(None), *(slice(size) for size in value.shape[1:]))
            result[name][corner].index_copy_(0, members, value)
        for name, value in statistics.items():
            info.setdefault(name, torch.empty_like(state.phi))[members] = value
    return State(**result), info
