"""The sum over cells in plain torch. Every other back end is held against it."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbsvd.engines.factor import rules
from torchbsvd.engines.factor.cells.blocks import Block, CellList, Tiles, both_sides, slopes_of
from torchbsvd.engines.factor.cells.likelihood import Law, Request, Totals, by_batch, by_chain
from torchbsvd.engines.factor.cells.random_tiles import deal, times_counted
from torchbsvd.engines.factor.cells.table import CellTable
from torchbsvd.engines.factor.cells.zeros import ZEROS
from torchbsvd.families.likelihood import Formulas


class AsValues(NamedTuple):
    """Tensors of a block's cells, or sequences of them by half."""

    y: Any  # [halves]
    covariates: Any  # [halves][covariates]
    entry: Tensor


class AsZeros(NamedTuple):
    seen: Sequence[Tensor | float]
    weight: Tensor | float  # negative where they are taken out


class _Draw(NamedTuple):
    sides: tuple[Tensor, Tensor]
    slopes: Sequence[Tensor]
    rho: Tensor


class TorchSum:
    def __init__(self, table: CellTable) -> None:
        self.table = table
        if (listed := table.listed) is not None:
            counts = listed.starts.diff()
            dataset = torch.repeat_interleave(counts, output_size=len(listed.row))
            self.list = CellList(table.shape, torch.stack([dataset, listed.row, listed.column], 1))

    def __call__(self, law: Law, request: Request) -> Totals:
        table = self.table
        summed = _Summed(table, law, request)
        times: Tensor | float = 1.0
        if table.values is not None:
            for rows, columns in self._tiles(summed.chains):
                y, covariates, entry = (x[..., None, :, :] for x in table.values)
                entry = entry[..., rows if entry.shape[2] > 1 else slice(None), columns]
                covariates = covariates[..., rows, columns].transpose(1, 2)
                summed.add(Tiles(rows, columns), AsValues(y[..., rows, columns], covariates, entry))
        elif table.zeros is not None and table.zeros.copies is None:
            for rows, columns in self._tiles(summed.chains):
                weight = 0.5 if table.triangular and rows == columns else 1.0
                summed.add(Tiles(rows, columns), zeros=AsZeros(self._seen(rows, columns), weight))
        elif table.zeros is not None:
            times = self._add_random_tiles(summed, request)
        if (listed := table.listed) is not None and len(listed.row):
            zeros = None
            if table.zeros is not None:
                loops = (listed.row == listed.column) * table.triangular
                counted = [1.0] * table.halves if listed.counted is None else list(listed.counted)
                zeros = AsZeros(counted, times * (loops.to(listed.y) / 2 - 1))
            summed.add(self.list, AsValues(listed.y, listed.covariates, listed.entry), zeros)
        return summed.totals()

    def _tiles(self, chains: int) -> Iterator[tuple[slice, slice]]:
        """This process's share. A thin matrix gets long tiles."""
        table = self.table
        datasets, m, n = table.shape
        side = rules.tile_side(datasets * chains * table.halves, table.repeats.device)
        longest = side if table.triangular else max(side, side**2 // min(m, n))
        sizes = [math.ceil(size / math.ceil(size / longest)) for size in (m, n)]
        cuts = [
            [slice(k, k + size) for k in range(0, count, size)]
            for count, size in zip((m, n), sizes, strict=True)
        ]
        tiles = (
            (rows, columns)
            for rows, columns in itertools.product(*cuts)
            if rows.start <= columns.start or not table.triangular
        )
        return itertools.islice(tiles, table.team.rank, None, table.team.size)

    def _seen(self, rows: slice | Tensor, columns: slice | Tensor) -> list[Tensor | float]:
        """By half."""
        table = self.table
        if table.zeros is None or (pattern := table.zeros.pattern) is None:
            return [1.0] * table.halves
        i, j = (
            (torch.arange(size, device=pattern.device)[None, x] if isinstance(x, slice) else x)
            % pattern.shape[1]
            for x, size in zip((rows, columns), table.shape[1:], strict=True)
        )
        lines = [(~x).to(torch.int8)[:, i] for x in (pattern, pattern.mT)[: table.halves]]
        return [x.gather(3, j[:, None].expand(*x.shape[:3], -1)) for x in lines]

    def _add_random_tiles(self, summed: "_Summed", request: Request) -> Tensor:
        """Returns the weight that each listed cell has had in them."""
        table = self.table
        assert table.zeros and table.zeros.copies and table.listed and request.sample
        copies = table.zeros.copies
        rows, columns = dealt = deal(copies, request.sample, table.listed.y.dtype)
        cells = table.shape[0] * summed.chains * table.halves * math.prod(copies.sizes)
        step = max(1, rules.cells_at_once(rows.nodes.device) // cells)
        scaled = rows.share * (copies.tiles / (1 + table.triangular))
        for first in range(step * table.team.rank, copies.tiles, step * table.team.size):
            part = slice(first, first + step)
            nodes = rows.nodes[part], columns.nodes[part]
            weight = scaled[part, :, None] * columns.share[part, None]
            summed.add(Tiles(*nodes), zeros=AsZeros(self._seen(*nodes), weight))
        return times_counted(copies, dealt, table.listed.row, table.listed.column, table.triangular)


class _Summed:
    """The totals of one request, as they grow."""

    def __init__(self, table: CellTable, law: Law, request: Request) -> None:
        self.table = table
        self.law = law
        self.request = request
        datasets, m, n = table.shape
        first, *_ = request.draws
        self.is_product = len(request.draws) == 2
        self.draws = [
            _Draw(
                both_sides(x, table.shape),
                slopes_of(x, datasets),
                by_chain(x.rho, datasets)[..., 0],
            )
            for x in request.draws[: 1 if request.draws[-1] is first else 2]
        ]
        self.chains = len(self.draws[0].rho)
        self.densities = request.partners is None
        partners = first.nodes[:, :1] if request.partners is None else request.partners
        partners = pad(partners[:, None, 1:].mT, (1, 0), value=1).expand(-1, table.parts, -1, -1)
        partners = by_chain(partners, datasets)
        self.partners = partners[:, :, :m], partners[:, :, -n:]
        dtype = torch.float64 if self.densities else partners.dtype
        self.products = [x.new_zeros(x.shape, dtype=dtype) for x in self.partners]
        zeros = partners.new_zeros(2 + first.slopes.shape[1], self.chains, datasets).double()
        self.value, self.in_rho, *self.in_slopes = zeros

    def add(
        self, block: Block, values: AsValues | None = None, zeros: AsZeros | None = None
    ) -> None:
        """A cell's zero has no covariates."""
        halves = range(self.table.halves)
        etas = [[block.product(*_turned(x.sides, half)) for half in halves] for x in self.draws]
        found = []
        if zeros is not None:
            found.append(self._of_zeros(block, etas, zeros))
        if values is not None:
            found.append(self._of_values(block, etas, values))
        for half, parts in enumerate(zip(*found, strict=True)):
            g = sum(parts[1:], parts[0])
            block.add_products(g, _turned(self.partners, half), _turned(self.products, half))

    def _of_zeros(self, block: Block, etas: list[list[Tensor]], zeros: AsZeros) -> list[Tensor]:
        law = self.law
        weight = zeros.weight
        if law.zero_weights is not None and law.zero_shifts is not None:
            rows, columns = law.zero_shifts.tensor_split([self.table.shape[1]], 2)
            shift = block.at_rows(rows) + block.at_columns(columns)
            etas = [[eta + shift for eta in halves] for halves in etas]
            weight = weight * block.at_columns(law.zero_weights) ** (1 + self.is_product)

        def arguments(rho: Tensor) -> Sequence[Any]:
            return [*zeros.seen, rho] if self.table.halves == 2 else zeros.seen

        return self._found(block, ZEROS[self.table.halves], etas, arguments, lambda x: x * weight)

    def _of_values(self, block: Block, etas: list[list[Tensor]], values: AsValues) -> list[Tensor]:
        law = self.law
        for draw, halves in zip(self.draws, etas, strict=True):
            for eta, covariates in zip(halves, values.covariates, strict=True):
                for slope, covariate in zip(draw.slopes, covariates, strict=True):
                    eta.addcmul_(block.at_datasets(slope), covariate)
        first, second = law.first[:, values.entry], law.second[:, values.entry]
        if law.row_factors is not None:
            first = first * block.at_rows(law.row_factors)
        y = [x.nan_to_num() for x in values.y]
        seen = [x.isnan().logical_not_().to(x.dtype) for x in values.y]
        paired = self.table.halves == 2

        def arguments(rho: Tensor) -> Sequence[Any]:
            return [*y, *seen, rho, first, second] if paired else [y[0], first, second]

        found = self._found(
            block, law.formulas, etas, arguments, lambda x: x if paired else x * seen[0]
        )
        for g, covariates in zip(found, values.covariates, strict=False):
            for total, covariate in zip(self.in_slopes, covariates, strict=True):
                total += block.total(g * covariate ** (1 + self.is_product))
        return found

    def _found(
        self,
        block: Block,
        formulas: Formulas,
        etas: list[list[Tensor]],
        arguments: Callable[[Tensor], Sequence[Any]],
        weighted: Callable[[Tensor], Tensor],
    ) -> list[Tensor]:
        """G, by half. A log density belongs to the first. `arguments` are those after eta."""
        given = [
            (*halves, *arguments(block.at_datasets(draw.rho)))
            for draw, halves in zip(self.draws, etas, strict=True)
        ]
        if self.densities:
            return [weighted(formulas.log_kernel(*given[0]))]
        if self.request.with_value:
            self.value += block.total(weighted(formulas.log_kernel(*given[0])))
        scores = [formulas.score(*each) for each in given]
        if self.table.halves == 1:
            scores = [(x,) for x in scores]
        elif not self.is_product:
            self.in_rho += block.total(weighted(scores[0][2]))
        pairs = zip(scores[0][: self.table.halves], scores[-1], strict=False)
        return [weighted(one * other if self.is_product else one) for one, other in pairs]

    def totals(self) -> Totals:
        table = self.table
        like = self.partners[0]
        rows, columns = self.products
        joined = (
            torch.cat([rows, columns], 2)
            if self.densities or not table.undirected
            else rows + columns
        )
        products = by_batch(joined[..., 0] if self.densities else joined.mT, table.parts)
        sums = by_batch(torch.stack([self.value, self.in_rho, *self.in_slopes], 2), table.parts)
        return Totals(
            products, sums[..., 2:].sum(1).to(like), sums[..., 1:2].to(like), sums[..., 0]
        )


def _turned(sides: Sequence[Tensor], half: int) -> Sequence[Tensor]:
    """In the second half, a block's rows act as columns and its columns as rows."""
    return sides[::-1] if half else sides
