"""What warm-up measures and rearranges. None of it is a Markov move."""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from torchbsvd.engines import choose
from torchbsvd.engines.factor.model import FactorModel, Point, Slots
from torchbsvd.engines.factor.sums.interface import Terms, by_node
from torchbsvd.numerics.random import Random

_NEW_SLOT_IN_EDGES = 1.2
_POWER_STEPS = 2


def measure_information(point: Point, model: FactorModel, slots: Slots) -> tuple[Tensor, Tensor]:
    """That of the nodes and of the cells' covariates, from the squared scores of one draw."""
    terms, used = model.terms(point, slots.sign), slots.sign.abs()
    weight = used / slots.log_variance(point.height).exp() / used.sum(1, keepdim=True).clamp(min=1)
    left, right = (
        pad(weight[:, None] @ x[:, 2:].square(), (0, 0, 2, 0), value=1) for x in terms[:2]
    )
    left, right, cells = model.sums.score_products(
        terms, None, terms._replace(left=left, right=right)
    )
    # A node with few ties has little information now, but may have more elsewhere.
    return by_node(left, right, model.undirected) + 1, cells + 1


def measure_edge(
    now: Terms, earlier: Terms, vector: Tensor, model: FactorModel
) -> tuple[Tensor, Tensor]:
    """sigma_max(W)^(-1/2) [B, 1], and the singular vectors [B, 1, N] to go on from.

    W is the product of each cell's scores at two draws: the information that is left once the
    uncertainty of all other components is allowed for.
    """
    for _ in range(_POWER_STEPS):
        sides = [normalize(vector[..., side], dim=2) for side in model.sides]
        weights = now._replace(left=sides[0], right=sides[-1])
        left, right, _ = model.sums.score_products(now, earlier, weights)
        images = [left + right] if model.undirected else [left, right]
        largest = torch.stack([image.norm(dim=2) for image in images]).prod(0) ** (1 / len(images))
        # Half a step, since a matrix of two blocks would make whole ones alternate.
        vector = torch.cat([x + normalize(y, dim=2) for x, y in zip(sides, images, strict=True)], 2)
    return largest.clamp(min=1).rsqrt(), vector


def with_edge(point: Point, slots: Slots, edge: Tensor) -> tuple[Point, Slots]:
    """The same variances over another floor. One that would lie under it is reflected."""
    height = (point.height.abs() + (slots.edge / edge).log()).abs()
    return point._replace(height=height), replace(slots, edge=edge)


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


def with_slots(
    point: Point, model: FactorModel, slots: Slots, counts: Tensor, rng: Random
) -> tuple[Point, Slots]:
    """Each chain keeps its strongest `counts` [B, signs] slots, and draws any that it lacks."""
    size, old = max(1, int(counts.sum(1).max())), slots.sign.shape[1]
    position = torch.arange(size, device=counts.device)
    positive = position < counts[:, :1]
    sign = torch.where(positive, 1.0, -1.0).to(slots.sign) * (
        position < counts.sum(1, keepdim=True)
    )
    # Where each new slot would come from, among the old ones in order of sign and strength.
    order = (point.height.abs() + 1e3 * (slots.sign > 0) - 1e3 * (slots.sign == 0)).argsort(
        dim=1, descending=True
    )
    had_positive, had = (
        (slots.sign > 0).sum(1, keepdim=True),
        (slots.sign != 0).sum(1, keepdim=True),
    )
    place = torch.where(positive, position, position - counts[:, :1] + had_positive)
    exists = (place < torch.where(positive, had_positive, had)) & (sign != 0)
    source = torch.where(exists, pad(order, (0, 1)).gather(1, place.clamp(max=old)), old + position)

    batch, _, nodes = point.nodes.shape
    fresh = rng.normal(batch, size, nodes) * (_NEW_SLOT_IN_EDGES * slots.edge[..., None]).sqrt()
    columns = pad(source + 1, (1, 0))
    values = torch.cat([point.nodes, fresh], 1).take_along_dim(columns[..., None], 1)
    height = pad(
        point.height, (0, size), value=math.log(_NEW_SLOT_IN_EDGES / choose.FLOOR_IN_EDGES)
    )
    point = point._replace(
        nodes=values * pad(sign.abs(), (1, 0), value=1)[..., None],
        height=height.gather(1, source),
        alignment=pad(point.alignment, (0, size)).gather(1, columns),
    )
    return point, replace(slots, sign=sign)
