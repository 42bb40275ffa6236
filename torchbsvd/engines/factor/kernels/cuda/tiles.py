"""The sum over tiles, shaped like attention with a sigmoid.

A program keeps a block of one hand's nodes, and loops over the blocks that it meets. So it alone
writes their totals. The kernel runs once for each hand, and finds G in both.
"""

import triton
import triton.language as tl

from torchbsvd.engines.factor.kernels.cuda import laws


@triton.jit
def _block_of(hand, part, first, BLOCK: tl.constexpr):
    """The nodes, and their shares, which are 0 for padding."""
    places = first + tl.arange(0, BLOCK)
    at = part * hand.size + places
    nodes = tl.load(hand.nodes + at, mask=places < hand.size, other=0)
    return nodes.to(tl.int64), tl.load(hand.share + at, mask=places < hand.size, other=0)


@triton.jit
def _covariate(covariates, sizes, dataset, half, k, places, inside):
    matrix = (half * sizes.datasets + dataset) * sizes.covariates + k
    return tl.load(covariates + matrix * sizes.m * sizes.n + places, mask=inside, other=0)


@triton.jit
def _eta(draw, covariates, sizes, block, HALF: tl.constexpr, WIDTH: tl.constexpr):
    chain, dataset, rows, columns, has_row, has_column, places, inside = block
    left = draw.sides[HALF]
    right = draw.sides[1 - HALF]
    rows += chain * sizes.m
    columns += chain * sizes.n
    one = laws.rows_of(left.factors, rows, has_row, WIDTH)
    other = laws.rows_of(right.factors, columns, has_column, WIDTH)
    eta = tl.dot(one, tl.trans(other), input_precision="ieee", out_dtype=one.dtype)
    eta += tl.load(left.effects + rows)[:, None] + tl.load(right.effects + columns)[None, :]
    k = 0
    while k < sizes.covariates:
        coefficient = tl.load(draw.coefficients + chain * sizes.covariates + k)
        eta += coefficient * _covariate(covariates, sizes, dataset, HALF, k, places, inside)
        k += 1
    return eta


