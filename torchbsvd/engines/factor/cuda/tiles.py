"""The sum over tiles, shaped like attention with a sigmoid.

A program keeps a block of the nodes at one end, and loops over the blocks that it meets. So it
alone writes their totals. The kernel runs once for each end, and finds G in both.
"""

import triton
import triton.language as tl

from torchbsvd.engines.factor.cuda import formulas


@triton.jit
def _block_of(runs, run, first, BLOCK: tl.constexpr):
    """The nodes, and their shares, which are 0 for padding."""
    places = first + tl.arange(0, BLOCK)
    at = run * runs.size + places
    nodes = tl.load(runs.nodes + at, mask=places < runs.size, other=0)
    return nodes.to(tl.int64), tl.load(runs.share + at, mask=places < runs.size, other=0)


@triton.jit
def _covariate(values, sizes, block, half, k):
    matrix, rows, columns, _, _ = block
    line = (half * sizes.datasets + matrix % sizes.datasets) * sizes.covariates + k
    return tl.load(
        values.covariates + (line * sizes.m + rows[:, None]) * sizes.n + columns[None, :]
    )


@triton.jit
def _eta(draw, values, sizes, block, HALF: tl.constexpr, WIDTH: tl.constexpr):
    matrix, rows, columns, has_row, has_column = block
    batch, place = formulas.locate(sizes, matrix)
    rows += HALF * sizes.first_column
    columns += (1 - HALF) * sizes.first_column
    one = formulas.rows_of(draw.nodes, batch * sizes.nodes + rows, has_row, WIDTH)
    one *= tl.load(draw.weights + place * WIDTH + tl.arange(0, WIDTH))[None, :]
    other = formulas.rows_of(draw.nodes, batch * sizes.nodes + columns, has_column, WIDTH)
    eta = tl.dot(one, tl.trans(other), input_precision="ieee", out_dtype=one.dtype)
    offsets = draw.offsets + place * sizes.nodes
    eta += tl.load(offsets + rows)[:, None] + tl.load(offsets + columns)[None, :]
    if values is not None:
        k = 0
        while k < sizes.covariates:
            slope = tl.load(draw.slopes + batch * sizes.covariates + k)
            eta += slope * _covariate(values, sizes, block, HALF, k)
            k += 1
    return eta


@triton.jit
def _seen(pattern, dataset, rows, columns, like):
    seen = tl.full(like.shape, 1, like.dtype)
    if pattern is not None:
        line = (dataset * pattern.period + rows % pattern.period) * pattern.period
        seen -= tl.load(pattern.hidden + line + columns % pattern.period).to(like.dtype)
    return seen


@triton.jit
def _terms(
    draw, given, values, pattern, sizes, block, SCORE: tl.constexpr, KERNEL: tl.constexpr,
    ZERO_SCORE: tl.constexpr, ZERO_KERNEL: tl.constexpr, HALVES: tl.constexpr, WIDTH: tl.constexpr,
):  # fmt: skip
    matrix = block[0]
    dataset = matrix % sizes.datasets
    rows = block[1][:, None]
    columns = block[2][None, :]
    eta = _eta(draw, values, sizes, block, 0, WIDTH)
    mirror_eta = eta
    if HALVES == 2:
        mirror_eta = _eta(draw, values, sizes, block, 1, WIDTH)
    rho = tl.load(draw.rho + formulas.locate(sizes, matrix)[1])
    if values is None:
        seen = _seen(pattern, dataset, rows, columns, eta)
        mirror_seen = _seen(pattern, dataset, columns, rows, eta)
        terms = formulas.of_zeros(
            eta, mirror_eta, seen, mirror_seen, rho, given, sizes, matrix, rows, columns,
            ZERO_SCORE, ZERO_KERNEL, HALVES,
        )  # fmt: skip
    else:
        y = tl.load(values.y + (dataset * sizes.m + rows) * sizes.n + columns)
        mirrors = dataset + (HALVES - 1) * sizes.datasets
        mirror_y = tl.load(values.y + (mirrors * sizes.m + rows) * sizes.n + columns)
        first = dataset * tl.maximum(sizes.m * values.entry_stride, sizes.n)
        entries = tl.load(values.entry + first + rows * values.entry_stride + columns)
        one, other = formulas.records(given, sizes, matrix, entries, rows)
        terms = formulas.of_values(
            eta, mirror_eta, y, mirror_y, rho, one, other, SCORE, KERNEL, HALVES
        )
    return terms


@triton.jit
def _weighted(values, weight):
    return tl.where(weight != 0, values * weight, 0)


@triton.jit
def _in_all(values):
    """By row, and then in float64: a whole block in float32 would lose the energy's last digits."""
    return tl.sum(tl.sum(values, 1).to(tl.float64))


