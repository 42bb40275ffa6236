"""A tile. Its nodes are gathered into panels, and its products are added to their totals.

Between those, each strip of rows gets its etas, turns them into G, and multiplies back. A panel
has ones in the place of the effects, so that G times it also gives G's margins.
"""

from typing import Any

from torchbsvd.engines.factor.cpu.intrinsics import Pointer, call, inlined, kernel
from torchbsvd.engines.factor.cpu.laws import of_plain_zeros, of_zeros
from torchbsvd.engines.factor.cpu.product import multiply
from torchbsvd.engines.factor.cpu.scratch import (
    Scratch,
    add_covariates,
    add_to_slopes,
    dataset_of,
    keep_or_multiply,
)
from torchbsvd.engines.factor.cpu.tables import (
    BLOCK,
    DENSITIES,
    HALF,
    RANDOM_ZEROS,
    SCORES,
    SIDE,
    STRIDE,
    STRIP,
    VALUES,
    Cells,
    Law,
    Room,
    Sum,
)
from torchbsvd.engines.factor.cpu.threads import Crew, owns
from torchbsvd.engines.factor.cpu.vectors import (
    add_to,
    lanes_of,
    load,
    prefetch,
    splat,
    store,
    transpose,
    with_first,
)

_PARTNERS = 2  # the source of a panel, after the two draws


@inlined
def _panel(first: Pointer, width: int, source: int, half: int, end: int) -> Pointer:
    return first + (4 * source + 2 * half + end) * SIDE * width


@inlined
def _first_copy(cells: Cells, room: Room, number: int, end: int) -> tuple[int, int]:
    """The place of a random tile's first node among the dealt ones, and the end of those."""
    place = cells.tiles[2 * number] - room.order[cells.m + cells.n + end]
    place += (place < 0) * cells.random_tiles + end * cells.row_copies
    return place, cells.row_copies + end * cells.column_copies


@kernel
def _choose_nodes(cells: Cells, room: Room, scratch: Scratch, number: int) -> None:
    for end in range(2):
        nodes = scratch.nodes + end * SIDE
        shares = scratch.shares + end * SIDE
        count = 0
        if cells.source == RANDOM_ZEROS:
            first, stop = _first_copy(cells, room, number, end)
            for place in range(first, stop, cells.random_tiles):
                nodes[count] = room.dealt[place]
                shares[count] = room.shares[place]
                count += 1
        else:
            first = cells.tiles[2 * number + end]
            count = min(SIDE, (cells.n if end else cells.m) - first)
            for k in range(count):
                nodes[k] = first + k
                shares[k] = 1
        for k in range(count, SIDE):
            shares[k] = 0
        scratch.counts[end] = count


@kernel
def _gather(panel: Pointer, table: Pointer, nodes: Pointer, count: int, width: int) -> None:
    lanes = lanes_of(panel)
    for k in range(0, width, lanes):
        for place in range(count):
            store(
                panel + (place * width + k),
                with_first(load(table + (nodes[place] * width + k)), k, 1),
            )
        for place in range(count, count + -count % lanes):
            store(panel + (place * width + k), splat(panel))


@kernel
def _gather_all(cells: Cells, law: Law, task: Sum, scratch: Scratch) -> None:
    width = task.width
    lanes = lanes_of(scratch.strip)
    shifts = law.zero_shifts + dataset_of(cells, law, task)[1] * (cells.m + cells.n)
    for source in range(3 if task.is_product else 1):
        draw = task.other if source else task.draw
        table = task.partners if source == _PARTNERS else draw.nodes
        for k in range(2 * cells.halves):
            half, end = k >> 1, k & 1
            first = (end ^ half) * cells.first_column
            nodes = scratch.nodes + end * SIDE
            count = scratch.counts[end] + 0
            panel = _panel(scratch.panels, width, source, half, end)
            _gather(panel, table + first * width, nodes, count, width)
            if source == _PARTNERS:
                continue
            offsets = scratch.offsets + (2 * source + half) * SIDE
            if end:
                # The offsets of the columns are multiplied by the ones of the rows.
                offsets = scratch.transposed + (2 * source + half) * STRIDE * width
                for row in range(0, width, lanes):
                    weights = load(draw.weights + row)
                    for place in range(0, count, lanes):
                        square = panel + (place * width + row)
                        transpose(offsets + (row * STRIDE + place), STRIDE, square, width, weights)
            for place in range(count):
                offsets[place] = draw.offsets[first + nodes[place]]
            if law.zeros_differ:
                for place in range(count):
                    offsets[place] += shifts[end * cells.m + nodes[place]]


