"""The sum over listed cells, in two passes that each write only to their own nodes.

The first goes by row: a block of cells gets its etas and then its G, which is kept. The second
goes by column. In both, a node's sum stays in registers, and only the partners lie anywhere.
"""

from typing import Any

from torchbsvd.engines.factor.kernels.cpu.sizes import BLOCK, RUN
from torchbsvd.engines.factor.kernels.cpu.source import laws
from torchbsvd.engines.factor.kernels.cpu.source.tracing import (
    Given,
    Pointer,
    Vector,
    inlined,
    traced,
)
from torchbsvd.engines.factor.kernels.cpu.source.values import Value
from torchbsvd.engines.factor.kernels.cpu.source.vectors import (
    add_to,
    copy,
    fields,
    filled,
    keep_first,
    lanes_of,
    load,
    load_some,
    prefetch,
    read,
    splat,
    store,
    store_some,
    total,
    totals,
)
from torchbsvd.engines.factor.kernels.interface import COVARIATES, RHO, VALUE

_AHEAD = 32  # cells, by which the partners are asked for before they are needed


@traced
def _number(constant: int, like: Value) -> Value:
    return like.like(constant)


@traced
def _read_records(records: Value, length: int) -> tuple[Value, ...]:
    """Four vectors, of which those that a record lacks are 0."""
    zero = filled(records)
    found = fields([read(records + k * zero.lanes) for k in range(length)])
    return (*found, *[zero] * (4 - length))


# Each law gives the terms of the cells as they are, and of the zeros that the tiles took them
# for: the scores in eta, in the mirror's eta and in rho, and the log density. Last is a weight.


@inlined
def _alone(given: Given, etas: Any, y: Vector, record: Any, rho: Vector) -> Any:
    none = splat(given.y)
    score, density = laws.of_values(given.kernel, etas[0], y, record[0], record[1])
    zero_score = zero_density = none
    if _number(given.record_length, given.each) == 4:
        zero_score, zero_density = laws.of_zeros(etas[0] + record[3])
        zero_score *= record[2]
        zero_density *= record[2]
    return (score, none, none, density), (zero_score, none, none, zero_density), splat(given.y, 1)


@inlined
def _paired(given: Given, etas: Any, y: Vector, record: Any, rho: Vector) -> Any:
    """A loop is half of a pair of two equal cells, which rho does not couple."""
    mirror_y, coupled, counted, mirror_counted = record
    own = laws.of_pairs(etas[0], etas[1], rho * coupled, y, mirror_y)
    zero = laws.of_zero_pairs(etas[0], etas[1], rho, counted, mirror_counted)
    return (own[0], own[1], own[2] * coupled, own[3]), zero, 0.5 + 0.5 * coupled


@inlined
def _covariate(given: Given, half: int, k: int, cell: int, rest: int) -> Vector:
    line = half * given.covariate_count + k
    return load_some(given.covariates + (line * given.cell_count + cell), rest)


@inlined
def _fetch(factors: Pointer, width: int) -> None:
    for slot in range(0, width, lanes_of(factors)):
        prefetch(factors + slot)


@inlined
def _find_etas(given: Given, scratch: Pointer, block: Any, draw: int, half: int) -> None:
    chain, start, count = block
    lanes = lanes_of(scratch)
    width = given.width
    sides = given.draws[draw].sides
    left = sides[half].factors + chain * given.shape[0] * width
    right = sides[1 - half].factors + chain * given.shape[1] * width
    row_effects = sides[half].effects + chain * given.shape[0]
    column_effects = sides[1 - half].effects + chain * given.shape[1]
    etas = scratch + (given.room.etas + half * BLOCK)
    dots = scratch + given.room.dots
    last = given.cell_count - 1 - start
    for k in range(count):
        if given.scattered:
            _fetch(right + given.columns[start + min(k + _AHEAD, last)] * width, width)
        row = given.rows[start + k]
        column = given.columns[start + k]
        store(dots + k * lanes, _dot(left + row * width, right + column * width, width))
        etas[k] = row_effects[row] + column_effects[column]
    for k in range(0, count, lanes):
        add_to(etas + k, totals(dots + k * lanes))


