"""The nodes of a tile: gathered into panels in the thread's scratch, and their sums sent back.

A hand is 0 for the tile's rows and 1 for its columns. In the second half the two change roles.
A source is 0 or 1 for a draw, and `PARTNERS` for what G is multiplied by.
"""

from torchbsvd.engines.factor.kernels.cpu.sizes import SIDE, STRIDE
from torchbsvd.engines.factor.kernels.cpu.source.tracing import Given, Pointer, inlined
from torchbsvd.engines.factor.kernels.cpu.source.vectors import (
    add_to,
    lanes_of,
    load,
    prefetch,
    splat,
    store,
    transpose,
)

PARTNERS = 2


@inlined
def panel(given: Given, scratch: Pointer, source: int, half: int, hand: int) -> Pointer:
    """[SIDE, width]."""
    return scratch + (given.room.panels + (4 * source + 2 * half + hand) * SIDE * given.widest)


@inlined
def transposed(given: Given, scratch: Pointer, draw: int, half: int) -> Pointer:
    """[width, STRIDE]: the panel of the columns."""
    return scratch + (given.room.transposed + (2 * draw + half) * STRIDE * given.widest)


@inlined
def effects(given: Given, scratch: Pointer, draw: int, half: int, hand: int) -> Pointer:
    return scratch + (given.room.effects + (4 * draw + 2 * half + hand) * SIDE)


@inlined
def shares(given: Given, scratch: Pointer, hand: int) -> Pointer:
    return scratch + (given.room.shares + hand * SIDE)


@inlined
def products(given: Given, scratch: Pointer, half: int, hand: int) -> Pointer:
    """[SIDE, the partners' width]."""
    return scratch + (given.room.products + (2 * half + hand) * SIDE * given.widest)


@inlined
def margins(given: Given, scratch: Pointer, half: int, hand: int) -> Pointer:
    return scratch + (given.room.margins + (2 * half + hand) * SIDE)


@inlined
def rounded_up(count: int) -> int:
    """To what the products and the transposes may read."""
    return (count + 15) & -16


@inlined
def take_shares(given: Given, scratch: Pointer, hand: int, part: int) -> int:
    """Returns how many nodes the part holds."""
    dealt = given.hands[hand]
    found = shares(given, scratch, hand)
    count = 0
    for place in range(dealt.size):
        share = dealt.share[part * dealt.by_part + place * dealt.by_place]
        found[place] = share
        count += share != 0
    for place in range(dealt.size, rounded_up(dealt.size)):
        found[place] = 0
    return count


@inlined
def gather(
    given: Given, scratch: Pointer, chain: int, half: int, hand: int, part: int, count: int
) -> None:
    dealt = given.hands[hand]
    nodes = dealt.nodes + part * dealt.by_part
    side = hand ^ half
    first = chain * given.shape[side]
    lanes = lanes_of(scratch)
    for source in range(given.source_count):
        is_draw = source < given.draw_count
        table = given.draws[source if is_draw else 0].sides[side]
        factors = table.factors if is_draw else given.partners[side]
        width = given.width if is_draw else given.partner_width
        rows = panel(given, scratch, source if is_draw else PARTNERS, half, hand)
        for place in range(count):
            row = factors + (first + nodes[place * dealt.by_place]) * width
            for k in range(0, width, lanes):
                store(rows + (place * width + k), load(row + k))
        for k in range(count * width, rounded_up(count) * width, lanes):
            store(rows + k, splat(rows))
        if not is_draw:
            continue
        found = effects(given, scratch, source, half, hand)
        for place in range(count):
            found[place] = table.effects[first + nodes[place * dealt.by_place]]
        for place in range(count, rounded_up(count)):
            found[place] = 0
        if hand:
            columns = transposed(given, scratch, source, half)
            for place in range(0, count, lanes):
                for k in range(0, width, lanes):
                    square = rows + (place * width + k)
                    transpose(columns + (k * STRIDE + place), STRIDE, square, width)
    for place in range(0, SIDE, lanes):
        store(margins(given, scratch, half, hand) + place, splat(scratch))


@inlined
def scatter(
    given: Given, scratch: Pointer, chain: int, half: int, hand: int, part: int, count: int
) -> None:
    dealt = given.hands[hand]
    totals = given.totals[hand]
    width = given.partner_width
    first = (half * given.batch + chain) * totals.length
    rows = products(given, scratch, half, hand)
    sums = margins(given, scratch, half, hand)
    for place in range(count):
        target = first + dealt.targets[part * dealt.by_part + place * dealt.by_place]
        totals.margins[target] += sums[place]
        for k in range(0, width, lanes_of(scratch)):
            add_to(totals.products + (target * width + k), load(rows + (place * width + k)))


@inlined
def fetch_ahead(given: Given, chain: int, half: int, hand: int, part: int, place: int) -> None:
    """Ask memory for what a later tile needs of one node."""
    dealt = given.hands[hand]
    if place >= dealt.size:
        return
    at = part * dealt.by_part + place * dealt.by_place
    table = given.draws[0].sides[hand ^ half]
    totals = given.totals[hand]
    node = chain * given.shape[hand ^ half] + dealt.nodes[at]
    target = (half * given.batch + chain) * totals.length + dealt.targets[at]
    prefetch(table.effects + node)
    prefetch(totals.margins + target)
    for k in range(0, given.width, lanes_of(table.factors)):
        prefetch(table.factors + (node * given.width + k))
        prefetch(totals.products + (target * given.partner_width + k))