@kernel
def _note_the_columns(cells: Cells, law: Law, task: Sum, scratch: Scratch) -> None:
    """The weights of their zeros, and the rows that the pattern leaves to be seen."""
    dataset, place = dataset_of(cells, law, task)
    shares = scratch.shares + SIDE
    words = cells.halves * cells.words
    for k in range(scratch.counts[1]):
        node = scratch.nodes[SIDE + k]
        shares[SIDE + k] = law.zero_weights[place * cells.n + node] if law.zeros_differ else 1
        shares[k] *= shares[SIDE + k]
        if cells.period:
            for word in range(words):
                line = dataset * cells.period + node % cells.period
                scratch.seen[word * SIDE + k] = cells.seen[line * words + word]


@inlined
def _fetch_ahead(cells: Cells, room: Room, task: Sum, number: int, row: int) -> None:
    """Ask memory for what a later random tile needs of one node at each end."""
    for end in range(2):
        place, stop = _first_copy(cells, room, number, end)
        place += row * cells.random_tiles
        if place < stop:
            prefetch(room.dealt + (place + 16))
            prefetch(room.shares + (place + 16))
            for half in range(cells.halves):
                node = room.dealt[place] + (end ^ half) * cells.first_column
                prefetch(task.draw.offsets + node)
                for k in range(node * task.width, (node + 1) * task.width, lanes_of(task.products)):
                    prefetch(task.draw.nodes + k)
                    prefetch(task.products + k)


@kernel
def _as_zeros(
    cells: Cells, room: Room, task: Sum, scratch: Scratch, span: Any, draw: int, ahead: int
) -> None:
    top, height, left, width = span
    # In a product, only the second score has the shares.
    has_shares = draw or not task.is_product
    columns = scratch.shares + ((1 if has_shares else 2) * SIDE + left)
    weight = cells.random_tiles / (1 + cells.triangular) if cells.source == RANDOM_ZEROS else 1.0
    rho = task.other.rho if draw else task.draw.rho
    is_plain = (
        task.mode == SCORES and cells.halves == 1 and not cells.period and not task.is_product
    )
    if is_plain and ahead < 0:
        of_plain_zeros(scratch.strip, height, width, scratch.shares + top, columns, weight)
        return
    for row in range(top, top + height):
        if ahead >= 0:
            _fetch_ahead(cells, room, task, ahead, row)
        seen = scratch.seen, scratch.seen, 0
        if cells.period:
            place = scratch.nodes[row] % cells.period
            words = scratch.seen + ((place >> 5) * SIDE + left)
            seen = words, words + (cells.halves - 1) * cells.words * SIDE, 1 << (place & 31)
        weights = columns, scratch.shares[row] * weight if has_shares else 1.0
        etas = scratch.strip + (row - top) * STRIDE
        of_zeros(etas, width, cells.halves, weights, seen, rho, task.mode, scratch.sums)


@kernel
def _as_values(
    cells: Cells, law: Law, room: Room, task: Sum, scratch: Scratch, span: Any, draw: int
) -> None:
    top, height, left, width = span
    dataset, place = dataset_of(cells, law, task)
    row, column = scratch.nodes[top] + 0, scratch.nodes[SIDE + left] + 0
    size = cells.m * cells.n
    corner = row * cells.n + column
    count = cells.covariates
    first = cells.tile_covariates + (dataset * count * size + corner)
    covariates = first, cells.datasets * count * size, size, cells.n
    shape = cells.halves, height, width
    at = task.other if draw else task.draw
    add_covariates(scratch.strip, shape, covariates, count, at.slopes)
    y = cells.y + (dataset * size + corner)
    stride = cells.n if cells.entry_rows > 1 else 0
    given = room.given + (row * stride + column)
    factors = scratch.zeros + BLOCK
    if law.has_row_factors:
        factors = law.row_factors + (place * cells.m + row)
    call(
        law.function, scratch.strip, height, width, y, y + cells.datasets * size, cells.n, given,
        given + cells.entry_rows * cells.n, stride, factors, at.rho, task.mode, scratch.sums,
    )  # fmt: skip
    if task.is_product:
        keep_or_multiply(scratch.strip, scratch.earlier, shape, draw)
    if draw == task.is_product:
        add_to_slopes(scratch.strip, shape, covariates, count, task.is_product, scratch.sums)


