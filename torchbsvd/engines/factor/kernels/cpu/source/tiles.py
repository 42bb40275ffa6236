"""The sum over tiles. A strip of rows gets its etas, turns them into G, and multiplies back."""

from typing import Any

from torchbsvd.engines.factor.kernels.cpu.sizes import STRIDE, STRIP
from torchbsvd.engines.factor.kernels.cpu.source import panels, tile_cells
from torchbsvd.engines.factor.kernels.cpu.source.product import multiply
from torchbsvd.engines.factor.kernels.cpu.source.tracing import Given, Pointer, Vector, inlined
from torchbsvd.engines.factor.kernels.cpu.source.vectors import (
    add_to,
    lanes_of,
    load,
    load_some,
    splat,
    store,
    total,
    totals,
)
from torchbsvd.engines.factor.kernels.interface import COVARIATES, RHO, VALUE

_HALF = STRIP * STRIDE  # from a cell of a strip to its mirror


@inlined
def _covariate(given: Given, half: int, k: int, place: int, rest: int) -> Vector:
    matrix = half * given.datasets * given.covariate_count + k
    return load_some(given.covariates + (matrix * given.shape[0] * given.shape[1] + place), rest)


@inlined
def _first_covariate(given: Given, chain: int, node: int, first_column: int) -> Any:
    matrix = chain // given.chains * given.covariate_count
    return (matrix * given.shape[0] + node) * given.shape[1] + first_column


def _cell_step(kind: tile_cells.Kind, plain: bool) -> Any:
    """Turn a strip of etas into G, and add up its margins.

    The `plain` step is for a gradient without a value or covariates, and has no branch for them.
    """
    halves, _, of_row, of_vector = kind

    def step(given: Given, scratch: Pointer, sums: Pointer, tile: Any, top: int, draw: int) -> None:
        chain, parts, height, width, ahead, tile_weight = tile
        lanes = lanes_of(scratch)
        rows, columns = given.hands
        strip = scratch + given.room.strip
        earlier = scratch + given.room.earlier
        row_sums = scratch + given.room.row_sums
        first_column = columns.nodes[parts[1] * columns.by_part]
        coefficients = given.draws[draw].coefficients + chain * given.covariate_count
        covariate_count = 0 if plain else given.covariate_count
        rho = splat(scratch, given.draws[draw].rho[chain])
        in_rho = splat(scratch)
        for row in range(top, min(top + STRIP, height)):
            if ahead[0] >= 0:
                for half in range(halves):
                    panels.fetch_ahead(given, chain, half, 0, ahead[0], row)
                    panels.fetch_ahead(given, chain, half, 1, ahead[1], row)
            node = rows.nodes[parts[0] * rows.by_part + row * rows.by_place]
            located = of_row(given, chain, node, first_column)
            covariates = _first_covariate(given, chain, node, first_column)
            share = panels.shares(given, scratch, 0)[row] * tile_weight
            effect = panels.effects(given, scratch, draw, 0, 0)[row]
            mirror_effect = panels.effects(given, scratch, draw, halves - 1, 0)[row]
            row_sum = mirror_sum = value = splat(scratch)
            for column in range(0, width, lanes):
                place = (row - top) * STRIDE + column
                rest = width - column
                eta = mirror_eta = load(strip + place) + effect
                eta += load(panels.effects(given, scratch, draw, 0, 1) + column)
                if halves == 2:
                    mirror_eta = load(strip + (_HALF + place)) + mirror_effect
                    mirror_eta += load(panels.effects(given, scratch, draw, 1, 1) + column)
                for k in range(covariate_count):
                    at = covariates + column
                    eta += coefficients[k] * _covariate(given, 0, k, at, rest)
                    mirror_eta += coefficients[k] * _covariate(given, halves - 1, k, at, rest)

                score, mirror_score, rho_score, density = of_vector(
                    given, scratch, located, column, rest, (eta, mirror_eta), rho
                )
                weight = load(panels.shares(given, scratch, 1) + column) * share
                if not plain and given.draw_count == 2:
                    if draw == 0:
                        store(earlier + place, score)
                        store(earlier + (_HALF + place), mirror_score)
                        continue
                    score *= load(earlier + place)
                    mirror_score *= load(earlier + (_HALF + place))
                elif not plain and (given.with_value or given.densities):
                    value += density * weight
                    score = density if given.densities else score

                score *= weight
                store(strip + place, score)
                row_sum += score
                add_to(panels.margins(given, scratch, 0, 1) + column, score)
                if halves == 2:
                    mirror_score *= weight
                    store(strip + (_HALF + place), mirror_score)
                    mirror_sum += mirror_score
                    add_to(panels.margins(given, scratch, 1, 1) + column, mirror_score)
                    in_rho += rho_score * weight
                for k in range(covariate_count):
                    for half in range(halves):
                        x = _covariate(given, half, k, covariates + column, rest)
                        product = (mirror_score if half else score) * x
                        product = product * x if given.draw_count == 2 else product
                        add_to(scratch + (given.room.by_covariate + k * lanes), product)
            store(row_sums + (row - top) * lanes, row_sum)
            if halves == 2:
                store(row_sums + (STRIP + row - top) * lanes, mirror_sum)
            if not plain:
                sums[VALUE] += total(value)
        sums[RHO] += total(in_rho)

    return inlined(step)


