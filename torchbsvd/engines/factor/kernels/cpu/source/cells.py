"""The sum over listed cells, in two passes that each write only to their own nodes.

The first goes by row: a block of cells gets its etas and then its G, which is kept. The second
goes by column. In both, a node's sum stays in registers, and only the partners lie anywhere.
"""

from typing import Any

from torchbsvd.engines.factor.kernels.cpu.sizes import AHEAD, BLOCK, RUN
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
    first_lane,
    keep_first,
    lanes_of,
    load,
    load_some,
    prefetch_near,
    read,
    splat,
    store,
    store_some,
    total,
    totals,
)
from torchbsvd.engines.factor.kernels.interface import COVARIATES, RHO, VALUE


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


def _for_usual_widths(function: Any) -> Any:
    """A function of (given, scratch, what, width), with copies for one and for two vectors."""
    general = inlined(function)

    def chosen(given: Given, scratch: Pointer, what: Any, width: int) -> None:
        lanes = lanes_of(scratch)
        if width == lanes:
            general(given, scratch, what, lanes)
        elif width == 2 * lanes:
            general(given, scratch, what, 2 * lanes)
        else:
            general(given, scratch, what, width)

    return inlined(chosen)


@_for_usual_widths
def _find_etas(given: Given, scratch: Pointer, what: Any, width: int) -> None:
    (chain, start, count), draw, half = what
    lanes = lanes_of(scratch)
    sides = given.draws[draw].sides
    left = sides[half].factors + chain * given.shape[0] * width
    right = sides[1 - half].factors + chain * given.shape[1] * width
    row_effects = sides[half].effects + chain * given.shape[0]
    column_effects = sides[1 - half].effects + chain * given.shape[1]
    etas = scratch + (given.room.etas + half * BLOCK)
    dots = scratch + given.room.dots
    rows = given.rows + start
    columns = given.columns + start
    ahead = given.columns + min(start + AHEAD, given.cell_count - count)
    length = _number(given.record_length, chain)
    records = given.records + chain % given.chains * given.records_a_chain
    found = scratch + given.room.records
    for k in range(count):
        row = rows[k]
        column = columns[k]
        for slot in range(0, width, lanes):
            prefetch_near(right + (ahead[k] * width + slot))
        one = left + row * width
        other = right + column * width
        dot = load(one) * load(other)
        for slot in range(lanes, width, lanes):
            dot += load(one + slot) * load(other + slot)
        store(dots + k * lanes, dot)
        etas[k] = row_effects[row] + column_effects[column]
        copy(found + k * length, records + given.entries[start + k] * length, given.record_length)
        if _number(given.has_row_factors, chain):
            found[k * length] *= given.row_factors[chain * given.shape[0] + row]
    for k in range(0, count, lanes):
        add_to(etas + k, totals(dots + k * lanes))


def _adding(score_of: Any, fetches: bool) -> Any:
    """Add some cells to the totals of their nodes, which are in order."""

    def add_up(given: Given, scratch: Pointer, what: Any, width: int) -> None:
        (products, margins), (start, stop), scores, (node, starts, others), partners = what
        lanes = lanes_of(scratch)
        while start < stop:
            while starts[node + 1] <= start:
                node += 1
            end = min(starts[node + 1], stop, start + RUN)
            # Two vectors at a time. An odd one at the end is taken twice.
            for slot in range(0, max(width, 1), 2 * lanes):
                gap = lanes if slot + lanes < width else 0
                first = second = margin = splat(scratch)
                for cell in range(start, end):
                    score = splat(scratch, score_of(given, scores, cell))
                    margin += score
                    if width and fetches:
                        ahead = partners + (others[cell + AHEAD] * width + slot)
                        prefetch_near(ahead)
                        if gap:
                            prefetch_near(ahead + gap)
                    if width:
                        partner = partners + (others[cell] * width + slot)
                        first += load(partner) * score
                        second += load(partner + gap) * score
                if not slot:
                    margins[node] += first_lane(margin)
                if width:
                    add_to(products + (node * width + slot), first)
                if gap:
                    add_to(products + (node * width + slot + gap), second)
            start = end

    return _for_usual_widths(add_up)


