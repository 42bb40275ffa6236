"""Launch the sums over cells."""

import collections
import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbsvd.engines.factor.kernels.cpu.dealing import Routes, tiles_a_run
from torchbsvd.engines.factor.kernels.cpu.header import Constant
from torchbsvd.engines.factor.kernels.cpu.launch import (
    Strided,
    Tasks,
    by_rows,
    launch,
    predecessors,
    strided,
)
from torchbsvd.engines.factor.kernels.cpu.processor import host
from torchbsvd.engines.factor.kernels.cpu.sizes import AHEAD, BLOCK, SIDE, STRIDE, STRIP
from torchbsvd.engines.factor.kernels.interface import (
    COVARIATES,
    Dense,
    Hand,
    Listed,
    Request,
    Totals,
    Zeros,
)

_MOST_RUNS, _LEAST_CELLS_A_RUN = 64, 2048
_MOST_PARTS_A_BLOCK = 4


class TilePlan(NamedTuple):
    """The runs of tiles that are the tasks of one chain."""

    starts: Tensor  # [runs + 1]
    after: Tensor | None
    parts: Tensor  # [tiles, 2]
    weights: Tensor  # [tiles]


class Runs(NamedTuple):
    """The runs of the nodes of one side that are the tasks of one chain."""

    starts: Tensor  # [D * nodes + 1]: each node's first cell
    bounds: Tensor  # [D, runs + 1]: each run's first node
    each: int


class CellPlan(NamedTuple):
    rows: Runs
    columns: Runs
    order: Tensor  # of the cells, by column; this and the next are padded for prefetching
    rows_in_order: Tensor
    scores: dict[tuple[int, ...], Tensor]  # room for G, by its shape


class _Hand(NamedTuple):
    nodes: Any
    share: Any
    targets: Any
    by_part: int
    by_place: int
    size: int


class _Totals(NamedTuple):
    products: Tensor
    margins: Tensor
    length: int


class _Dense(NamedTuple):
    kernel: Constant
    y: Tensor
    given: tuple[Strided, ...]
    row_factors: Tensor
    has_row_factors: bool


class _Zeros(NamedTuple):
    weights: Tensor
    weighted: bool
    seen: Tensor
    period: int
    words: int


