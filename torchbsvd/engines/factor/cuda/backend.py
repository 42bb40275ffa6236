"""The Triton back end: the moves of plain torch, on a fused sum over cells."""

import functools
import math
import sys
from contextlib import nullcontext
from typing import Any, NamedTuple

import torch
import triton
from torch import Tensor
from torch.nn.functional import pad

from torchbsvd.engines.factor.backend import Backend
from torchbsvd.engines.factor.cells.blocks import starts_of
from torchbsvd.engines.factor.cells.likelihood import Law, Request, Totals, by_batch
from torchbsvd.engines.factor.cells.random_tiles import Dealt, deal, times_counted
from torchbsvd.engines.factor.cells.table import CellTable
from torchbsvd.engines.factor.cells.zeros import ZEROS
from torchbsvd.engines.factor.cuda import cells, formulas, tiles
from torchbsvd.engines.factor.model.terms import Eta
from torchbsvd.numerics.ordered_sums import add_at

_BLOCK = 32
_LEAST_WIDTH = 16  # of a matrix product
_SIDE = 128  # of a fixed tile
_SCALARS = 2  # the log kernel and the gradient in rho, before the slopes


class Sizes(NamedTuple):
    """A *matrix* is one data set in one chain. They are numbered as in [chains, D]."""

    m: int
    n: int
    first_column: int
    nodes: int
    datasets: int
    chains: int
    parts: int
    covariates: int
    entries_a_chain: int


class Meetings(NamedTuple):
    """For each run of nodes at one end, the runs at the other with which it makes a tile."""

    starts: Tensor
    others: Tensor
    weights: Tensor
    runs: int


class Runs(NamedTuple):
    nodes: Tensor  # [runs, size]
    share: Tensor
    size: int


class Draw(NamedTuple):
    nodes: Tensor  # [B, N, width], with ones in the place of the effects
    offsets: Tensor  # [B, parts, N]
    weights: Tensor  # [B, parts, width], with 0 for the effects
    slopes: Tensor
    rho: Tensor


class Given(NamedTuple):
    """Of a `Law`."""

    first: Tensor
    second: Tensor
    row_factors: Tensor | None
    zero_weights: Tensor | None
    zero_shifts: Tensor | None


class Values(NamedTuple):
    y: Tensor
    covariates: Tensor
    entry: Tensor
    entry_stride: int


class Pattern(NamedTuple):
    hidden: Tensor
    period: int


@functools.cache
def _announce() -> None:
    message = "Building kernels for this GPU. Triton keeps them, so later runs start sooner."
    print(message, file=sys.stderr)


def launch(kernel: Any, programs: int, device: torch.device, **arguments: Any) -> None:
    if programs:
        with torch.cuda.device(device) if device.type == "cuda" else nullcontext():
            kernel[(programs,)](**arguments)


def _contiguous(*tensors: Tensor | None) -> list[Any]:
    return [None if x is None else x.contiguous() for x in tensors]


def _table(nodes: Tensor, width: int) -> Tensor:
    table = pad(nodes.mT, (0, width - nodes.shape[1])).clone(memory_format=torch.contiguous_format)
    table[..., 0] = 1
    return table


def _draw(eta: Eta, width: int) -> Draw:
    weights = pad(eta.weights, (1, width - eta.nodes.shape[1]))
    return Draw(_table(eta.nodes, width), *_contiguous(eta.offsets, weights, eta.slopes, eta.rho))


