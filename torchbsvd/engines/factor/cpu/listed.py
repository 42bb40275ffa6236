"""A block of listed cells. They get their G in the scratch, and then add it to their two ends."""

from torchbsvd.engines.factor.cpu.intrinsics import Pointer, call, inlined, kernel
from torchbsvd.engines.factor.cpu.laws import of_zeros
from torchbsvd.engines.factor.cpu.scratch import (
    Scratch,
    add_covariates,
    add_to_slopes,
    dataset_of,
    keep_or_multiply,
)
from torchbsvd.engines.factor.cpu.tables import (
    AHEAD,
    BLOCK,
    DENSITIES,
    HALF,
    NO_TILES,
    RANDOM_ZEROS,
    Cells,
    Draw,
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
    prefetch_near,
    splat,
    store,
    totals,
    with_first,
)


@kernel
def _find_etas(
    cells: Cells, task: Sum, draw: Draw, scratch: Scratch, start: int, count: int, half: int
) -> None:
    lanes = lanes_of(scratch.strip)
    width = task.width
    first, other_first = half * cells.first_column, (1 - half) * cells.first_column
    rows, columns = cells.row + start, cells.column + start
    ahead = cells.column + min(start + AHEAD, cells.listed - count)
    etas = scratch.strip + half * HALF
    dots = scratch.panels
    offsets, other_offsets = draw.offsets + first, draw.offsets + other_first
    for k in range(count):
        etas[k] = offsets[rows[k]] + other_offsets[columns[k]]
    for k in range(count, count + -count % lanes):
        etas[k] = 0
    for row in range(0, width, lanes):
        weights = with_first(load(draw.weights + row), row, 0)
        left = draw.nodes + (first * width + row)
        right = draw.nodes + (other_first * width + row)
        later = task.products + (other_first * width + row)
        for top in range(0, count, lanes):
            for k in range(top, min(top + lanes, count)):
                prefetch_near(right + ahead[k] * width)
                prefetch(later + columns[k] * width)
                product = load(left + rows[k] * width) * weights * load(right + columns[k] * width)
                store(dots + (k - top) * lanes, product)
            for k in range(count, top + lanes):
                store(dots + (k - top) * lanes, splat(dots))
            add_to(etas + top, totals(dots))


@inlined
def _overlap(row: Pointer, column: Pointer, tiles: int) -> float:
    """The weight of a cell, as `random_tiles.times_counted` has it, from the arcs of its ends."""
    ahead = column[2] - row[0]
    ahead += (ahead < 0) * tiles
    overlap = max(0, min(row[1] - ahead, column[3])) + max(
        0, min(ahead + column[3] - tiles, row[1])
    )
    return overlap * tiles / (row[1] * column[3]) if overlap else 0.0


@kernel
def _times_counted(cells: Cells, room: Room, times: Pointer, start: int, count: int) -> None:
    """Negative, since the zeros are taken out."""
    rows, columns = cells.row + start, cells.column + start
    ahead = cells.column + min(start + AHEAD, cells.listed - count)
    for k in range(count):
        weight = 1.0
        if cells.source == RANDOM_ZEROS:
            prefetch_near(room.arcs + 4 * ahead[k])
            row, column = room.arcs + 4 * rows[k], room.arcs + 4 * columns[k]
            weight = _overlap(row, column, cells.random_tiles)
            if cells.triangular:
                weight = (weight + _overlap(column, row, cells.random_tiles)) / 2
        times[k] = -weight / 2 if cells.triangular and rows[k] == columns[k] else -weight


