"""The sum over listed cells. A program has one node, and alone writes its totals.

The programs of the rows find G and keep it. Those of the columns then read it.
"""

import triton
import triton.language as tl

from torchbsvd.engines.factor.kernels.cuda import laws


@triton.jit
def _covariate(cells, sizes, half, k, at, inside):
    line = (half * sizes.covariates + k) * sizes.cells
    return tl.load(cells.covariates + line + at, mask=inside, other=0)


@triton.jit
def _eta(draw, cells, sizes, block, HALF: tl.constexpr, WIDTH: tl.constexpr):
    chain, row, columns, at, inside = block
    left = draw.sides[HALF]
    right = draw.sides[1 - HALF]
    row += chain * sizes.m
    columns += chain * sizes.n
    one = tl.load(left.factors + row * WIDTH + tl.arange(0, WIDTH))
    eta = tl.sum(laws.rows_of(right.factors, columns, inside, WIDTH) * one[None, :], 1)
    eta += tl.load(left.effects + row) + tl.load(right.effects + columns)
    k = 0
    while k < sizes.covariates:
        coefficient = tl.load(draw.coefficients + chain * sizes.covariates + k)
        eta += coefficient * _covariate(cells, sizes, HALF, k, at, inside)
        k += 1
    return eta


@triton.jit
def _terms(
    draw, cells, sizes, block,
    KERNEL: tl.constexpr, HALVES: tl.constexpr, RECORD: tl.constexpr, WIDTH: tl.constexpr,
):  # fmt: skip
    """Of the cells as they are, and of the zeros that the tiles took them for; then a weight.

    Each has the scores in eta, in the mirror's eta and in rho, and the log density.
    """
    chain, row, _, at, inside = block
    eta = _eta(draw, cells, sizes, block, 0, WIDTH)
    none = tl.zeros_like(eta)
    y = tl.load(cells.y + at, mask=inside, other=0)
    entries = tl.load(cells.entries + at, mask=inside, other=0).to(tl.int64)
    record = cells.records + chain % sizes.chains * sizes.records_a_chain + entries * RECORD
    first = tl.load(record)
    second = tl.load(record + (1 if RECORD > 1 else 0))
    if HALVES == 2:
        # A loop is half of a pair of two equal cells, which rho does not couple.
        mirror_eta = _eta(draw, cells, sizes, block, 1, WIDTH)
        rho = tl.load(draw.rho + chain)
        pair = laws.of_pairs(eta, mirror_eta, rho * second, y, first)
        own = pair[0], pair[1], pair[2] * second, pair[3]
        zero = laws.pair(eta, mirror_eta, rho, none, none, tl.load(record + 2), tl.load(record + 3))
        weight = (1 + second) / 2
    else:
        if cells.row_factors is not None:
            first *= tl.load(cells.row_factors + chain * sizes.m + row)
        score, density = laws.of_values(eta, y, first, second, KERNEL)
        own = score, none, none, density
        zero = none, none, none, none
        if RECORD == 4:
            minus = -tl.load(record + 2)
            shifted = eta + tl.load(record + 3)
            zero = minus * laws.sigmoid(shifted), none, none, minus * laws.softplus(shifted)
        weight = none + 1
    return own, zero, weight


@triton.jit
def _net(own, zero, weight, times, inside):
    return tl.where(inside, own * weight - zero * times, 0)


@triton.jit
def _keep(totals, node, products, margins):
    tl.store(totals.margins + node, tl.sum(margins.to(tl.float64)))
    if totals.products is not None:
        width: tl.constexpr = products.shape[1]
        tl.store(totals.products + node * width + tl.arange(0, width), tl.sum(products, 0))


