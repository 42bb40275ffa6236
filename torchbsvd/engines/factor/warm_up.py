"""What warm-up rearranges. None of it is a Markov move."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbsvd.engines.factor.model.priors.normal_nodes import NEW_SLOT_IN_EDGES
from torchbsvd.engines.factor.model.state import State
from torchbsvd.engines.factor.model.target import Target
from torchbsvd.numerics.random import Random


def with_edge(state: State, target: Target, edge: Tensor) -> tuple[State, Target]:
    state = target.node_prior.under_another_edge(state.unfolded(), edge)
    return state, target.with_slots(target.nodes.slots._replace(edge=edge))


def wanted_slots(found: Tensor, most: int, generous: bool) -> Tensor:
    """[D, signs]: the slots for the components `found` [D, signs], and some to spare.

    A spare slot needs time to catch a signal, so early rounds are `generous` with them.
    """
    spare = (found.sum(1, keepdim=True) / 5).clamp(min=3) * (2 if generous else 1)
    wanted = (found + spare).round()
    # Under the cap, the signs share what room is left.
    room = (most - found.sum(1, keepdim=True)).clamp(min=0)
    squeezed = (found + room / found.shape[1]).cumsum(1).ceil().clamp(max=most)
    squeezed = squeezed.diff(dim=1, prepend=torch.zeros_like(room))
    return torch.where(wanted.sum(1, keepdim=True) > most, squeezed, wanted).long()


def with_slots(state: State, target: Target, counts: Tensor, rng: Random) -> tuple[State, Target]:
    """Each chain keeps its strongest `counts` [B, signs] slots, and draws any that it lacks."""
    slots = target.nodes.slots
    strengths = target.log_variances(state.unfolded())[:, 1:, 0]
    sign, sources = _chosen_slots(slots.sign, strengths, counts)
    size = sign.shape[1]
    batch, _, node_count = state.nodes.shape
    new = rng.normal(batch, size, node_count) * (NEW_SLOT_IN_EDGES * slots.edge[..., None]).sqrt()
    rows = pad(sources + 1, (1, 0))
    nodes = torch.cat([state.nodes, new], 1).take_along_dim(rows[..., None], 1)
    named = state.named | target.rearranged(state, sources, rng)
    for block in target.layout.blocks:
        if block.new_slot is not None:
            others = block.free.shape[1] - slots.sign.shape[1]
            values = pad(state[block.name], (0, size), value=block.new_slot)
            by_slot = values[:, others:].gather(1, sources)
            named[block.name] = torch.cat([values[:, :others], by_slot], 1)
    target = target.with_slots(slots._replace(sign=sign))
    return target.layout.state(nodes * pad(sign.abs(), (1, 0), value=1)[..., None], named), target


def _chosen_slots(old_sign: Tensor, strengths: Tensor, counts: Tensor) -> tuple[Tensor, Tensor]:
    """The signs of the slots, and where each comes from: among the old ones, or behind them."""
    old_size = old_sign.shape[1]
    position = torch.arange(max(1, int(counts.sum(1).max())), device=counts.device)
    positive = position < counts[:, :1]
    used = position < counts.sum(1, keepdim=True)
    sign = torch.where(positive, 1.0, -1.0).to(old_sign) * used
    # The old ones in order: the positive, the negative and the unused, each by strength.
    keys = strengths + 1e3 * (old_sign > 0) - 1e3 * (old_sign == 0)
    order = pad(keys.argsort(dim=1, descending=True), (0, 1))
    old_positive = (old_sign > 0).sum(1, keepdim=True)
    old_used = (old_sign != 0).sum(1, keepdim=True)
    place = torch.where(positive, position, position - counts[:, :1] + old_positive)
    exists = used & (place < torch.where(positive, old_positive, old_used))
    return sign, torch.where(
        exists, order.gather(1, place.clamp(max=old_size)), old_size + position
    )
