"""The sum over the cells of one part, as `cells/reference.py` defines it.

The members of a crew each take a task into their own scratch. Then each adds all those to the nodes
that it owns, in the order of the tasks.
"""

import functools
from typing import Any, NamedTuple

from numba import types

from torchbsvd.engines.factor.cpu.cache import c_function
from torchbsvd.engines.factor.cpu.intrinsics import (
    Pointer,
    as_words,
    call_with_tuple,
    inlined,
    kernel,
    pointers,
    tuple_at,
    with_pointers,
)
from torchbsvd.engines.factor.cpu.listed import add_block, sum_block
from torchbsvd.engines.factor.cpu.random import below
from torchbsvd.engines.factor.cpu.scratch import dataset_of, scratch_of
from torchbsvd.engines.factor.cpu.tables import (
    AHEAD,
    BLOCK,
    DENSITIES,
    RANDOM_ZEROS,
    SLOPES,
    VALUES,
    Cells,
    Draw,
    Law,
    Room,
    Sum,
)
from torchbsvd.engines.factor.cpu.threads import Crew, wait
from torchbsvd.engines.factor.cpu.tiles import add_tile, sum_tile
from torchbsvd.engines.factor.cpu.vectors import lanes_of, prefetch_near, store


@kernel
def shuffle(cells: Cells, room: Room, crew: Crew, key: int) -> None:
    """Draw a sample of the zeros, by Fisher and Yates's shuffle from the inside out."""
    others = as_words(room.scratch + crew.member * room.scratch_size)
    for end in range(crew.member, 2, crew.size):
        order = room.order + end * cells.m
        count = cells.n if end else cells.m
        for start in range(0, count, BLOCK):
            for k in range(0, BLOCK, lanes_of(others)):
                store(others + k, below(key, start + k, end, others))
            for node in range(start, min(count, start + BLOCK)):
                other = others[node - start]
                order[node] = order[other]
                order[other] = node
        store(others, below(key, cells.random_tiles - 1, end + 2, others))
        room.order[cells.m + cells.n + end] = others[0]


@kernel
def deal(cells: Cells, room: Room, crew: Crew) -> None:
    """The copies of the shuffled nodes, round the tiles."""
    for end in range(crew.member, 2, crew.size):
        order, copies = room.order + end * cells.m, cells.copies + end * cells.m
        count = cells.n if end else cells.m
        tile = room.order[cells.m + cells.n + end] + 0
        place = end * cells.row_copies
        for k in range(count):
            later = order[min(k + AHEAD, count - 1)]
            prefetch_near(copies + later)
            prefetch_near(room.arcs + 4 * later)
            node = order[k]
            length = copies[node]
            room.arcs[4 * node + 2 * end] = tile
            room.arcs[4 * node + 2 * end + 1] = length
            for copy in range(place, place + length):
                room.dealt[copy] = node
                room.shares[copy] = 1 / length
            place += length
            tile += length - (tile + length >= cells.random_tiles) * cells.random_tiles
    wait(crew)


@inlined
def sum_cells(cells: Cells, law: Law, room: Room, task: Sum, crew: Crew, is_new: bool) -> None:
    """It adds to the task's totals. `is_new` unless this crew's last sum was of the same cells."""
    call_with_tuple(room.function, (cells, law, room, task, crew, is_new))


@functools.cache
def compiled_sum(*kinds: Any) -> Any:
    """For the types of those arguments. As a C function it is not compiled anew in each caller."""
    arguments = types.Tuple(list(map(with_pointers, kinds)))
    return c_function(_sum_cells, types.void(types.CPointer(arguments)), ())


def _sum_cells(arguments: Pointer) -> None:
    cells, law, room, task, crew, is_new = tuple_at(arguments)
    dataset = dataset_of(cells, law, task)[0]
    if is_new and cells.source == VALUES:
        size = cells.entry_rows * cells.n
        records = law.records + task.batch % law.chains * law.records_a_chain
        for k in range(size * crew.member // crew.size, size * (crew.member + 1) // crew.size):
            record = records + 2 * cells.entry[dataset * size + k]
            room.given[k] = record[0]
            room.given[size + k] = record[1]
        wait(crew)
    scratch = scratch_of(room, crew.member, task.width)
    first, last = cells.starts[dataset], cells.starts[dataset + 1]
    count = cells.tile_count + (last - first + BLOCK - 1) // BLOCK
    sums = SLOPES + cells.covariates
    for turn in range(0, count, crew.size):
        number = turn + crew.member
        for k in range(sums):
            scratch.sums[k] = 0
        if number < cells.tile_count:
            sum_tile(cells, law, room, task, scratch, number, number + crew.size)
        elif number < count:
            start = first + (number - cells.tile_count) * BLOCK
            sum_block(cells, law, room, task, scratch, start, min(BLOCK, last - start))
        wait(crew)
        for number in range(turn, min(count, turn + crew.size)):
            theirs = scratch_of(room, number - turn, task.width)
            if number < cells.tile_count:
                add_tile(cells, task, theirs, crew)
            else:
                start = first + (number - cells.tile_count) * BLOCK
                add_block(cells, task, theirs, crew, start, min(BLOCK, last - start))
            for k in range(sums * (crew.member == 0)):
                task.sums[k] += theirs.sums[k]
        wait(crew)


class Draws(NamedTuple):
    """`Draw`, for all chains [B] and parts."""

    nodes: Any  # [B, N, width]
    offsets: Any  # [B, parts, N]
    weights: Any  # [B, parts, width]
    slopes: Any  # [B, covariates]
    rho: Any  # [B, parts]


class Sums(NamedTuple):
    """The rest of `Sum`, likewise."""

    rows: int
    width: int
    is_product: bool
    partners: Any
    mode: int
    order: Any  # of the random tiles, as in `Room`
    products: Any
    margins: Any
    sums: Any


@kernel
def _draw_of(draws: Draws, cells: Cells, width: int, batch: int, part: int) -> Draw:
    nodes = cells.first_column + cells.n
    place = batch * cells.parts + part
    return Draw(
        draws.nodes + batch * nodes * width,
        draws.offsets + place * nodes,
        draws.weights + place * width,
        draws.slopes + batch * cells.covariates,
        draws.rho[place] + 0.0,
    )


def add_up(
    cells: Cells, law: Law, one: Draws, other: Draws, sums: Sums, room: Room, crew: Crew
) -> None:
    """For the chains of a crew."""
    table, memory, seat, wanted = pointers(cells), pointers(room), pointers(crew), pointers(sums)
    size = (table.first_column + table.n) * wanted.width
    if table.source == RANDOM_ZEROS:
        for k in range((table.m + table.n + 2) * (seat.member == 0)):
            memory.order[k] = wanted.order[k]
        wait(seat)
        deal(table, memory, seat)
    for place in range(seat.first * table.parts, seat.last * table.parts):
        batch, part = divmod(place, table.parts)
        task = Sum(
            batch,
            part,
            wanted.rows,
            wanted.width,
            _draw_of(pointers(one), table, wanted.width, batch, part),
            _draw_of(pointers(other), table, wanted.width, batch, part),
            wanted.is_product,
            wanted.partners + batch * size,
            wanted.mode,
            wanted.products + place * size * (wanted.mode != DENSITIES),
            wanted.margins + place * (table.m + table.n),
            wanted.sums + place * (SLOPES + table.covariates),
        )
        sum_cells(table, pointers(law), memory, task, seat, place >= 0)
