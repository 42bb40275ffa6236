"""The law of a cell given eta. There is no latent noise, so the place of phi holds rho."""

import math

import torch
from torch import Tensor
from torch.nn.functional import softplus

from torchbsvd.data.memory import check_result_size
from torchbsvd.data.observations import mirrors
from torchbsvd.engines import choose
from torchbsvd.engines.cell_law import CellLaw
from torchbsvd.engines.linear.units import users_units
from torchbsvd.engines.problem import Problem
from torchbsvd.engines.signal_draws import SignalDraws
from torchbsvd.numerics.random import Random


def paired_log_odds(eta: Tensor, mirror_eta: Tensor, rho: Tensor, returned: Tensor) -> Tensor:
    """Of a tie, given its mirror's value `returned`; where that is NaN, by itself."""
    by_itself = softplus(mirror_eta + rho) - softplus(mirror_eta)
    return eta + torch.where(returned.isnan(), by_itself, rho * returned)


class FactorLaw(CellLaw):
    def __init__(self, problem: Problem) -> None:
        super().__init__(problem, users_units(problem))
        self.uses_mirrors, self.undirected = problem.reciprocity, problem.undirected

    def returned(self, cells: Tensor) -> Tensor:
        """What a prediction may know of each cell's mirror: its value, if the cell is missing."""
        if not self.uses_mirrors:
            return self.data.held_values.new_full((len(cells),), math.nan)
        return self.data.at(mirrors(cells)).masked_fill(~self.data.at(cells).isnan(), math.nan)

    def _log_odds(
        self, cells: Tensor, eta: Tensor, rho: Tensor, mirror: tuple[Tensor, ...]
    ) -> Tensor:
        if not self.uses_mirrors:
            return eta
        rho = rho * (cells[:, 1:2] != cells[:, 2:])
        return paired_log_odds(eta, mirror[0], rho, self.returned(cells)[:, None])

    def mean(self, cells: Tensor, eta: Tensor, phi: Tensor, *mirror: Tensor) -> Tensor:
        return self._log_odds(cells, eta, phi, mirror).sigmoid() * self._size(cells).to(eta.dtype)

    def observe(
        self, rng: Random, cells: Tensor, eta: Tensor, phi: Tensor, *mirror: Tensor
    ) -> Tensor:
        return self.family.sample(
            self._log_odds(cells, eta, phi, mirror).double(), self._size(cells), rng
        )

    def log_density(self, cells: Tensor, y: Tensor, eta: Tensor, phi: Tensor) -> Tensor:
        y, size = y.double()[:, None], self._size(cells)
        kernel = self.family.log_kernel(eta.double(), y, size)
        return kernel if self.family.binary else kernel + self.family.log_constant(y, size)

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
        (datasets, m, n), device = self.data.shape, self.data.device
        predictor = draws.predictor.select(
            torch.arange(datasets, device=device) * draws.count + draw
        )
        rho, paired = draws.phi[:, draw, None, None], self.undirected or self.uses_mirrors
        step, found = choose.block_rows(datasets * n, device), []
        for start in range(0, m, step):
            rows, columns = slice(start, start + step), slice(start * paired, n)
            eta = predictor.block(rows, columns)[:, 0]
            if self.uses_mirrors:
                mirror = predictor.transposed().block(rows, columns)[:, 0]
                off_loops = torch.ones_like(eta).triu_(1)
                eta = paired_log_odds(eta, mirror, rho * off_loops, rho * math.nan)
            y = self._sample(eta, rows, columns, rng)
            found.append(_entries(y.triu() if paired else y, start, columns.start))
            if paired:
                back = y if self.undirected else self._sample(mirror + rho * y, rows, columns, rng)
                cells, values = _entries(back.triu(1), start, start)
                found.append((mirrors(cells), values))
        cells, values = map(torch.cat, zip(*found, strict=True))
        return cells, values

    def _sample(self, eta: Tensor, rows: slice, columns: slice, rng: Random) -> Tensor:
        if self.data.size is None:
            return (rng.uniform(*eta.shape) < eta.sigmoid()).to(eta.dtype)
        size = self.data.size[:, rows, columns]
        return self.family.sample(eta.double(), size.masked_fill(size == 0, 1.0), rng).to(eta.dtype)


def _entries(block: Tensor, row: int, column: int) -> tuple[Tensor, Tensor]:
    cells = block.nonzero()
    return cells + cells.new_tensor([0, row, column]), block[cells.unbind(1)]