def plan_tiles(parts: Tensor, weights: Tensor, dealt: int | None) -> TilePlan:
    """Of the tiles `parts` [tiles, 2]. If they are random, `dealt` is how many there are in all."""
    if dealt is not None:
        counts = (parts[:, 0] // tiles_a_run(dealt)).bincount()
        return TilePlan(pad(counts.cumsum(0), (1, 0)), None, parts.int(), weights)
    # A task is a square of tiles. In this order, neighbours share no rows and no columns.
    blocks = parts // min(_MOST_PARTS_A_BLOCK, 1 + int(parts.max() if len(parts) else 0) // 16)
    groups = int(blocks.max()) + 1 if len(parts) else 1
    keys, order = (blocks.sum(1) % groups * groups + blocks[:, 0]).sort(stable=True)
    starts = pad(keys.unique_consecutive(return_counts=True)[1].cumsum(0), (1, 0))
    after = predecessors(blocks[order][starts[:-1]])
    return TilePlan(starts, after, parts[order].int(), weights[order])


def plan_cells(cells: Tensor, shape: Sequence[int]) -> CellPlan:
    """Of cells [count, 3] in rising order."""
    datasets = shape[0]
    each = min(_MOST_RUNS, 1 + len(cells) // datasets // _LEAST_CELLS_A_RUN)

    def runs(axis: int) -> tuple[Runs, Tensor]:
        """Each has about the same number of cells."""
        nodes = cells[:, 0] * shape[axis] + cells[:, axis]
        counts = nodes.bincount(minlength=datasets * shape[axis])
        before = pad(counts.view(datasets, -1).cumsum(1), (1, 0))
        wanted = before[:, -1:] * torch.arange(each + 1, device="cpu") // each
        return Runs(pad(counts.cumsum(0), (1, 0)), torch.searchsorted(before, wanted), each), nodes

    columns, keys = runs(2)
    order = keys.argsort(stable=True)
    order, rows = (pad(x.int(), (0, AHEAD)) for x in (order, cells[order, 1]))
    return CellPlan(runs(1)[0], columns, order, rows, {})


@functools.cache
def _room(**sizes: int) -> tuple[Any, int]:
    """Where each part of a thread's scratch begins, and the size of the whole."""
    *starts, size = itertools.accumulate((-(-x // 16) * 16 for x in sizes.values()), initial=0)
    room: Any = collections.namedtuple("Room", sizes)  # type: ignore[misc]
    return room(*starts), size


def _shared(request: Request, totals: Sequence[Totals], datasets: int, each: int) -> dict[str, Any]:
    """The arguments that both sums take."""
    draw = request.draws[0]
    batch, covariate_count = draw.coefficients.shape
    more = request.with_value or request.densities or covariate_count or len(request.draws) > 1
    return {
        "draws": (draw, request.draws[-1]),
        "draw_count": len(request.draws),
        "partners": request.partners,
        "slots": request.slots,
        "width": draw.sides[0].factors.shape[2],
        "partner_width": request.partners[0].shape[2],
        "densities": request.densities,
        "with_value": request.with_value,
        "plain": not more,
        "shape": tuple(side.effects.shape[1] for side in draw.sides),
        "batch": batch,
        "datasets": datasets,
        "chains": batch // datasets,
        "covariate_count": covariate_count,
        "totals": tuple(_Totals(*each, each.margins.shape[2]) for each in totals),
        "sums": totals[0].margins.new_empty(batch, each, COVARIATES + covariate_count),
    }


def _row_factors(cells: Dense | Listed) -> tuple[Tensor, bool]:
    return (cells.y, False) if cells.row_factors is None else (cells.row_factors, True)


def _tile_cells(cells: Zeros | Dense, like: Tensor) -> Any:
    if isinstance(cells, Dense):
        return _Dense(
            Constant(cells.kernel), cells.y, tuple(map(by_rows, cells.given)), *_row_factors(cells)
        )
    weights = (like, False) if cells.weights is None else (cells.weights, True)
    bits = like.new_empty(0, 0, 0, dtype=torch.int32) if cells.seen is None else cells.seen
    return _Zeros(*weights, bits, *bits.shape[1:])


def _hand(hand: Hand) -> _Hand:
    targets = hand.nodes if hand.routes is None else hand.routes.targets
    nodes, share, targets = (strided(x).data for x in (hand.nodes, hand.share, targets))
    by_part, by_place = hand.nodes.stride()
    return _Hand(nodes, share, targets, by_part, by_place, hand.nodes.shape[1])


def sum_tiles(
    request: Request,
    cells: Zeros | Dense,
    covariates: Tensor,
    hands: Sequence[Hand],
    plan: TilePlan,
    totals: Sequence[Totals],
) -> Tensor:
    halves, datasets = covariates.shape[:2]
    each = len(plan.starts) - 1
    given = _shared(request, totals, datasets, each)
    real = covariates.dtype
    lanes = host().lanes(real.itemsize)
    widest = max(given["width"], given["partner_width"])
    tile_cells = _tile_cells(cells, covariates)
    room, scratch = _room(
        strip=2 * STRIP * STRIDE,
        panels=12 * SIDE * widest,
        transposed=4 * STRIDE * widest,
        products=4 * SIDE * widest,
        effects=8 * SIDE,
        shares=2 * SIDE,
        margins=4 * SIDE,
        row_sums=2 * STRIP * lanes,
        earlier=2 * STRIP * STRIDE,
        notes=getattr(tile_cells, "words", 0) * SIDE,
        by_covariate=given["covariate_count"] * lanes,
    )
    names = ("values", "pairs") if isinstance(cells, Dense) else ("zeros", "zero_pairs")
    own_partners = request.partners[0] is request.draws[0].sides[0].factors
    assert max(hand.nodes.shape[1] for hand in hands) <= SIDE
    cell_count = len(plan.parts) * math.prod(hand.nodes.shape[1] for hand in hands)
    tasks = Tasks(given["batch"], each, given["batch"] * cell_count * widest, plan.after)
    launch(
        f"tiles.{names[halves - 1]}",
        tasks,
        real,
        scratch,
        **given,
        starts=plan.starts,
        each=each,
        in_sequence=tasks.shared_out()[1],
        room=room,
        widest=widest,
        source_count=len(request.draws) + (not own_partners),
        cells=tile_cells,
        covariates=covariates,
        hands=tuple(map(_hand, hands)),
        parts=plan.parts,
        weights=plan.weights,
    )
    for hand, of_hand in zip(hands, totals, strict=True):
        if hand.routes is not None:
            _merge(hand.routes, of_hand, len(hand.start))
    return given["sums"]


def _merge(routes: Routes, totals: Totals, nodes: int) -> None:
    halves, batch, length, width = totals.products.shape
    launch(
        "tables.merge",
        Tasks(halves * batch, 1, halves * batch * len(routes.owners) * width),
        totals.products.dtype,
        **totals._asdict(),
        owners=routes.owners,
        spare=len(routes.owners),
        nodes=nodes,
        length=length,
        width=width,
    )


def sum_cells(request: Request, cells: Listed, plan: CellPlan, totals: Sequence[Totals]) -> Tensor:
    given = _shared(request, totals, len(plan.rows.bounds), plan.rows.each)
    real = cells.y.dtype
    room, scratch = _room(
        etas=2 * BLOCK,
        earlier=4 * BLOCK,
        records=4 * BLOCK,
        dots=BLOCK * host().lanes(real.itemsize),
    )
    halves = len(cells.covariates)
    shape = halves, given["chains"], len(cells.y)
    if shape not in plan.scores:
        plan.scores[shape] = cells.y.new_empty(shape)
    kept: dict[str, Any] = {"scores": plan.scores[shape], "cell_count": len(cells.y)}
    row_factors, has_row_factors = _row_factors(cells)
    work = 4 * math.prod(shape) * given["width"]
    launch(
        f"cells.{('values', 'pairs')[halves - 1]}",
        Tasks(given["batch"], plan.rows.each, work),
        real,
        scratch,
        **given,
        **kept,
        **plan.rows._asdict(),
        **cells._asdict() | {"kernel": Constant(cells.kernel), "row_factors": row_factors},
        has_row_factors=Constant(int(has_row_factors)),
        room=room,
        record_length=Constant(cells.records.shape[2]),
        records_a_chain=math.prod(cells.records.shape[1:]) if len(cells.records) > 1 else 0,
    )
    launch(
        "cells.by_column",
        Tasks(given["batch"], plan.columns.each, work),
        real,
        **{name: given[name] for name in ("partners", "partner_width", "shape", "batch", "chains")},
        **kept,
        **plan.columns._asdict(),
        totals=given["totals"][1],
        halves=halves,
        order=plan.order,
        rows=plan.rows_in_order,
    )
    return given["sums"]