@inlined
def _as_listed(given: Given, scores: Pointer, cell: int) -> Any:
    return scores[cell]


@inlined
def _in_column_order(given: Given, scores: Pointer, cell: int) -> Any:
    prefetch_near(scores + given.order[cell + AHEAD])
    return scores[given.order[cell]]


_add_up_rows = _adding(_as_listed, fetches=False)
_add_up_columns = _adding(_in_column_order, fetches=True)


@inlined
def _totals_of(given: Given, totals: Any, chain: int, half: int) -> tuple[Pointer, Pointer]:
    first = (half * given.batch + chain) * totals.length
    return totals.products + first * given.partner_width, totals.margins + first


@inlined
def _clear(given: Given, totals: Any, chain: int, half: int, run: int, bounds: Pointer) -> None:
    """The nodes of one run. The last run has the spare rows too."""
    products, margins = _totals_of(given, totals, chain, half)
    end = totals.length if run + 1 == given.each else bounds[1]
    for node in range(bounds[0], end):
        margins[node] = 0
    for k in range(bounds[0] * given.partner_width, end * given.partner_width, lanes_of(products)):
        store(products + k, splat(products))


@inlined
def _scores_of(given: Given, chain: int, half: int) -> Pointer:
    """In [halves, chains, cells], which the data sets share."""
    return given.scores + (half * given.chains + chain % given.chains) * given.cell_count


@inlined
def _add_to_rows(given: Given, scratch: Pointer, block: Any, half: int) -> None:
    chain, start, count = block
    scores = scratch + (given.room.etas + half * BLOCK)
    kept = _scores_of(given, chain, half) + start
    for k in range(0, count, lanes_of(scratch)):
        store_some(kept + k, count - k, load(scores + k))
    totals = _totals_of(given, given.totals[0], chain, half)
    starts = given.starts + chain // given.chains * given.shape[0]
    ends = given.rows[start] + 0, starts, given.columns
    partners = given.partners[1 - half] + chain * given.shape[1] * given.partner_width
    what = totals, (start, start + count), scores + -start, ends, partners
    _add_up_rows(given, scratch, what, given.partner_width)


@inlined
def by_column(given: Given, task: int, scratch: Pointer) -> None:
    chain, run = divmod(task, given.each)
    dataset = chain // given.chains
    bounds = given.bounds + (dataset * (given.each + 1) + run)
    starts = given.starts + dataset * given.shape[1]
    for half in range(given.halves):
        _clear(given, given.totals, chain, half, run, bounds)
        totals = _totals_of(given, given.totals, chain, half)
        partners = given.partners[half] + chain * given.shape[0] * given.partner_width
        scores = _scores_of(given, chain, half)
        ends = bounds[0], starts, given.rows
        what = totals, (starts[bounds[0]], starts[bounds[1]]), scores, ends, partners
        _add_up_columns(given, scratch, what, given.partner_width)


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
        dataset = chain // given.chains
        sums = given.sums + task * (COVARIATES + given.covariate_count)
        for k in range(COVARIATES + given.covariate_count):
            sums[k] = 0
        bounds = given.bounds + (dataset * (given.each + 1) + run)
        starts = given.starts + dataset * given.shape[0]
        end = starts[bounds[1]]
        for half in range(halves):
            _clear(given, given.totals[0], chain, half, run, bounds)
        for start in range(starts[bounds[0]], end, BLOCK):
            count = min(BLOCK, end - start)
            block = chain, start, count
            for draw in range(given.draw_count):
                for half in range(halves):
                    _find_etas(given, scratch, (block, draw, half), given.width)
                if given.plain:
                    plain_step(given, scratch, sums, block, draw)
                else:
                    full_step(given, scratch, sums, block, draw)
            for half in range(halves):
                _add_to_rows(given, scratch, block, half)

    return inlined(sum_cells)


values = _kernel(1, _alone)
pairs = _kernel(2, _paired)
