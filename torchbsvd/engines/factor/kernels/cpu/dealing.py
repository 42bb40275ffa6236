"""Launch the dealing of random tiles."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchbsvd.engines.factor.kernels.cpu.launch import Tasks, launch
from torchbsvd.engines.factor.kernels.cpu.sizes import BLOCK, RUN
from torchbsvd.engines.factor.kernels.interface import Deck, Hand
from torchbsvd.numerics.random import Random

_MOST_RUNS, _LEAST_TILES_A_RUN = 64, 8


class Routes(NamedTuple):
    targets: Tensor  # like `Hand.nodes`: the row of the totals that a copy adds to
    owners: Tensor  # [spare]: the node that each spare row stands in for, or -1


class _Dealt(NamedTuple):
    copies: Tensor
    node_count: int
    size: int
    padding: int
    offset: int
    spare: int
    order: Tensor
    nodes: Tensor
    share: Tensor
    targets: Tensor
    start: Tensor
    owners: Tensor


class _Arcs(NamedTuple):
    start: Tensor
    copies: Tensor
    node_count: int


def tiles_a_run(tiles: int) -> int:
    """Of one task: a power of two."""
    return max(_LEAST_TILES_A_RUN, 2 ** math.ceil(math.log2(tiles / _MOST_RUNS)))


def spare(deck: Deck, side: int) -> int:
    return math.ceil(deck.tiles / tiles_a_run(deck.tiles)) * deck.sizes[side]


def deal(deck: Deck, rng: Random) -> tuple[Hand, ...]:
    def undealt(side: int) -> _Dealt:
        copies = deck.copies[side]
        size = deck.sizes[side]
        return _Dealt(
            copies,
            len(copies),
            size,
            padding=size * deck.tiles - int(copies.sum(dtype=copies.dtype)),
            offset=int(rng.below(deck.tiles)),
            spare=spare(deck, side),
            order=torch.empty_like(copies),
            nodes=copies.new_empty(size, deck.tiles),
            share=copies.new_empty(size, deck.tiles, dtype=rng.dtype),
            targets=copies.new_empty(size, deck.tiles),
            start=torch.empty_like(copies),
            owners=copies.new_empty(spare(deck, side)),
        )

    hands = undealt(0), undealt(1)
    launch(
        "dealing.deal",
        Tasks(2, 1, 100 * deck.tiles * sum(deck.sizes)),
        rng.dtype,
        2 * BLOCK,
        hands=hands,
        tiles=deck.tiles,
        run=tiles_a_run(deck.tiles),
        key=rng.key(),
    )
    return tuple(Hand(x.nodes.T, x.share.T, x.start, Routes(x.targets.T, x.owners)) for x in hands)


def times_counted(deck: Deck, hands: Sequence[Hand], rows: Tensor, columns: Tensor) -> Tensor:
    nodes = max(map(len, deck.copies))
    arcs = hands[0].share.new_empty(nodes, 4)
    length = 16 * RUN
    sides = zip(hands, deck.copies, strict=True)
    launch(
        "dealing.note_arcs",
        Tasks(1, math.ceil(nodes / length), 10 * nodes),
        arcs.dtype,
        hands=tuple(_Arcs(hand.start, copies, len(copies)) for hand, copies in sides),
        arcs=arcs,
        nodes=nodes,
        length=length,
    )
    times = arcs.new_empty(len(rows))
    launch(
        "dealing.times_counted",
        Tasks(1, math.ceil(len(rows) / length), 20 * len(rows)),
        arcs.dtype,
        8 * BLOCK,
        arcs=arcs,
        rows=rows,
        columns=columns,
        times=times,
        count=len(rows),
        length=length,
        tiles=deck.tiles,
        paired=deck.paired,
    )
    return times
