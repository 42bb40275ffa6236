"""Deal the copies of the nodes round the random tiles, and count how often a cell turned up."""

from typing import Any

from torchbsvd.engines.factor.kernels.cpu.sizes import AHEAD, BLOCK
from torchbsvd.engines.factor.kernels.cpu.source.functions import at_least, at_most
from torchbsvd.engines.factor.kernels.cpu.source.random import uniforms
from torchbsvd.engines.factor.kernels.cpu.source.tracing import Given, Pointer, inlined, traced
from torchbsvd.engines.factor.kernels.cpu.source.values import Value, where
from torchbsvd.engines.factor.kernels.cpu.source.vectors import (
    as_doubles,
    copy,
    fields,
    filled,
    lanes_of,
    prefetch_near,
    read,
    store,
    store_some,
)


@inlined
def _shuffle(order: Pointer, count: int, key: int, stream: int, room: Pointer) -> None:
    """Fisher and Yates's shuffle, from the inside out."""
    for start in range(0, count, BLOCK):
        for k in range(0, BLOCK, lanes_of(room)):
            store(room + k, uniforms(key, start + k, stream, room))
        stop = min(count, start + BLOCK)
        for node in range(start, stop):
            room[node - start] *= node + 1
            prefetch_near(order + int(room[node - start]))
        for node in range(start, stop):
            other = int(room[node - start])
            order[node] = order[other]
            order[other] = node


@inlined
def deal(given: Given, side: int, scratch: Pointer) -> None:
    """A node's sums go straight to its own row only in the run of tiles where its arc begins.

    In each later run they go to a spare row, so that no two runs add to the same numbers.
    """
    hand = given.hands[side]
    tiles = given.tiles
    _shuffle(hand.order, hand.node_count, given.key, side, as_doubles(scratch))
    for k in range(hand.spare):
        hand.owners[k] = -1
    tile = hand.offset
    place = 0
    for k in range(hand.node_count + 1):
        # The rest of the last round is one more node, without weight.
        ahead = hand.order[min(k + AHEAD, hand.node_count - 1)]
        prefetch_near(hand.copies + ahead)
        prefetch_near(hand.start + ahead)
        node = hand.order[k] if k < hand.node_count else 0
        copies = hand.copies[node] if k < hand.node_count else hand.padding
        share = 1 / copies if k < hand.node_count else 0.0
        if k < hand.node_count:
            hand.start[node] = tile
        target = node
        for number in range(copies):
            if number and not tile & (given.run - 1) and k < hand.node_count:
                spare = tile // given.run * hand.size + place
                hand.owners[spare] = node
                target = hand.node_count + spare
            hand.nodes[place * tiles + tile] = node
            hand.targets[place * tiles + tile] = target
            hand.share[place * tiles + tile] = share
            tile = tile + 1 if tile + 1 < tiles else 0
            place += tile == hand.offset


@inlined
def note_arcs(given: Given, task: int, scratch: Pointer) -> None:
    """For each node the start and the length of its arc in both hands, side by side."""
    rows, columns = given.hands
    for node in range(task * given.length, min(given.nodes, (task + 1) * given.length)):
        for side in range(2):
            hand = columns if side else rows
            if node < hand.node_count:
                given.arcs[4 * node + 2 * side] = hand.start[node]
                given.arcs[4 * node + 2 * side + 1] = hand.copies[node]


def _weight(row: list[Value], column: list[Value], tiles: Value) -> Any:
    """As `reference.times_counted` has it."""
    start, length = row[:2]
    other_start, other_length = column[2:]
    ahead = other_start - start
    ahead = where(ahead < 0, ahead + tiles, ahead)
    overlap = at_least(at_most(length - ahead, other_length), 0)
    overlap += at_least(at_most(ahead + other_length - tiles, length), 0)
    return overlap * tiles / (length * other_length)


@traced
def _times(of_rows: Value, of_columns: Value, tiles: Value) -> tuple[Value, Value]:
    lanes = filled(of_rows).lanes
    row, column = (fields([read(x + k * lanes) for k in range(4)]) for x in (of_rows, of_columns))
    return _weight(row, column, tiles), _weight(column, row, tiles)


@inlined
def times_counted(given: Given, task: int, scratch: Pointer) -> None:
    end = min(given.count, (task + 1) * given.length)
    of_columns = scratch + 4 * BLOCK
    for start in range(task * given.length, end, BLOCK):
        count = min(BLOCK, end - start)
        ahead = given.columns + min(start + AHEAD, given.count - count)
        for k in range(count):
            prefetch_near(given.arcs + 4 * ahead[k])
            copy(scratch + 4 * k, given.arcs + 4 * given.rows[start + k], 4)
            copy(of_columns + 4 * k, given.arcs + 4 * given.columns[start + k], 4)
        for k in range(0, count, lanes_of(scratch)):
            times, mirror_times = _times(scratch + 4 * k, of_columns + 4 * k, given.tiles)
            if given.paired:
                times = (times + mirror_times) * 0.5
            store_some(given.times + (start + k), count - k, times)
        if given.paired:
            for cell in range(start, start + count):
                if given.rows[cell] == given.columns[cell]:
                    given.times[cell] /= 2
