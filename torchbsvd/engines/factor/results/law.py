"""The law of a cell given eta."""

import copy
import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchbsvd.data.memory import check_result_size
from torchbsvd.data.observations import EVERY, mirrors
from torchbsvd.engines.linear.units import Units
from torchbsvd.engines.reading.cell_law import CellLaw
from torchbsvd.engines.reading.signal_draws import SignalDraws
from torchbsvd.engines.sampling import budgets
from torchbsvd.engines.specify.problem import Problem
from torchbsvd.families.likelihood import Cells, Given
from torchbsvd.families.reciprocity import paired_log_odds
from torchbsvd.numerics.random import Random
from torchbsvd.numerics.trees import compact


class FactorLaw(CellLaw):
    """It has to be `given` the family's parameters of the draws."""

    parameters: Tensor  # [draws, D, count]

    def __init__(self, problem: Problem, units: Units) -> None:
        super().__init__(problem, units)
        self.uses_mirrors = problem.couples_mirrors
        self.undirected = problem.undirected
        self.likelihood = problem.likelihood

    def given(self, parameters: Tensor) -> "FactorLaw":
        """`parameters` is [D * draws, count]."""
        law = copy.copy(self)
        law.parameters = parameters.unflatten(0, (self.data.datasets, -1)).transpose(0, 1)
        return law

    def returned(self, cells: Tensor) -> Tensor:
        """What a prediction may know of each cell's mirror: its value, if the cell is missing."""
        if not self.uses_mirrors:
            return self.data.held_values.new_full((len(cells),), math.nan)
        values = self.data.at(mirrors(cells))
        values = values / self.units.unit[cells[:, 0]].to(values)
        return values.masked_fill(~self.data.at(cells).isnan(), math.nan)

    def given_mirror(self, eta: Tensor, mirror: Tensor, rho: Tensor, returned: Tensor) -> Tensor:
        """eta, given the mirror's working value `returned`; where that is NaN, by itself."""
        return paired_log_odds(eta, mirror, rho, returned)

    def narrowed(self, given: Given, rho: Tensor) -> Given:
        """What the likelihood needs of a cell whose mirror is known."""
        return given

    def conditional(self, cells: Tensor, eta: Tensor, rho: Tensor, /, *mirror: Tensor) -> Tensor:
        if not mirror:
            return eta
        rho = rho * (cells[:, 1:2] != cells[:, 2:])
        return self.given_mirror(eta, mirror[0], rho, self.returned(cells)[:, None])

    def _at(self, cells: Tensor, y: Tensor, dtype: torch.dtype) -> Given:
        size = self.data.size_at(cells).to(dtype)
        dataset, i, j = cells.unbind(1)
        return self.likelihood.at(
            self.parameters.to(dtype), Cells(dataset, i, j, y.to(dtype), size)
        )

    def in_block(self, rows: slice | Tensor, columns: slice, draws: slice = EVERY) -> Given:
        """What the likelihood needs of cells [draws, D, rows, columns]."""
        data = self.data
        parameters = self.parameters[draws]
        dataset, i, j = (torch.arange(size, device=data.device) for size in data.shape)
        size = parameters.new_ones(1, 1, 1)
        if data.size is not None:
            size = compact(data.size[:, :, columns])
            size = (size[:, rows] if size.shape[1] > 1 else size).to(parameters.dtype)
        index = dataset[:, None, None], i[None, rows, None], j[None, None, columns]
        cells = Cells(*index, parameters.new_zeros(1, 1, 1), size.masked_fill(size == 0, 1.0))
        return self.likelihood.at(parameters, cells)

    def mean(self, cells: Tensor, eta: Tensor, rho: Tensor, /, *mirror: Tensor) -> Tensor:
        eta = self.conditional(cells, eta, rho, *mirror)
        given = self._at(cells, eta[:, 0], eta.dtype)
        return self.likelihood.mean(eta.T, given).T * self.units.at(cells).to(eta.dtype)

    def observe(
        self, rng: Random, cells: Tensor, eta: Tensor, rho: Tensor, /, *mirror: Tensor
    ) -> Tensor:
        eta = self.conditional(cells, eta, rho, *mirror).double()
        given = self._at(cells, eta[:, 0], eta.dtype)
        return self.likelihood.sample(eta.T, given, rng).T * self.units.at(cells)

    def log_density(self, cells: Tensor, y: Tensor, eta: Tensor, rho: Tensor, /) -> Tensor:
        """Only a family without levels takes a value for each cell and draw."""
        unit = self.units.at(cells)
        y = (y if y.ndim == 2 else y[:, None]).double() / unit
        given = self._at(cells, y[:, 0], y.dtype)
        density = self.likelihood.log_kernel(eta.double().T, y.T, given)
        density = (density + self.likelihood.log_constant(y.T, given)).T - unit.log()
        if self.problem.levels is None:
            return density
        known = (y.float() == self.problem.level_table[cells[:, 0]].float()).any(1, keepdim=True)
        return density.masked_fill(~known, -math.inf)

    def log_likelihood(self, cells: Tensor, eta: Tensor, rho: Tensor, /, *mirror: Tensor) -> Tensor:
        if mirror:
            rho = rho * (cells[:, 1:2] != cells[:, 2:])
            eta = paired_log_odds(eta, mirror[0], rho, self.data.at(mirrors(cells))[:, None])
        return super().log_likelihood(cells, eta, rho)

    def new_data(self, draws: SignalDraws, chosen: Tensor, rng: Random) -> Tensor:
        datasets, m, n = self.data.shape
        check_result_size((datasets, len(chosen), m, n), draws.d, "predictive_check")
        data = draws.d.new_zeros(datasets, len(chosen), m, n)
        for matrices, draw in zip(data.unbind(1), chosen.tolist(), strict=True):
            cells, values = self.new_entries(draws, draw, rng)
            matrices[cells.unbind(1)] = values
        return data

    def new_entries(self, draws: SignalDraws, draw: int, rng: Random) -> tuple[Tensor, Tensor]:
        """The upper triangle is drawn first, and then each other cell given its mirror."""
        datasets, m, n = self.data.shape
        paired = self.undirected or self.uses_mirrors
        step = budgets.block_rows(datasets * n, self.data.device)
        found = []
        for start in range(0, m, step):
            rows = slice(start, start + step)
            columns = slice(start * paired, n)
            y, back = self._new_block(draws, draw, rows, columns, rng)
            found.append(_entries(y.triu() if paired else y, start, columns.start))
            if paired:
                cells, values = _entries(back().triu(1), start, start)
                found.append((mirrors(cells), values))
        cells, values = map(torch.cat, zip(*found, strict=True))
        return cells, values

    def new_rows(self, draws: SignalDraws, draw: int, rows: Tensor, rng: Random) -> Tensor:
        return self._new_block(draws, draw, rows, EVERY, rng)[0]

    def _new_block(
        self, draws: SignalDraws, draw: int, rows: slice | Tensor, columns: slice, rng: Random
    ) -> tuple[Tensor, Callable[[], Tensor]]:
        """Values [D, rows, columns], and a way to draw their mirrors."""
        one = slice(draw, draw + 1)
        predictor = draws.predictor.select(slice(draw, None, draws.count))
        given = self.in_block(rows, columns, one)

        def sample(eta: Tensor, given: Given = given) -> Tensor:
            if self.problem.family.binary:
                return (rng.uniform(*eta.shape) < eta.sigmoid()).to(eta.dtype)
            y = self.likelihood.sample(eta[None].double(), tuple(map(Tensor.double, given)), rng)[0]
            return (y * self.units.unit[:, None, None]).to(eta.dtype)

        eta = predictor.block(rows, columns)[:, 0]
        if not self.uses_mirrors:
            y = sample(eta)
            return y, lambda: y
        mirror = predictor.transposed().block(rows, columns)[:, 0]
        rho = draws.law_parameter[:, one, None]
        y = sample(
            self.given_mirror(eta, mirror, rho * self.off_loops(rows, columns), rho * math.nan)
        )
        working = y / self.units.unit[:, None, None].to(y)
        return y, lambda: sample(
            self.given_mirror(mirror, eta, rho, working), self.narrowed(given, rho)
        )

    def off_loops(self, rows: slice | Tensor, columns: slice) -> Tensor:
        """A loop has no mirror to depend on."""
        nodes = torch.arange(self.data.shape[1], device=self.data.device)
        return nodes[rows, None] != nodes[columns]


def _entries(block: Tensor, row: int, column: int) -> tuple[Tensor, Tensor]:
    cells = block.nonzero()
    return cells + cells.new_tensor([0, row, column]), block[cells.unbind(1)]