@inlined
def _dot(one: Pointer, other: Pointer, width: int) -> Vector:
    """The usual widths need no loop."""
    lanes = lanes_of(one)
    dot = load(one) * load(other)
    if width > lanes:
        dot += load(one + lanes) * load(other + lanes)
        for slot in range(2 * lanes, width, lanes):
            dot += load(one + slot) * load(other + slot)
    return dot


@inlined
def _add_up(
    totals: Any, place: int, cells: Any, partners: Pointer, width: int, fetching: int
) -> None:
    """Add to one node. `cells` holds their G, the nodes at their other ends, and their count.

    Partners are fetched ahead among so many cells as `fetching` says.
    """
    scores, others, count = cells
    lanes = lanes_of(partners)
    margin = 0.0
    for k in range(count):
        margin += scores[k]
    totals.margins[place] += margin
    for slot in range(0, width, 2 * lanes):
        # An odd vector at the end is taken twice, and kept once.
        gap = lanes if slot + lanes < width else 0
        out = totals.products + (place * width + slot)
        first = load(out)
        second = load(out + gap)
        for k in range(count):
            if k + _AHEAD < fetching:
                ahead = partners + (others[k + _AHEAD] * width + slot)
                prefetch(ahead)
                prefetch(ahead + gap)
            partner = partners + (others[k] * width + slot)
            first += load(partner) * scores[k]
            second += load(partner + gap) * scores[k]
        store(out, first)
        store(out + gap, second)


@inlined
def _scores_of(given: Given, chain: int, half: int) -> Pointer:
    """In [halves, chains, cells], which the data sets share."""
    return given.scores + (half * given.chains + chain % given.chains) * given.cell_count


@inlined
def _add_to_rows(given: Given, scratch: Pointer, block: Any, half: int) -> None:
    chain, start, count = block
    width = given.partner_width
    totals = given.totals[0]
    partners = given.partners[1 - half] + chain * given.shape[1] * width
    first = (half * given.batch + chain) * totals.length
    scores = scratch + (given.room.etas + half * BLOCK)
    kept = _scores_of(given, chain, half) + start
    for k in range(0, count, lanes_of(scratch)):
        store_some(kept + k, count - k, load(scores + k))
    row_starts = given.starts + chain // given.chains * given.shape[0]
    k = 0
    while k < count:
        row = given.rows[start + k]
        length = min(row_starts[row + 1] - start, count) - k
        cells = scores + k, given.columns + (start + k), length
        _add_up(totals, first + row, cells, partners, width, 0)
        k += length


@inlined
def by_column(given: Given, task: int, scratch: Pointer) -> None:
    chain, run = divmod(task, given.each)
    dataset = chain // given.chains
    width = given.partner_width
    bounds = given.bounds + (dataset * (given.each + 1) + run)
    starts = given.starts + dataset * given.shape[1]
    for half in range(given.halves):
        partners = given.partners[half] + chain * given.shape[0] * width
        first = (half * given.batch + chain) * given.totals.length
        scores = _scores_of(given, chain, half)
        column = bounds[0]
        end = starts[bounds[1]]
        for start in range(starts[column], end, RUN):
            stop = min(start + RUN, end)
            for cell in range(start, stop):
                scratch[cell - start] = scores[given.order[cell]]
            cell = start
            while cell < stop:
                while starts[column + 1] <= cell:
                    column += 1
                length = min(starts[column + 1], stop) - cell
                cells = scratch + (cell - start), given.rows + cell, length
                fetching = end - cell if given.scattered else 0
                _add_up(given.totals, first + column, cells, partners, width, fetching)
                cell += length