@kernel
def _take_for_zeros(
    cells: Cells,
    law: Law,
    room: Room,
    task: Sum,
    scratch: Scratch,
    start: int,
    count: int,
    draw: int,
) -> None:
    """Their G goes behind that of the values, in the same strip."""
    lanes = lanes_of(scratch.strip)
    etas = scratch.strip + BLOCK
    weights = scratch.lines + 2 * BLOCK
    for half in range(cells.halves):
        for k in range(half * HALF, half * HALF + count, lanes):
            store(etas + k, load(scratch.strip + k))
    if draw == task.is_product:
        _times_counted(cells, room, weights, start, count)
    else:
        for k in range(count):
            weights[k] = 1
    for k in range(count, count + -count % lanes):
        weights[k] = 0
    if law.zeros_differ:
        place = dataset_of(cells, law, task)[1]
        shifts = law.zero_shifts + place * (cells.m + cells.n)
        for k in range(count):
            column = cells.column[start + k]
            etas[k] += shifts[cells.row[start + k]] + shifts[cells.m + column]
            weights[k] *= law.zero_weights[place * cells.n + column]
    counted = cells.counted + start
    seen = counted, counted + (cells.halves - 1) * cells.listed, min(1, cells.period)
    rho = task.other.rho if draw else task.draw.rho
    of_zeros(etas, count, cells.halves, (weights, 1.0), seen, rho, task.mode, scratch.sums)


@kernel
def sum_block(
    cells: Cells, law: Law, room: Room, task: Sum, scratch: Scratch, start: int, count: int
) -> None:
    strip = scratch.strip
    first, second = scratch.lines, scratch.lines + BLOCK
    records = law.records + task.batch % law.chains * law.records_a_chain
    for k in range(count):
        record = records + 2 * cells.listed_entry[start + k]
        first[k] = record[0]
        second[k] = record[1]
    if law.has_row_factors:
        factors = law.row_factors + dataset_of(cells, law, task)[1] * cells.m
        for k in range(count):
            first[k] *= factors[cells.row[start + k]]
    shape = cells.halves, 1, count
    covariates = cells.listed_covariates + start, cells.covariates * cells.listed, cells.listed, 0
    y = cells.listed_y + start
    for draw in range(1 + task.is_product):
        at = task.other if draw else task.draw
        for half in range(cells.halves):
            _find_etas(cells, task, at, scratch, start, count, half)
        if cells.source != NO_TILES:
            _take_for_zeros(cells, law, room, task, scratch, start, count, draw)
        add_covariates(strip, shape, covariates, cells.covariates, at.slopes)
        call(
            law.function, strip, 1, count, y, y + cells.listed, 0, first, second, 0,
            scratch.zeros + BLOCK, at.rho, task.mode, scratch.sums,
        )  # fmt: skip
        if task.is_product:
            keep_or_multiply(strip, scratch.earlier, (cells.halves, 1, BLOCK + count), draw)
    add_to_slopes(strip, shape, covariates, cells.covariates, task.is_product, scratch.sums)
    for half in range(cells.halves * (cells.source != NO_TILES)):
        for k in range(half * HALF, half * HALF + count, lanes_of(strip)):
            add_to(strip + k, load(strip + (BLOCK + k)))


@kernel
def add_block(
    cells: Cells, task: Sum, scratch: Scratch, crew: Crew, start: int, count: int
) -> None:
    """From some member's scratch to the totals of the nodes that this one owns."""
    rows, columns = cells.row + start, cells.column + start
    if task.mode == DENSITIES:
        for k in range(count):
            if owns(crew, rows[k]):
                task.margins[rows[k]] += scratch.strip[k]
            if owns(crew, columns[k]):
                task.margins[cells.m + columns[k]] += scratch.strip[k]
        return
    width = task.width
    for half in range(cells.halves):
        g = scratch.strip + half * HALF
        for row in range(0, width, lanes_of(g)):
            first = half * cells.first_column * width + row
            other_first = (1 - half) * cells.first_column * width + row
            partners, products = task.partners + other_first, task.products + other_first
            k = 0
            # The cells of a row follow each other, so its sum stays in a register.
            while k < count:
                node = rows[k]
                here = with_first(load(task.partners + (first + node * width)), row, 1)
                found = splat(g)
                while k < count and rows[k] == node:
                    place = columns[k] * width
                    found += with_first(load(partners + place), row, 1) * g[k]
                    if crew.size == 1 or owns(crew, columns[k]):
                        add_to(products + place, here * g[k])
                    k += 1
                if owns(crew, node):
                    add_to(task.products + (first + node * width), found)
