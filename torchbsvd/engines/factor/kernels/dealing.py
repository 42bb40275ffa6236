"""Random tiles in plain torch.

Node i has c_i copies. Those of the rows and those of the columns are each shuffled by node and
dealt round T tiles. Cell (i, j) then turns up c_i c_j / T times on average, and is weighted by
the inverse. A node's copies lie in an arc of tiles, so the overlap of two arcs says how often a
cell turned up.
"""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbsvd.engines.factor import rules
from torchbsvd.engines.factor.kernels.interface import Deck, Hand
from torchbsvd.numerics.random import Random


def deal(deck: Deck, rng: Random) -> tuple[Hand, ...]:
    sides = zip(deck.copies, deck.sizes, strict=True)
    return tuple(_deal_side(copies, size, deck.tiles, rng) for copies, size in sides)


def _deal_side(copies: Tensor, size: int, tiles: int, rng: Random) -> Hand:
    order = rng.permutation(len(copies))
    offset = rng.below(tiles)
    # The rest of the last round is one more node, without weight.
    counts = torch.cat([copies[order], size * tiles - copies.sum()[None]])
    dealt = torch.repeat_interleave(counts, output_size=size * tiles)
    start = torch.empty_like(copies)
    start[order] = (counts.cumsum(0) - counts + offset)[:-1].remainder(tiles).to(start)
    dealt = dealt.view(size, -1).T[(torch.arange(tiles, device=copies.device) - offset) % tiles]
    share = pad(counts[:-1].to(rng.dtype).reciprocal(), (0, 1))
    return Hand(pad(order, (0, 1))[dealt], share[dealt], start)


def times_counted(deck: Deck, hands: Sequence[Hand], rows: Tensor, columns: Tensor) -> Tensor:
    """The weight that these cells have in the tiles, or that their pairs have."""

    def of_block(rows: Tensor, columns: Tensor) -> Tensor:
        weight = _weight(deck, hands, rows, columns)
        if not deck.paired:
            return weight
        # A loop is its own mirror, so it has only one half.
        return weight.add_(_weight(deck, hands, columns, rows)).div_(2 + 2 * (rows == columns))

    step = rules.sampled_cells_at_once(rows.device) // 2
    return torch.cat(list(map(of_block, rows.split(step), columns.split(step))))


def _weight(deck: Deck, hands: Sequence[Hand], rows: Tensor, columns: Tensor) -> Tensor:
    (length, start), (other_length, other_start) = (
        (copies.index_select(0, nodes), hand.start.index_select(0, nodes))
        for copies, hand, nodes in zip(deck.copies, hands, (rows, columns), strict=True)
    )
    ahead = other_start.sub_(start)
    ahead.add_(ahead < 0, alpha=deck.tiles)
    overlap = torch.minimum(length - ahead, other_length).clamp_(min=0)
    overlap += torch.minimum(ahead.add_(other_length).sub_(deck.tiles), length).clamp_(min=0)
    return overlap.to(hands[0].share.dtype).mul_(deck.tiles).div_(length).div_(other_length)