@triton.jit
def _seen(cells, dataset, rows, columns, like, HALF: tl.constexpr):
    """1 or 0, by the hold-out pattern."""
    seen = tl.full(like.shape, 1, like.dtype)
    if cells.seen is not None:
        row = rows % cells.period
        line = (dataset * cells.period + columns % cells.period) * cells.words
        words = tl.load(
            cells.seen + line[None, :] + (row // 32 + HALF * (cells.words // 2))[:, None]
        )
        seen = ((words >> (row % 32).to(tl.int32)[:, None]) & 1).to(like.dtype)
    return seen


@triton.jit
def _given(tensor, within, dataset, rows, columns, inside):
    start = within * tensor.strides[0] + dataset * tensor.strides[1]
    places = rows[:, None] * tensor.strides[2] + columns[None, :] * tensor.strides[3]
    return tl.load(tensor.data + start + places, mask=inside, other=0)


@triton.jit
def _terms(
    draw, cells, covariates, sizes, block,
    KERNEL: tl.constexpr, HALVES: tl.constexpr, WIDTH: tl.constexpr,
):  # fmt: skip
    """The scores in eta, in the mirror's eta and in rho, and the log density."""
    chain, dataset, rows, columns, _, _, places, inside = block
    eta = _eta(draw, covariates, sizes, block, 0, WIDTH)
    none = tl.zeros_like(eta)
    if HALVES == 2:
        mirror_eta = _eta(draw, covariates, sizes, block, 1, WIDTH)
        rho = tl.load(draw.rho + chain)
        if KERNEL is None:
            seen = _seen(cells, dataset, rows, columns, eta, 0)
            mirror_seen = _seen(cells, dataset, rows, columns, eta, 1)
            terms = laws.pair(eta, mirror_eta, rho, none, none, seen, mirror_seen)
        else:
            at = cells.y + dataset * sizes.m * sizes.n + places
            y = tl.load(at, mask=inside, other=0)
            mirror_y = tl.load(at + sizes.cells, mask=inside, other=0)
            terms = laws.of_pairs(eta, mirror_eta, rho, y, mirror_y)
    elif KERNEL is None:
        weight = _seen(cells, dataset, rows, columns, eta, 0)
        if cells.weights is not None:
            weight *= tl.load(cells.weights + chain * sizes.n + columns)[None, :]
        terms = -weight * laws.sigmoid(eta), none, none, -weight * laws.softplus(eta)
    else:
        y = tl.load(cells.y + dataset * sizes.m * sizes.n + places, mask=inside, other=0)
        first = _given(cells.given[0], chain % sizes.chains, dataset, rows, columns, inside)
        second = _given(cells.given[1], chain % sizes.chains, dataset, rows, columns, inside)
        if cells.row_factors is not None:
            first *= tl.load(cells.row_factors + chain * sizes.m + rows)[:, None]
        score, density = laws.of_values(eta, y, first, second, KERNEL)
        terms = score, none, none, density
    return terms


@triton.jit
def _weighted(values, weight):
    return tl.where(weight != 0, values * weight, 0)


@triton.jit
def _in_all(values):
    """By row, and then in float64: a whole block in float32 would lose the energy's last digits."""
    return tl.sum(tl.sum(values, 1).to(tl.float64))


@triton.jit
def _times_partners(scores, partners, nodes, has_node, WIDTH: tl.constexpr):
    rows = laws.rows_of(partners, nodes, has_node, WIDTH)
    return tl.dot(scores, rows, input_precision="ieee", out_dtype=rows.dtype)


@triton.jit
def _keep(totals, first, targets, has_node, products, margins, ADD: tl.constexpr):
    width: tl.constexpr = products.shape[1]
    rows = first + targets
    if ADD:
        margins += tl.load(totals.margins + rows, mask=has_node)
    tl.store(totals.margins + rows, margins, mask=has_node)
    if totals.products is not None:
        if ADD:
            products += laws.rows_of(totals.products, rows, has_node, width)
        places = rows[:, None] * width + tl.arange(0, width)[None, :]
        tl.store(totals.products + places, products, mask=has_node[:, None])


@triton.jit
def sum_tiles(
    draw, second_draw, partners, cells, covariates, hands, meetings, totals, sums, sizes,
    KERNEL: tl.constexpr, HAND: tl.constexpr, HALVES: tl.constexpr, DEALT: tl.constexpr,
    DENSITIES: tl.constexpr, VALUE: tl.constexpr, WIDTH: tl.constexpr,
    PARTNER_WIDTH: tl.constexpr, SUMS: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    """Tiles that were `DEALT` write to the spare rows, one for each copy of a node."""
    program = tl.program_id(0).to(tl.int64)
    own = hands[HAND]
    other = hands[1 - HAND]
    blocks = tl.cdiv(own.size, BLOCK)
    first = program % blocks * BLOCK
    part = program // blocks % meetings.parts
    chain = program // blocks // meetings.parts
    dataset = chain // sizes.chains
    nodes, shares = _block_of(own, part, first, BLOCK)

    products = tl.zeros((BLOCK, PARTNER_WIDTH), shares.dtype)
    mirror_products = tl.zeros_like(products)
    margins = tl.zeros((BLOCK,), tl.float64)
    mirror_margins = tl.zeros_like(margins)
    scalars = tl.zeros((SUMS,), tl.float64)
    which = tl.arange(0, SUMS)
    other_blocks = tl.cdiv(other.size, BLOCK)
    step = tl.load(meetings.starts + part) * other_blocks
    end = tl.load(meetings.starts + part + 1) * other_blocks
    while step < end:
        tile = step // other_blocks
        other_part = tl.load(meetings.others + tile)
        others, other_shares = _block_of(other, other_part, step % other_blocks * BLOCK, BLOCK)
        if HAND == 0:
            rows, columns, row_shares, column_shares = nodes, others, shares, other_shares
        else:
            rows, columns, row_shares, column_shares = others, nodes, other_shares, shares
        weight = tl.load(meetings.weights + tile) * row_shares[:, None] * column_shares[None, :]
        places = rows[:, None] * sizes.n + columns[None, :]
        inside = weight != 0
        block = chain, dataset, rows, columns, row_shares != 0, column_shares != 0, places, inside

        terms = _terms(draw, cells, covariates, sizes, block, KERNEL, HALVES, WIDTH)
        score = terms[3] if DENSITIES else terms[0]
        mirror_score = terms[1]
        if second_draw is not None:
            again = _terms(second_draw, cells, covariates, sizes, block, KERNEL, HALVES, WIDTH)
            score *= again[0]
            mirror_score *= again[1]
        score = _weighted(score, weight)
        mirror_score = _weighted(mirror_score, weight)

        if HAND == 0:
            if VALUE:
                scalars += tl.where(which == 0, _in_all(_weighted(terms[3], weight)), 0)
            if HALVES == 2:
                scalars += tl.where(which == 1, _in_all(_weighted(terms[2], weight)), 0)
            k = 0
            while k < sizes.covariates:
                for half in tl.static_range(HALVES):
                    x = _covariate(covariates, sizes, dataset, half, k, places, inside)
                    if second_draw is not None:
                        x *= x
                    found = _in_all(x * (mirror_score if half else score))
                    scalars += tl.where(which == 2 + k, found, 0)
                k += 1
        else:
            score = tl.trans(score)
            mirror_score = tl.trans(mirror_score)

        margins += tl.sum(score, 1).to(tl.float64)
        mirror_margins += tl.sum(mirror_score, 1).to(tl.float64)
        if totals.products is not None:
            others += chain * (sizes.m if HAND else sizes.n)
            met = other_shares != 0
            products += _times_partners(score, partners[1 - HAND], others, met, PARTNER_WIDTH)
            if HALVES == 2:
                of_mirrors = partners[HAND]
                mirror_products += _times_partners(
                    mirror_score, of_mirrors, others, met, PARTNER_WIDTH
                )
        step += 1

    has_node = shares != 0
    if DEALT:
        copies = first + tl.arange(0, BLOCK)
        has_node = copies < own.size
        nodes = (sizes.n if HAND else sizes.m) + part * own.size + copies
    _keep(totals, chain * totals.length, nodes, has_node, products, margins, not DEALT)
    if HALVES == 2:
        start = (sizes.batch + chain) * totals.length
        _keep(totals, start, nodes, has_node, mirror_products, mirror_margins, not DEALT)
    if HAND == 0:
        count = 2 + sizes.covariates
        tl.store(sums + program * count + which, scalars, mask=which < count)
