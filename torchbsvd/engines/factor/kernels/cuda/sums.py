"""Launch the sums over cells."""

import math
from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any, NamedTuple

import torch
import triton
from torch import Tensor
from torch.nn.functional import pad

from torchbsvd.engines.factor.kernels.cuda import cells as cell_kernels
from torchbsvd.engines.factor.kernels.cuda import laws, tiles
from torchbsvd.engines.factor.kernels.interface import (
    COVARIATES,
    Dense,
    Hand,
    Listed,
    Request,
    Totals,
    Zeros,
)

_BLOCK = 32
LEAST_WIDTH = 16  # of a matrix product


class Meetings(NamedTuple):
    """For each part of one hand, the parts of the other with which it makes a tile."""

    starts: Tensor  # [parts + 1]
    others: Tensor
    weights: Tensor
    parts: int


class CellPlan(NamedTuple):
    row_starts: Tensor  # [D * m + 1]: each row's first cell
    column_starts: Tensor  # likewise, in the `order`
    order: Tensor  # of the cells, by column
    datasets: int


class _Sizes(NamedTuple):
    m: int
    n: int
    batch: int
    datasets: int
    chains: int
    covariates: int
    cells: int  # of one half
    records_a_chain: int = 0


class _Hand(NamedTuple):
    nodes: Tensor
    share: Tensor
    size: int


class _Totals(NamedTuple):
    products: Tensor | None
    margins: Tensor
    length: int


class _Strided(NamedTuple):
    data: Tensor
    strides: tuple[int, ...]


class _Pattern(NamedTuple):
    weights: Tensor | None
    seen: Tensor | None
    period: int = 1
    words: int = 0


def launch(kernel: Any, programs: int, device: torch.device, **arguments: Any) -> None:
    if programs:
        with torch.cuda.device(device) if device.type == "cuda" else nullcontext():
            kernel[(programs,)](**arguments)


def _starts(keys: Tensor, count: int) -> Tensor:
    return pad(keys.bincount(minlength=count).cumsum(0), (1, 0))


def plan_tiles(parts: Tensor, weights: Tensor, dealt: int | None) -> list[Meetings]:
    plan = []
    for hand in (0, 1):
        own, order = parts[:, hand].sort(stable=True)
        starts = _starts(own, dealt or 0)
        plan.append(Meetings(starts, parts[order, 1 - hand], weights[order], len(starts) - 1))
    return plan


def plan_cells(cells: Tensor, shape: Sequence[int]) -> CellPlan:
    datasets, m, n = shape
    rows = cells[:, 0] * m + cells[:, 1]
    columns = cells[:, 0] * n + cells[:, 2]
    order = columns.argsort(stable=True)
    return CellPlan(_starts(rows, datasets * m), _starts(columns, datasets * n), order, datasets)


def _sizes(request: Request, datasets: int, cells: int) -> _Sizes:
    draw = request.draws[0]
    batch, covariates = draw.coefficients.shape
    m, n = (side.effects.shape[1] for side in draw.sides)
    return _Sizes(m, n, batch, datasets, batch // datasets, covariates, cells)


def _totals(totals: Totals) -> _Totals:
    products = totals.products if totals.products.shape[3] else None
    return _Totals(products, totals.margins, totals.margins.shape[2])


def _of_request(request: Request) -> dict[str, Any]:
    draw = request.draws[0]
    return {
        "draw": draw,
        "second_draw": request.draws[1] if len(request.draws) > 1 else None,
        "DENSITIES": request.densities,
        "VALUE": request.with_value,
        "WIDTH": draw.sides[0].factors.shape[2],
        "SUMS": triton.next_power_of_2(COVARIATES + draw.coefficients.shape[1]),
    }


def _of_partners(request: Request, halves: int) -> dict[str, Any]:
    width = max(LEAST_WIDTH, request.partners[0].shape[2])
    return {"partners": request.partners, "PARTNER_WIDTH": width, "HALVES": halves, "BLOCK": _BLOCK}


def _tile_cells(cells: Zeros | Dense) -> dict[str, Any]:
    if isinstance(cells, Zeros):
        shape = () if cells.seen is None else cells.seen.shape[1:]
        return {"cells": _Pattern(*cells, *shape), "KERNEL": None}
    given: Any = tuple(_Strided(x, x.stride()) for x in cells.given)
    plain = Dense._make((None, cells.y, given, cells.row_factors))
    return {"cells": plain, "KERNEL": laws.compiled(cells.kernel)}


def sum_tiles(
    request: Request,
    cells: Zeros | Dense,
    covariates: Tensor,
    hands: Sequence[Hand],
    plan: Sequence[Meetings],
    totals: Sequence[Totals],
) -> Tensor:
    halves, datasets, _, m, n = covariates.shape
    sizes = _sizes(request, datasets, datasets * m * n)
    dealt = totals[0].margins.shape[2] > m
    both = tuple(_Hand(x.nodes.contiguous(), x.share.contiguous(), x.nodes.shape[1]) for x in hands)
    programs = [x.parts * math.ceil(y.size / _BLOCK) for x, y in zip(plan, both, strict=True)]
    sums = totals[0].margins.new_empty(sizes.batch, programs[0], COVARIATES + sizes.covariates)
    for hand, count in enumerate((m, n)):
        launch(
            tiles.sum_tiles,
            sizes.batch * programs[hand],
            sums.device,
            **_of_request(request),
            **_of_partners(request, halves),
            **_tile_cells(cells),
            covariates=covariates,
            hands=both,
            meetings=plan[hand],
            totals=_totals(totals[hand]),
            sums=sums,
            sizes=sizes,
            HAND=hand,
            DEALT=dealt,
        )
        if dealt:
            for values in totals[hand]:
                by_node, by_copy = values.movedim(2, 0).tensor_split([count])
                # On a GPU this sorts the copies by node, and does not add atomically.
                by_node.index_put_((both[hand].nodes.flatten(),), by_copy.clone(), accumulate=True)
    return sums


def sum_cells(request: Request, cells: Listed, plan: CellPlan, totals: Sequence[Totals]) -> Tensor:
    halves = len(cells.covariates)
    records_a_chain = math.prod(cells.records.shape[1:]) if len(cells.records) > 1 else 0
    sizes = _sizes(request, plan.datasets, len(cells.y))._replace(records_a_chain=records_a_chain)
    scores = cells.y.new_empty(halves, sizes.chains, sizes.cells)
    sums = totals[0].margins.new_empty(sizes.batch, sizes.m, COVARIATES + sizes.covariates)
    shared = _of_partners(request, halves) | {"scores": scores, "sizes": sizes}
    launch(
        cell_kernels.by_row,
        sizes.batch * sizes.m,
        sums.device,
        **_of_request(request),
        **shared,
        cells=Listed._make((None, *cells[1:])),
        starts=plan.row_starts,
        totals=_totals(totals[0]),
        sums=sums,
        KERNEL=laws.compiled(cells.kernel),
        RECORD=cells.records.shape[2],
    )
    launch(
        cell_kernels.by_column,
        sizes.batch * sizes.n,
        sums.device,
        **shared,
        rows=cells.rows,
        order=plan.order,
        starts=plan.column_starts,
        totals=_totals(totals[1]),
    )
    return sums