class TritonBackend(Backend):
    name = "triton"

    @staticmethod
    def serves(device: torch.device) -> bool:
        """With TRITON_INTERPRET=1 the kernels run on the CPU, which is slow and meant for tests."""
        return device.type == ("cpu" if triton.knobs.runtime.interpret else "cuda")

    def __init__(self, table: CellTable) -> None:
        super().__init__(table)
        _announce()
        datasets, m, n = table.shape
        like = table.coupled.to(table.dtype)
        self.copies = table.zeros.copies if table.zeros else None
        if self.copies is not None:
            numbers = torch.arange(self.copies.tiles, device=like.device)
            pairs = torch.stack([numbers, numbers], 1)
            weights = like.new_full(numbers.shape, self.copies.tiles / (1 + table.triangular))
            counts = [self.copies.tiles] * 2
        else:
            self.fixed = [_in_order(count, like) for count in (m, n)]
            counts = [len(x.nodes) for x in self.fixed]
            pairs = torch.cartesian_prod(*(torch.arange(k, device=like.device) for k in counts))
            pairs = pairs[(pairs[:, 0] <= pairs[:, 1]) | (not table.triangular)]
            is_halved = table.triangular and table.zeros is not None
            weights = 1 - (pairs[:, 0] == pairs[:, 1]).to(like) * is_halved / 2
        pairs, weights = (x[table.team.rank :: table.team.size] for x in (pairs, weights))
        self.pattern = None
        if table.zeros is not None and (hidden := table.zeros.pattern) is not None:
            # Triton 3.5 cannot multiply in float64 what rests on a load of bytes.
            self.pattern = Pattern(hidden.to(table.dtype).contiguous(), hidden.shape[1])
        self.meetings = []
        for end, count in enumerate(counts):
            own, order = pairs[:, end].sort(stable=True)
            self.meetings.append(
                Meetings(starts_of(own, count), pairs[order, 1 - end], weights[order], count)
            )
        if (listed := table.listed) is not None:
            dataset = torch.repeat_interleave(listed.starts.diff(), output_size=len(listed.row))
            self.row_starts = starts_of(dataset * m + listed.row, datasets * m)
            self.column_starts = starts_of(dataset * n + listed.column, datasets * n)
            self.by_column = (dataset * n + listed.column).argsort(stable=True)
            self.times = 1 - (listed.row == listed.column).to(like) * table.triangular / 2

    def add_up(self, law: Law, request: Request) -> Totals:
        table = self.table
        datasets, m, n = table.shape
        one = request.draws[0]
        batch, parts, nodes = one.offsets.shape
        chains = batch * parts // datasets
        count = one.slopes.shape[1]
        rows = max(x.nodes.shape[1] for x in request.draws)
        width = max(_LEAST_WIDTH, int(triton.next_power_of_2(rows)))
        draws = [_draw(x, width) for x in request.draws]
        densities = request.partners is None
        partners = draws[0].nodes
        if request.partners is not None and request.partners is not one.nodes:
            partners = _table(request.partners, width)
        entries = law.first.shape[1] * (len(law.first) > 1)
        shared = {
            "draw": draws[0],
            "second_draw": draws[1] if len(draws) > 1 else None,
            "given": Given(*_contiguous(*law[1:])),
            "SCORE": formulas.compiled(law.formulas.score),
            "KERNEL": formulas.compiled(law.formulas.log_kernel),
            "ZERO_SCORE": formulas.compiled(ZEROS[table.halves].score),
            "ZERO_KERNEL": formulas.compiled(ZEROS[table.halves].log_kernel),
            "VALUE": request.with_value,
            "SUMS": triton.next_power_of_2(_SCALARS + count),
        }
        common = {
            "partners": partners,
            "sizes": Sizes(
                m, n, table.first_column, nodes, datasets, chains, parts, count, entries
            ),
            "HALVES": table.halves,
            "DENSITIES": densities,
            "WIDTH": width,
            "BLOCK": _BLOCK,
        }
        # By end: [halves, matrices, nodes, width or 1]. A program alone writes to its nodes there.
        shape = table.halves, chains * datasets
        dtype = torch.float64 if densities else partners.dtype
        totals = [
            partners.new_zeros(*shape, k, 1 if densities else width, dtype=dtype) for k in (m, n)
        ]
        dealt = None
        if self.copies is not None and request.sample is not None:
            dealt = deal(self.copies, request.sample, table.dtype)
        sums = []
        if table.listed is not None:
            sums.append(self._add_list(totals, dealt, shared, common))
        if table.values is not None or table.zeros is not None:
            sums.append(self._add_tiles(totals, dealt, shared | common))
        scalars = by_batch(torch.cat(sums, 1).sum(1).view(chains, datasets, -1), parts)
        of_rows, of_columns = totals[0][0], totals[1][0]
        if table.halves == 2 and not densities:
            of_rows, of_columns = of_rows + totals[1][1], of_columns + totals[0][1]
        together = table.undirected and not densities
        joined = of_rows + of_columns if together else torch.cat([of_rows, of_columns], 1)
        products = by_batch(joined.unflatten(0, (chains, datasets)), parts).mT
        wanted = 0 if request.partners is None else slice(request.partners.shape[1])
        slopes, rho = scalars[..., _SCALARS:].sum(1), scalars[..., 1:2]
        return Totals(
            products[:, :, wanted], slopes.to(partners), rho.to(partners), scalars[..., 0]
        )

    def _add_tiles(
        self, totals: list[Tensor], dealt: list[Dealt] | None, given: dict[str, Any]
    ) -> Tensor:
        table = self.table
        runs = tuple(
            Runs(x.nodes.contiguous(), x.share.contiguous(), x.nodes.shape[1])
            for x in dealt or self.fixed
        )
        values = None
        if table.values is not None:
            entry = table.values.entry
            values = Values(*table.values, entry.shape[2] * (entry.shape[1] > 1))
        matrices = totals[0].shape[1]
        programs = [
            x.runs * math.ceil(y.size / _BLOCK) for x, y in zip(self.meetings, runs, strict=True)
        ]
        count = _SCALARS + given["sizes"].covariates
        sums = totals[0].new_zeros(matrices, programs[0], count, dtype=torch.float64)
        for end, total in enumerate(totals):
            # A node may have several copies, so each gets a row of its own at first.
            out = total.new_zeros(*total.shape[:2], runs[end].nodes.numel(), total.shape[3])
            launch(
                tiles.sum_tiles, matrices * programs[end], sums.device, **given, values=values,
                pattern=self.pattern, runs=runs, meetings=self.meetings[end], out=out, sums=sums,
                END=end,
            )  # fmt: skip
            if dealt is None:
                total += out[:, :, : total.shape[2]]
            else:
                add_at(total, 2, runs[end].nodes.flatten(), out)
        return sums

    def _add_list(
        self,
        totals: list[Tensor],
        dealt: list[Dealt] | None,
        shared: dict[str, Any],
        common: dict[str, Any],
    ) -> Tensor:
        table = self.table
        listed = table.listed
        assert listed is not None
        sizes = common["sizes"]
        times = None if table.zeros is None else self.times
        if self.copies is not None and dealt is not None:
            times = self.times * times_counted(
                self.copies, dealt, listed.row, listed.column, table.triangular
            )
        matrices = totals[0].shape[1]
        g = listed.y.new_empty(table.halves, sizes.chains, len(listed.row))
        sums = totals[0].new_zeros(
            matrices, sizes.m, _SCALARS + sizes.covariates, dtype=torch.float64
        )
        common = common | {
            "listed": type(listed)(*_contiguous(*listed)),
            "count": len(listed.row),
            "g": g,
        }
        launch(
            cells.by_row, matrices * sizes.m, g.device, **shared, **common, times=times,
            starts=self.row_starts, out=totals[0], sums=sums,
        )  # fmt: skip
        launch(
            cells.by_column, matrices * sizes.n, g.device, **common, order=self.by_column,
            starts=self.column_starts, out=totals[1],
        )  # fmt: skip
        return sums


def _in_order(count: int, like: Tensor) -> Dealt:
    nodes = torch.arange(count, device=like.device)
    size = min(count, _SIDE)
    padding = 0, -count % size
    share = pad(like.new_ones(count), padding)
    return Dealt(pad(nodes, padding).view(-1, size), share.view(-1, size), nodes // size)
