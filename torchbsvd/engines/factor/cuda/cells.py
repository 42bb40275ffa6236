"""The sum over listed cells. A program has one node, and alone writes its totals.

The programs of the rows find G and keep it. Those of the columns then read it.
"""

import triton
import triton.language as tl

from torchbsvd.engines.factor.cuda import formulas


@triton.jit
def _covariate(listed, count, sizes, half, k, at):
    return tl.load(listed.covariates + (half * sizes.covariates + k) * count + at)


@triton.jit
def _etas(draw, listed, count, sizes, block, HALF: tl.constexpr, WIDTH: tl.constexpr):
    """Without the covariates, and with them."""
    matrix, row, columns, at, inside = block
    batch, place = formulas.locate(sizes, matrix)
    row += HALF * sizes.first_column
    columns += (1 - HALF) * sizes.first_column
    one = tl.load(draw.nodes + (batch * sizes.nodes + row) * WIDTH + tl.arange(0, WIDTH))
    one *= tl.load(draw.weights + place * WIDTH + tl.arange(0, WIDTH))
    others = formulas.rows_of(draw.nodes, batch * sizes.nodes + columns, inside, WIDTH)
    offsets = draw.offsets + place * sizes.nodes
    plain = tl.sum(others * one[None, :], 1) + tl.load(offsets + row) + tl.load(offsets + columns)
    eta = plain
    k = 0
    while k < sizes.covariates:
        slope = tl.load(draw.slopes + batch * sizes.covariates + k)
        eta += slope * _covariate(listed, count, sizes, HALF, k, at)
        k += 1
    return plain, eta


@triton.jit
def _terms(
    draw, given, listed, count, times, sizes, block, SCORE: tl.constexpr, KERNEL: tl.constexpr,
    ZERO_SCORE: tl.constexpr, ZERO_KERNEL: tl.constexpr, HALVES: tl.constexpr, WIDTH: tl.constexpr,
):  # fmt: skip
    """Of the cells as they are, and of the zeros that the tiles took them for."""
    matrix, row, columns, at, _ = block
    plain, eta = _etas(draw, listed, count, sizes, block, 0, WIDTH)
    mirror_plain, mirror_eta = plain, eta
    if HALVES == 2:
        mirror_plain, mirror_eta = _etas(draw, listed, count, sizes, block, 1, WIDTH)
    mirrors = at + (HALVES - 1) * count
    rho = tl.load(draw.rho + formulas.locate(sizes, matrix)[1])
    first, second = formulas.records(given, sizes, matrix, tl.load(listed.entry + at), row)
    y = tl.load(listed.y + at)
    mirror_y = tl.load(listed.y + mirrors)
    own = formulas.of_values(
        eta, mirror_eta, y, mirror_y, rho, first, second, SCORE, KERNEL, HALVES
    )
    zero = own
    if times is not None:
        seen = tl.full(eta.shape, 1, eta.dtype)
        mirror_seen = seen
        if listed.counted is not None:
            seen = tl.load(listed.counted + at).to(eta.dtype)
            mirror_seen = tl.load(listed.counted + mirrors).to(eta.dtype)
        zero = formulas.of_zeros(
            plain, mirror_plain, seen, mirror_seen, rho, given, sizes, matrix, row, columns,
            ZERO_SCORE, ZERO_KERNEL, HALVES,
        )  # fmt: skip
    return own, zero


@triton.jit
def _net(own, zero, times, at, inside):
    if times is not None:
        own -= zero * tl.load(times + at)
    return tl.where(inside, own, 0)


@triton.jit
def _keep(out, node, products, margins, DENSITIES: tl.constexpr):
    if DENSITIES:
        tl.store(out + node, tl.sum(margins))
    else:
        width: tl.constexpr = products.shape[1]
        tl.store(out + node * width + tl.arange(0, width), tl.sum(products, 0))