@kernel
def sum_tile(
    cells: Cells, law: Law, room: Room, task: Sum, scratch: Scratch, number: int, ahead: int
) -> None:
    """Into the scratch. `ahead` is the number of this thread's next tile."""
    _choose_nodes(cells, room, scratch, number)
    _gather_all(cells, law, task, scratch)
    if cells.source != VALUES:
        _note_the_columns(cells, law, task, scratch)
    if cells.source != RANDOM_ZEROS or ahead >= cells.tile_count:
        ahead = -1
    on_the_diagonal = cells.triangular and cells.tiles[2 * number] == cells.tiles[2 * number + 1]
    stride = task.width
    source = _PARTNERS if task.is_product else 0
    wanted = 1 if task.mode == DENSITIES else stride
    if not scratch.counts[0] or not scratch.counts[1]:
        scratch.counts[0] = scratch.counts[1] = 0
    for top in range(0, scratch.counts[0], STRIP):
        # On the diagonal, a strip begins with the square that lies on it.
        left = top if on_the_diagonal else 0
        height = min(STRIP, scratch.counts[0] - top)
        width = scratch.counts[1] - left
        span = top, height, left, width
        for k in range(left, left + STRIP * on_the_diagonal):
            scratch.shares[SIDE + k] /= 2
        for draw in range(1 + task.is_product):
            for half in range(cells.halves):
                etas = scratch.strip + half * HALF, STRIDE
                rows = _panel(scratch.panels, stride, draw, half, 0) + top * stride, stride, 1
                columns = scratch.transposed + ((2 * draw + half) * STRIDE * stride + left), STRIDE
                offsets = scratch.offsets + ((2 * draw + half) * SIDE + top)
                multiply(etas, rows, columns, (height, task.rows, width), offsets, top < 0)
            if cells.source == VALUES:
                _as_values(cells, law, room, task, scratch, span, draw)
                continue
            _as_zeros(cells, room, task, scratch, span, draw, ahead)
            if task.is_product:
                keep_or_multiply(
                    scratch.strip, scratch.earlier, (cells.halves, height, width), draw
                )
        for half in range(1 if task.mode == DENSITIES else cells.halves):
            g = scratch.strip + half * HALF
            of_rows = _panel(scratch.panels, stride, source, half, 0) + top * stride, stride
            of_columns = _panel(scratch.panels, stride, source, half, 1) + left * stride, stride
            by_row = _panel(scratch.products, stride, 0, half, 0) + top * stride, stride
            by_column = _panel(scratch.products, stride, 0, half, 1) + left * stride, stride
            zeros = scratch.zeros
            multiply(by_row, (g, STRIDE, 1), of_columns, (height, width, wanted), zeros, top < 0)
            multiply(by_column, (g, 1, STRIDE), of_rows, (width, height, wanted), zeros, top > 0)


@kernel
def add_tile(cells: Cells, task: Sum, scratch: Scratch, crew: Crew) -> None:
    """From some member's scratch to the totals of the nodes that this one owns."""
    width = task.width
    for k in range(2 if task.mode == DENSITIES else 2 * cells.halves):
        half, end = k >> 1, k & 1
        products = _panel(scratch.products, width, 0, half, end)
        totals = task.products + (end ^ half) * cells.first_column * width
        for place in range(scratch.counts[end]):
            node = scratch.nodes[end * SIDE + place]
            if not owns(crew, node):
                continue
            if task.mode == DENSITIES:
                task.margins[end * cells.m + node] += products[place * width]
                continue
            for row in range(0, width, lanes_of(totals)):
                add_to(totals + (node * width + row), load(products + (place * width + row)))