def _kernel(kind: tile_cells.Kind) -> Any:
    halves = kind.halves
    of_tile = kind.of_tile
    plain_step = _cell_step(kind, plain=True)
    full_step = _cell_step(kind, plain=False)

    @inlined
    def sum_strip(given: Given, scratch: Pointer, sums: Pointer, tile: Any, top: int) -> None:
        height, width = min(STRIP, tile[2] - top), tile[3]
        lanes = lanes_of(scratch)
        strip = scratch + given.room.strip
        by_covariate = scratch + given.room.by_covariate
        for k in range(given.covariate_count):
            store(by_covariate + k * lanes, splat(scratch))
        for draw in range(given.draw_count):
            for half in range(halves):
                rows = panels.panel(given, scratch, draw, half, 0) + top * given.width
                columns = panels.transposed(given, scratch, draw, half)
                etas = strip + half * _HALF, STRIDE
                shape = height, given.slots, width
                multiply(etas, (rows, given.width, 1), (columns, STRIDE), shape, False)
            if given.plain:
                plain_step(given, scratch, sums, tile, top, draw)
            else:
                full_step(given, scratch, sums, tile, top, draw)
        for k in range(given.covariate_count):
            sums[COVARIATES + k] += total(load(by_covariate + k * lanes))

        source = panels.PARTNERS if given.source_count > given.draw_count else 0
        slots = given.partner_width
        for half in range(halves):
            for row in range(0, height, lanes):
                row_sums = scratch + (given.room.row_sums + (half * STRIP + row) * lanes)
                store(panels.margins(given, scratch, half, 0) + (top + row), totals(row_sums))
            scores = strip + half * _HALF
            rows = panels.panel(given, scratch, source, half, 0) + top * slots, slots
            columns = panels.panel(given, scratch, source, half, 1), slots
            by_row = panels.products(given, scratch, half, 0) + top * slots, slots
            by_column = panels.products(given, scratch, half, 1), slots
            multiply(by_row, (scores, STRIDE, 1), columns, (height, width, slots), False)
            multiply(by_column, (scores, 1, STRIDE), rows, (width, height, slots), top > 0)

    def sum_tiles(given: Given, task: int, scratch: Pointer) -> None:
        chain, run = divmod(task, given.each)
        sums = given.sums + task * (COVARIATES + given.covariate_count)
        for k in range(COVARIATES + given.covariate_count):
            sums[k] = 0
        end = given.starts[run + 1]
        horizon = given.starts[given.each] if given.in_sequence else end
        for number in range(given.starts[run], end):
            parts = given.parts + 2 * number
            ahead = (parts[2] + 0, parts[3] + 0) if number + 1 < horizon else (-1, -1)
            height = panels.take_shares(given, scratch, 0, parts[0])
            width = panels.take_shares(given, scratch, 1, parts[1])
            if not height or not width:
                continue
            of_tile(given, scratch, chain, parts[1], width, panels.shares(given, scratch, 1))
            for k in range(2 * halves):
                hand = k & 1
                panels.gather(
                    given, scratch, chain, k >> 1, hand, parts[hand], width if hand else height
                )
            tile = chain, parts, height, width, ahead, given.weights[number]
            for top in range(0, height, STRIP):
                sum_strip(given, scratch, sums, tile, top)
            for k in range(2 * halves):
                hand = k & 1
                panels.scatter(
                    given, scratch, chain, k >> 1, hand, parts[hand], width if hand else height
                )

    return inlined(sum_tiles)


zeros = _kernel(tile_cells.ZEROS)
zero_pairs = _kernel(tile_cells.ZERO_PAIRS)
values = _kernel(tile_cells.VALUES)
pairs = _kernel(tile_cells.PAIRS)