def _cell_step(halves: int, law: Any, plain: bool) -> Any:
    """Turn a block of etas into G. The `plain` step is as in `tiles.py`."""

    def step(given: Given, scratch: Pointer, sums: Pointer, block: Any, draw: int) -> None:
        chain, start, count = block
        etas = scratch + given.room.etas
        earlier = scratch + given.room.earlier
        length = _number(given.record_length, chain)
        coefficients = given.draws[draw].coefficients + chain * given.covariate_count
        covariate_count = 0 if plain else given.covariate_count
        rho = splat(scratch, given.draws[draw].rho[chain])
        in_rho = value = splat(scratch)
        for k in range(0, count, lanes_of(scratch)):
            cell = start + k
            rest = count - k
            eta = load(etas + k)
            mirror_eta = load(etas + ((halves - 1) * BLOCK + k))
            for each in range(covariate_count):
                eta += coefficients[each] * _covariate(given, 0, each, cell, rest)
                mirror_eta += coefficients[each] * _covariate(given, halves - 1, each, cell, rest)
            record = _read_records(scratch + (given.room.records + k * length), given.record_length)
            y = load_some(given.y + cell, rest)
            own, zero, weight = law(given, (eta, mirror_eta), y, record, rho)
            times = load_some(given.times + cell, rest) if length == 4 else splat(scratch)

            for half in range(halves):
                place = half * BLOCK + k
                own_score = own[1] if half else own[0]
                zero_score = zero[1] if half else zero[0]
                if not plain and given.draw_count == 2:
                    if draw == 0:
                        store(earlier + place, own_score)
                        store(earlier + (2 * BLOCK + place), zero_score)
                        continue
                    own_score *= load(earlier + place)
                    zero_score *= load(earlier + (2 * BLOCK + place))
                elif not plain and given.densities:
                    own_score, zero_score = own[3], zero[3]
                score = own_score * weight - zero_score * times
                store(etas + place, score)
                for each in range(covariate_count):
                    x = _covariate(given, half, each, cell, rest)
                    product = score * x * x if given.draw_count == 2 else score * x
                    sums[COVARIATES + each] += total(keep_first(product, rest))
            if halves == 2:
                in_rho += keep_first(own[2] * weight - zero[2] * times, rest)
            if not plain and given.with_value:
                value += keep_first(own[3] * weight - zero[3] * times, rest)
        if halves == 2:
            sums[RHO] += total(in_rho)
        if not plain:
            sums[VALUE] += total(value)

    return inlined(step)


def _kernel(halves: int, law: Any) -> Any:
    plain_step = _cell_step(halves, law, plain=True)
    full_step = _cell_step(halves, law, plain=False)

    def sum_cells(given: Given, task: int, scratch: Pointer) -> None:
        chain, run = divmod(task, given.each)
        dataset, within = divmod(chain, given.chains)
        sums = given.sums + task * (COVARIATES + given.covariate_count)
        length = _number(given.record_length, chain)
        records = given.records + within * given.records_a_chain
        bounds = given.bounds + (dataset * (given.each + 1) + run)
        starts = given.starts + dataset * given.shape[0]
        end = starts[bounds[1]]
        for start in range(starts[bounds[0]], end, BLOCK):
            count = min(BLOCK, end - start)
            block = chain, start, count
            for k in range(count):
                record = records + given.entries[start + k] * length
                copy(scratch + (given.room.records + k * length), record, given.record_length)
            for draw in range(given.draw_count):
                for half in range(halves):
                    _find_etas(given, scratch, block, draw, half)
                if given.plain:
                    plain_step(given, scratch, sums, block, draw)
                else:
                    full_step(given, scratch, sums, block, draw)
            for half in range(halves):
                _add_to_rows(given, scratch, block, half)

    return inlined(sum_cells)


values = _kernel(1, _alone)
pairs = _kernel(2, _paired)
