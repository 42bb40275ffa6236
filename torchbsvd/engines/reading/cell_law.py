"""The law of a cell of the user's matrix, given the working eta and one more parameter."""

from functools import partial

import torch
from torch import Tensor

from torchbsvd.engines.linear.units import Units
from torchbsvd.engines.reading.signal_draws import SignalDraws
from torchbsvd.engines.specify.problem import Problem
from torchbsvd.families.theta import ThetaFamily
from torchbsvd.numerics.random import Random


class CellLaw:
    """Independent cells, whose parameter is the precision phi of their noise.

    `cells` is [count, 3], and tensors of draws are [count, draws].
    """

    uses_mirrors = False  # whether `mean` and `observe` also take the eta of each cell's mirror

    def __init__(self, problem: Problem, units: Units) -> None:
        self.problem, self.data, self.units = problem, problem.data, units

    @property
    def family(self) -> ThetaFamily:
        return self.problem.theta_family

    def mean(self, cells: Tensor, eta: Tensor, phi: Tensor, /, *mirror: Tensor) -> Tensor:
        working = self.family.mean(self.family.rate(eta, phi), self._size(cells))
        return working * self.units.at(cells)

    def signal(self, cells: Tensor, eta: Tensor, phi: Tensor, /) -> Tensor:
        """What `Signal.mean` is the mean of."""
        return eta * self.units.at(cells)

    def nearest(self, y: Tensor) -> Tensor:
        """[D, ..., n]: to each, the nearest value that a cell can have."""
        if self.problem.levels is None:
            return y.round() if self.problem.family.discrete else y
        levels, flat = self.problem.level_table.to(y), y.flatten(1).contiguous()
        middles = ((levels[:, 1:] + levels[:, :-1]) / 2).contiguous()
        return levels.gather(1, torch.searchsorted(middles, flat)).view_as(y)

    def conditional(self, cells: Tensor, eta: Tensor, phi: Tensor, /, *mirror: Tensor) -> Tensor:
        """The eta that `log_density` takes: given what a prediction may know of the mirrors."""
        return eta

    def observe(
        self, rng: Random, cells: Tensor, eta: Tensor, phi: Tensor, /, *mirror: Tensor
    ) -> Tensor:
        return self.family.observe(eta, phi, self._size(cells), rng) * self.units.at(cells)

    def log_density(self, cells: Tensor, y: Tensor, eta: Tensor, phi: Tensor, /) -> Tensor:
        """`y` has a value for each cell, or for each cell and draw."""
        unit = self.units.at(cells)
        size = self._size(cells)
        y = y if y.ndim == 2 else y[:, None]
        working = self.family.log_marginal(eta.double(), phi.double(), y / unit, size)
        return working - unit.log()

    def log_likelihood(self, cells: Tensor, eta: Tensor, phi: Tensor, /, *mirror: Tensor) -> Tensor:
        """Of seen cells. With reciprocity each is given its mirror, as if it were left out."""
        return self.log_density(cells, self.data.at(cells), eta, phi)

    def new_data(self, draws: SignalDraws, chosen: Tensor, rng: Random) -> Tensor:
        """[D, chosen, m, n]: a data set from each chosen draw."""
        return self.observations(draws, chosen, rng)

    def observations(self, draws: SignalDraws, chosen: Tensor, rng: Random) -> Tensor:
        """The same, for cells that do not depend on their mirrors. The rows may be any."""
        return draws.over_cells(partial(self.observe, rng), chosen).movedim(-1, 1)

    def new_entries(self, draws: SignalDraws, draw: int, rng: Random) -> tuple[Tensor, Tensor]:
        """The cells of one such data set that are not zero, and their values."""
        matrices = self.new_data(draws, torch.tensor([draw], device="cpu"), rng)[:, 0]
        return matrices.nonzero(), matrices[matrices != 0]

    def new_rows(self, draws: SignalDraws, draw: int, rows: Tensor, rng: Random) -> Tensor:
        """[D, rows, n]: some rows of one such data set."""
        return self.new_data(draws, torch.tensor([draw], device="cpu"), rng)[:, 0, rows]

    def _size(self, cells: Tensor) -> Tensor:
        return (self.data.size_at(cells) / self.units.replicates[cells[:, 0]])[:, None]