@triton.jit
def by_row(
    draw, second_draw, partners, cells, starts, scores, totals, sums, sizes,
    KERNEL: tl.constexpr, HALVES: tl.constexpr, RECORD: tl.constexpr, DENSITIES: tl.constexpr,
    VALUE: tl.constexpr, WIDTH: tl.constexpr, PARTNER_WIDTH: tl.constexpr, SUMS: tl.constexpr,
    BLOCK: tl.constexpr,
):  # fmt: skip
    program = tl.program_id(0).to(tl.int64)
    row = program % sizes.m
    chain = program // sizes.m
    start = tl.load(starts + chain // sizes.chains * sizes.m + row)
    end = tl.load(starts + chain // sizes.chains * sizes.m + row + 1)
    products = tl.zeros((BLOCK, PARTNER_WIDTH), scores.dtype.element_ty)
    mirror_products = tl.zeros_like(products)
    margins = tl.zeros((BLOCK,), tl.float64)
    mirror_margins = tl.zeros_like(margins)
    scalars = tl.zeros((SUMS,), tl.float64)
    which = tl.arange(0, SUMS)
    while start < end:
        at = start + tl.arange(0, BLOCK)
        inside = at < end
        columns = tl.load(cells.columns + at, mask=inside, other=0).to(tl.int64)
        times = tl.load(cells.times + at, mask=inside, other=0)
        block = chain, row, columns, at, inside
        own, zero, weight = _terms(draw, cells, sizes, block, KERNEL, HALVES, RECORD, WIDTH)
        if second_draw is not None:
            again = _terms(second_draw, cells, sizes, block, KERNEL, HALVES, RECORD, WIDTH)
        if VALUE:
            found = tl.sum(_net(own[3], zero[3], weight, times, inside).to(tl.float64))
            scalars += tl.where(which == 0, found, 0)
        if HALVES == 2:
            found = tl.sum(_net(own[2], zero[2], weight, times, inside).to(tl.float64))
            scalars += tl.where(which == 1, found, 0)

        for half in tl.static_range(HALVES):
            own_score = own[3] if DENSITIES else own[half]
            zero_score = zero[3] if DENSITIES else zero[half]
            if second_draw is not None:
                own_score *= again[0][half]
                zero_score *= again[1][half]
            score = _net(own_score, zero_score, weight, times, inside)
            line = (half * sizes.chains + chain % sizes.chains) * sizes.cells
            tl.store(scores + line + at, score, mask=inside)
            k = 0
            while k < sizes.covariates:
                x = _covariate(cells, sizes, half, k, at, inside)
                if second_draw is not None:
                    x *= x
                scalars += tl.where(which == 2 + k, tl.sum((score * x).to(tl.float64)), 0)
                k += 1
            product = tl.zeros_like(products)
            if totals.products is not None:
                others = chain * sizes.n + columns
                product = laws.rows_of(partners[1 - half], others, inside, PARTNER_WIDTH)
            if half:
                mirror_margins += score.to(tl.float64)
                mirror_products += product * score[:, None]
            else:
                margins += score.to(tl.float64)
                products += product * score[:, None]
        start += BLOCK

    _keep(totals, chain * totals.length + row, products, margins)
    if HALVES == 2:
        _keep(totals, (sizes.batch + chain) * totals.length + row, mirror_products, mirror_margins)
    count = 2 + sizes.covariates
    tl.store(sums + program * count + which, scalars, mask=which < count)


@triton.jit
def by_column(
    partners, rows, order, starts, scores, totals, sizes,
    HALVES: tl.constexpr, PARTNER_WIDTH: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    program = tl.program_id(0).to(tl.int64)
    column = program % sizes.n
    chain = program // sizes.n
    bounds = starts + chain // sizes.chains * sizes.n + column
    for half in tl.static_range(HALVES):
        products = tl.zeros((BLOCK, PARTNER_WIDTH), scores.dtype.element_ty)
        margins = tl.zeros((BLOCK,), tl.float64)
        line = (half * sizes.chains + chain % sizes.chains) * sizes.cells
        start = tl.load(bounds)
        end = tl.load(bounds + 1)
        while start < end:
            inside = start + tl.arange(0, BLOCK) < end
            at = tl.load(order + start + tl.arange(0, BLOCK), mask=inside, other=0)
            score = tl.load(scores + line + at, mask=inside, other=0)
            margins += score.to(tl.float64)
            if totals.products is not None:
                others = chain * sizes.m + tl.load(rows + at, mask=inside, other=0)
                products += (
                    laws.rows_of(partners[half], others, inside, PARTNER_WIDTH) * score[:, None]
                )
            start += BLOCK
        _keep(totals, (half * sizes.batch + chain) * totals.length + column, products, margins)
