"""Change the slots of a state, or the edge on which their floor rests."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbsvd.engines.factor.model.model import Model, State
from torchbsvd.engines.factor.model.rows import FLOOR_IN_EDGES
from torchbsvd.engines.factor.model.terms import Enters
from torchbsvd.numerics.random import Random

_NEW_SLOT_IN_EDGES = 1.2  # its variance


def with_edge(state: State, model: Model, edge: Tensor) -> tuple[State, Model]:
    """The same variances over another floor. One that would lie under it is reflected."""
    slots = model.rows.slots
    named = model.named(state)
    of_slopes, heights = named["height"].tensor_split([model.rows.fixed], 1)
    named["height"] = torch.cat([of_slopes, (heights.abs() + (slots.edge / edge).log()).abs()], 1)
    return model.state(named), model.with_slots(slots._replace(edge=edge))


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


def with_slots(state: State, model: Model, counts: Tensor, rng: Random) -> tuple[State, Model]:
    """Each chain keeps its strongest `counts` [B, signs] slots, and draws any that it lacks."""
    slots = model.rows.slots
    named = model.named(state)
    fixed = model.rows.fixed
    sign, sources = _chosen_slots(slots.sign[:, fixed:], named["height"][:, fixed:].abs(), counts)
    size = sign.shape[1]
    kept = torch.arange(fixed, device=sign.device).expand(len(sign), -1)
    sign, sources = pad(sign, (fixed, 0), value=1), torch.cat([kept, sources + fixed], 1)
    batch, _, node_count = state.nodes.shape
    new = rng.normal(batch, size, node_count) * (_NEW_SLOT_IN_EDGES * slots.edge[..., None]).sqrt()
    rows = pad(sources + 1, (1, 0))
    nodes = torch.cat([state.nodes, new], 1).take_along_dim(rows[..., None], 1)
    named["nodes"] = nodes * pad(sign.abs(), (1, 0), value=1)[..., None]
    height = math.log(_NEW_SLOT_IN_EDGES / FLOOR_IN_EDGES)
    named["height"] = pad(named["height"], (0, size), value=height).gather(1, sources)
    named["alignment"] = pad(named["alignment"], (0, size)).gather(1, rows)
    for term in model.terms:
        if term.enters is Enters.WEIGHTS:
            old = term.shaped(named[term.name])
            both = torch.cat(
                [old, term.prior.for_new_slots(old, model.free_of(term), size, rng)], 3
            )
            named[term.name] = both.take_along_dim(sources[:, None, None], 3)
    model = model.with_slots(slots._replace(sign=sign))
    return model.state(named), model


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