@triton.jit
def by_row(
    draw, second_draw, partners, given, listed, count, times, starts, g, out, sums, sizes,
    SCORE: tl.constexpr, KERNEL: tl.constexpr, ZERO_SCORE: tl.constexpr, ZERO_KERNEL: tl.constexpr,
    HALVES: tl.constexpr, DENSITIES: tl.constexpr, VALUE: tl.constexpr, WIDTH: tl.constexpr,
    SUMS: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    program = tl.program_id(0).to(tl.int64)
    row = program % sizes.m
    matrix = program // sizes.m
    first_node = formulas.locate(sizes, matrix)[0] * sizes.nodes
    start = tl.load(starts + matrix % sizes.datasets * sizes.m + row)
    end = tl.load(starts + matrix % sizes.datasets * sizes.m + row + 1)
    products = tl.zeros((BLOCK, WIDTH), g.dtype.element_ty)
    mirror_products = tl.zeros_like(products)
    margins = tl.zeros((BLOCK,), tl.float64)
    scalars = tl.zeros((SUMS,), tl.float64)
    which = tl.arange(0, SUMS)
    while start < end:
        inside = start + tl.arange(0, BLOCK) < end
        # Behind the row's end its first cell stands in, so that every load is safe.
        at = tl.where(inside, start + tl.arange(0, BLOCK), start)
        columns = tl.load(listed.column + at).to(tl.int64)
        block = matrix, row, columns, at, inside
        own, zero = _terms(
            draw, given, listed, count, times, sizes, block,
            SCORE, KERNEL, ZERO_SCORE, ZERO_KERNEL, HALVES, WIDTH,
        )  # fmt: skip
        if second_draw is not None:
            again = _terms(
                second_draw, given, listed, count, times, sizes, block,
                SCORE, KERNEL, ZERO_SCORE, ZERO_KERNEL, HALVES, WIDTH,
            )  # fmt: skip
        if VALUE:
            found = tl.sum(_net(own[3], zero[3], times, at, inside).to(tl.float64))
            scalars += tl.where(which == 0, found, 0)
        if HALVES == 2:
            found = tl.sum(_net(own[2], zero[2], times, at, inside).to(tl.float64))
            scalars += tl.where(which == 1, found, 0)
        for half in tl.static_range(HALVES):
            own_g = own[3] if DENSITIES else own[half]
            zero_g = zero[3] if DENSITIES else zero[half]
            if second_draw is not None:
                own_g *= again[0][half]
                zero_g *= again[1][half]
            k = 0
            while k < sizes.covariates:
                x = _covariate(listed, count, sizes, half, k, at)
                if second_draw is not None:
                    x *= x
                found = tl.sum(tl.where(inside, own_g * x, 0).to(tl.float64))
                scalars += tl.where(which == 2 + k, found, 0)
                k += 1
            net = _net(own_g, zero_g, times, at, inside)
            tl.store(
                g + (half * sizes.chains + matrix // sizes.datasets) * count + at, net, mask=inside
            )
            others = first_node + (1 - half) * sizes.first_column + columns
            product = formulas.rows_of(partners, others, inside, WIDTH) * net[:, None]
            if half:
                mirror_products += product
            else:
                margins += net.to(tl.float64)
                products += product
        start += BLOCK
    _keep(out, program, products, margins, DENSITIES)
    if HALVES == 2:
        _keep(out, tl.num_programs(0) + program, mirror_products, margins, DENSITIES)
    tl.store(
        sums + program * (2 + sizes.covariates) + which, scalars, mask=which < 2 + sizes.covariates
    )


@triton.jit
def by_column(
    partners, listed, count, order, starts, g, out, sizes,
    HALVES: tl.constexpr, DENSITIES: tl.constexpr, WIDTH: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    program = tl.program_id(0).to(tl.int64)
    matrix = program // sizes.n
    first_node = formulas.locate(sizes, matrix)[0] * sizes.nodes
    bounds = starts + matrix % sizes.datasets * sizes.n + program % sizes.n
    for half in tl.static_range(HALVES):
        products = tl.zeros((BLOCK, WIDTH), g.dtype.element_ty)
        margins = tl.zeros((BLOCK,), tl.float64)
        line = (half * sizes.chains + matrix // sizes.datasets) * count
        start = tl.load(bounds)
        end = tl.load(bounds + 1)
        while start < end:
            inside = start + tl.arange(0, BLOCK) < end
            at = tl.load(order + start + tl.arange(0, BLOCK), mask=inside, other=0)
            net = tl.load(g + line + at, mask=inside, other=0)
            margins += net.to(tl.float64)
            others = first_node + half * sizes.first_column + tl.load(listed.row + at)
            products += formulas.rows_of(partners, others, inside, WIDTH) * net[:, None]
            start += BLOCK
        _keep(out, half * tl.num_programs(0) + program, products, margins, DENSITIES)