@triton.jit
def _times_partners(g, partners, nodes, has_node, WIDTH: tl.constexpr):
    rows = formulas.rows_of(partners, nodes, has_node, WIDTH)
    return tl.dot(g, rows, input_precision="ieee", out_dtype=rows.dtype)


@triton.jit
def sum_tiles(
    draw, second_draw, partners, given, values, pattern, runs, meetings, out, sums, sizes,
    SCORE: tl.constexpr, KERNEL: tl.constexpr, ZERO_SCORE: tl.constexpr, ZERO_KERNEL: tl.constexpr,
    END: tl.constexpr, HALVES: tl.constexpr, DENSITIES: tl.constexpr, VALUE: tl.constexpr,
    WIDTH: tl.constexpr, SUMS: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    """`out` is [halves, matrices, runs * size, WIDTH], or for log densities [..., 1]."""
    program = tl.program_id(0).to(tl.int64)
    own = runs[END]
    other = runs[1 - END]
    blocks = tl.cdiv(own.size, BLOCK)
    first = program % blocks * BLOCK
    run = program // blocks % meetings.runs
    matrix = program // blocks // meetings.runs
    first_node = formulas.locate(sizes, matrix)[0] * sizes.nodes
    nodes, shares = _block_of(own, run, first, BLOCK)

    products = tl.zeros((BLOCK, WIDTH), shares.dtype)
    mirror_products = tl.zeros_like(products)
    margins = tl.zeros((BLOCK,), tl.float64)
    scalars = tl.zeros((SUMS,), tl.float64)
    which = tl.arange(0, SUMS)

    other_blocks = tl.cdiv(other.size, BLOCK)
    step = tl.load(meetings.starts + run) * other_blocks
    end = tl.load(meetings.starts + run + 1) * other_blocks
    while step < end:
        tile = step // other_blocks
        other_run = tl.load(meetings.others + tile)
        others, other_shares = _block_of(other, other_run, step % other_blocks * BLOCK, BLOCK)
        if END == 0:
            rows, columns, row_shares, column_shares = nodes, others, shares, other_shares
        else:
            rows, columns, row_shares, column_shares = others, nodes, other_shares, shares
        weight = tl.load(meetings.weights + tile) * row_shares[:, None] * column_shares[None, :]
        block = matrix, rows, columns, row_shares != 0, column_shares != 0
        terms = _terms(
            draw, given, values, pattern, sizes, block,
            SCORE, KERNEL, ZERO_SCORE, ZERO_KERNEL, HALVES, WIDTH,
        )  # fmt: skip
        g = terms[3] if DENSITIES else terms[0]
        mirror_g = terms[1]
        if second_draw is not None:
            again = _terms(
                second_draw, given, values, pattern, sizes, block,
                SCORE, KERNEL, ZERO_SCORE, ZERO_KERNEL, HALVES, WIDTH,
            )  # fmt: skip
            g *= again[0]
            mirror_g *= again[1]
        g = _weighted(g, weight)
        mirror_g = _weighted(mirror_g, weight)
        if END == 0:
            if VALUE:
                scalars += tl.where(which == 0, _in_all(_weighted(terms[3], weight)), 0)
            if HALVES == 2:
                scalars += tl.where(which == 1, _in_all(_weighted(terms[2], weight)), 0)
            if values is not None:
                k = 0
                while k < sizes.covariates:
                    for half in tl.static_range(HALVES):
                        x = _covariate(values, sizes, block, half, k)
                        if second_draw is not None:
                            x *= x
                        scalars += tl.where(
                            which == 2 + k, _in_all(x * (mirror_g if half else g)), 0
                        )
                    k += 1
        else:
            g = tl.trans(g)
            mirror_g = tl.trans(mirror_g)
        if DENSITIES:
            margins += tl.sum(g, 1).to(tl.float64)
        else:
            met = other_shares != 0
            others += first_node
            products += _times_partners(
                g, partners, others + (1 - END) * sizes.first_column, met, WIDTH
            )
            if HALVES == 2:
                others += END * sizes.first_column
                mirror_products += _times_partners(mirror_g, partners, others, met, WIDTH)
        step += 1

    length = meetings.runs * own.size
    copies = matrix * length + run * own.size + first + tl.arange(0, BLOCK)
    has_node = shares != 0
    if DENSITIES:
        tl.store(out + copies, margins, mask=has_node)
    else:
        places = copies[:, None] * WIDTH + tl.arange(0, WIDTH)[None, :]
        tl.store(out + places, products, mask=has_node[:, None])
        if HALVES == 2:
            places += tl.num_programs(0).to(tl.int64) // blocks * own.size * WIDTH
            tl.store(out + places, mirror_products, mask=has_node[:, None])
    if END == 0:
        count = 2 + sizes.covariates
        tl.store(sums + program * count + which, scalars, mask=which < count)
