"""A table's run, as the results read it."""

import math
from functools import cached_property

import torch
from torch import Tensor

from torchbsvd.engines.copula import rules
from torchbsvd.engines.copula.bounds import Layout, make_bounds
from torchbsvd.engines.copula.draws import TableDraws, TableLaw
from torchbsvd.engines.copula.gibbs import Columns, Mixture, Placing, Rows, draw_latent
from torchbsvd.engines.copula.identified import Counting
from torchbsvd.engines.copula.margins import Margins
from torchbsvd.engines.copula.start import typical_latent
from torchbsvd.engines.reading.placed import PlacedRows
from torchbsvd.engines.reading.signal import Signal
from torchbsvd.numerics.random import Random

# New rows have a chain of their own in each of some draws. It cools, and is then kept at intervals.
_CHAINS, _COOLING_SCANS, _KEPT, _SCANS_BETWEEN = 50, 24, 4, 8


class TableSignal(Signal):
    meaning = "the rank counts the factors of the columns' correlations"
    counts_weak_components = False

    @cached_property
    def law(self) -> TableLaw:
        margins = Margins(*(self.record.sums[name][:, 0] for name in Margins._fields))
        layout = Layout.of(self.problem.variables, self.problem.data.device)
        return TableLaw(self.problem, self.units, margins, layout)

    @cached_property
    def _counting(self) -> Counting:
        rows = self.problem.data.shape[1]
        return Counting(self.law.margins, self.law.layout, rows, self.problem.ranks)

    def draws_of(self, parts: dict[str, Tensor], seed: int) -> TableDraws:
        return TableDraws(self.law, self._counting, parts)

    @cached_property
    def mean(self) -> Tensor:
        """On the scale of the data, since that of the latent values means little to a reader."""
        return self._unless_lost(self.draws.over_cells(lambda *x: self.law.mean(*x).mean(1)))

    def prediction_at(self, cells: Tensor) -> Tensor:
        return self.draws.at_cells(cells, self.law.mean, False, lambda x: x.mean(1))

    def filled(self) -> Tensor:
        y = self.problem.data.dense().clone()
        y[y.isnan()] = self.prediction_at(y.isnan().nonzero()).to(y)
        return y

    def stabilised_at(self, cells: Tensor) -> Tensor:
        return self.draws_at(cells, lambda law: law.mean) / self.error_units(cells)[:, None]

    def error_units(self, cells: Tensor) -> Tensor:
        """The sd of each cell's column."""
        y = self.problem.data.dense()
        sds = (y - y.nanmean(1, keepdim=True)).square().nanmean(1).sqrt()
        return sds.where(sds > 0, 1)[cells[:, 0], cells[:, 2]]

    def held_prediction(self) -> Tensor:
        return self.record.sums["held"][:, 0] / self._draws_of_held_cells()

    def held_log_density(self) -> Tensor:
        return self.record.sums["held"][:, 1] - self._draws_of_held_cells().log()

    def _draws_of_held_cells(self) -> Tensor:
        return self.record.sums["weight"][self.problem.data.held_cells[:, 0]]

    def effect_draws(self) -> list[Tensor]:
        """A column's effect is the mean of its predictions, of which no draws are kept."""
        return [torch.zeros_like(self.mean[:, None, :, 0]), self.mean.mean(1, keepdim=True)]

    def column_variances(self) -> Tensor:
        return torch.ones_like(self.units.column_scales[0])

    def score_weights(self, loadings: Tensor) -> Tensor:
        return 1 / (1 - loadings.square().sum(1)).clamp(min=0.01)

    def standard_slopes(self) -> Tensor:
        assert isinstance(self.draws, TableDraws)
        return self.draws.standard_slopes()[0]

    def slope_units(self) -> Tensor:
        """A number changes with its latent value by the mean slope of its staircase."""
        assert isinstance(self.draws, TableDraws)
        margins, sds = self.law.margins, self.draws.standard_slopes()[1].mean(1)[..., 0]
        densities = (margins.step_cuts.square() / -2).exp() / math.sqrt(2 * math.pi)
        steepness = (margins.rises * densities)[..., 1:].sum(2)
        return torch.where(self.law.is_number & (margins.level_count > 2), steepness * sds, 1)

    def placed(self, y: Tensor, x: Tensor | None, rng: Random) -> PlacedRows:
        if x is None and self.problem.slope_names:
            raise ValueError("the table was fitted with row_covariates, so new rows need theirs")
        parts = self.record.snapshots(_CHAINS)
        rng.dtype = dtype = parts["factors"].dtype
        covariates = (y[:, :0] if x is None else x.T).to(dtype)
        columns = Columns(*(parts[name][None] for name in Columns._fields))
        mixture = Mixture(*(parts[name][None] for name in Mixture._fields))
        bounds = make_bounds(y[None], self.law.margins, self.law.layout, dtype)
        # Where a column has little noise, a gap in it holds a row in its place. So noise is added.
        floors = [0.5 * 0.75**k for k in range(_COOLING_SCANS)] + [0] * _KEPT * _SCANS_BETWEEN
        stages = {}
        for floor in set(floors):
            warm = columns._replace(noise=columns.noise.clamp(min=floor))
            stages[floor] = warm, Placing.of(warm, mixture, dtype)
        found = []
        for part in rules.row_blocks(len(y), len(parts["d"]) * y.shape[1], y.device):
            own = bounds.of_rows(part)
            z = typical_latent(own).expand(-1, len(parts["d"]), -1, -1)
            kept: list[Rows] = []
            for scan, floor in enumerate(floors, 1):
                warm, placing = stages[floor]
                rows = placing.draw(z, covariates[part], rng)
                z = draw_latent(rows, warm, own, self.law.layout, rng)
                if scan > _COOLING_SCANS and scan % _SCANS_BETWEEN == 0:
                    kept.append(rows)
            found.append(torch.cat([each.factors[0] for each in kept]))
        parts = {k: torch.cat([each] * _KEPT) for k, each in parts.items() if k != "factors"}
        draws = self.draws_of(parts | {"factors": torch.cat(found, 1)}, 0)
        return PlacedRows(draws, self.law)
