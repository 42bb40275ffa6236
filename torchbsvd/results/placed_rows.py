"""What a run says of rows that it has not seen."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchbsvd.checks import check_count
from torchbsvd.data.labelled import Labelled, aligned, index_of
from torchbsvd.engines.reading.placed import PlacedRows
from torchbsvd.numerics.precision import shielded_class
from torchbsvd.numerics.random import Random
from torchbsvd.results.factors import central_interval
from torchbsvd.results.structure import Structure
from torchbsvd.results.tables import as_given, kept_where_seen

_SAMPLES_A_CELL = 1000


@shielded_class
class NewRows:
    """Rows that were not fitted, each placed by its own cells. Get them from `Posterior.new_rows`.

    Results carry the uncertainty of those places, and of the fit. The rows teach the fit nothing.
    """

    def __init__(
        self, fit: Structure, rows: Labelled, placed: PlacedRows, read: Callable[[Any], Labelled]
    ) -> None:
        self._fit, self._rows, self._read = fit, rows, read
        self._draws, self._law = placed
        self._y = rows.values.to(fit._data.device, torch.float64)

    def _random(self, seed: int) -> Random:
        return Random(check_count("seed", seed, 0), self._y.device, torch.float64)

    @property
    def _index(self) -> pd.Index:
        names = self._rows.axis_names[0]
        if len(names) > 1:
            return pd.MultiIndex.from_tuples(self._rows.rows, names=names)
        return index_of(self._rows.rows, len(self._y)).rename(names[0])

    def predict(self) -> Tensor:
        """[rows, n]: E[y | data] of a new observation of each cell."""
        return self._draws.over_cells(lambda *x: self._law.mean(*x).mean(1))[0]

    def predict_interval(
        self, level: float = 0.9, *, observation: bool = True, seed: int = 0
    ) -> tuple[Tensor, Tensor]:
        """Bounds [rows, n] for a new observation, or with `observation=False` for its mean."""
        observe = partial(self._law.observe, self._random(seed))
        repeats = math.ceil(_SAMPLES_A_CELL / self._draws.count)

        def bounds(*given: Tensor) -> Tensor:
            if not observation:
                return central_interval(self._law.mean(*given), level)
            return central_interval(torch.cat([observe(*given) for _ in range(repeats)], 1), level)

        lower, upper = self._draws.over_cells(bounds)[0].unbind(-1)
        return lower, upper

    def complete(self, draws: int | None = None, *, seed: int = 0) -> Any:
        """As `Posterior.complete`: a table, or with `draws` a list of them."""
        if draws is None:
            return self._filled(self._law.nearest(self.predict()[None])[0])
        count, order = (
            self._draws.count,
            torch.Generator().manual_seed(check_count("seed", seed, 0)),
        )
        cycle = torch.arange(check_count("draws", draws, 1), device="cpu") % count
        chosen = torch.randperm(count, generator=order, device="cpu")[cycle]
        copies = self._law.observations(self._draws, chosen, self._random(seed))[0]
        return list(map(self._filled, copies))

    def _filled(self, guesses: Tensor) -> pd.DataFrame:
        values = kept_where_seen(self._y, guesses).cpu().numpy()
        return as_given(self._law.problem, pd.DataFrame(values, self._index, self._fit._axis(1)))

    def scores(
        self, rank: int | None = None, *, rotation: str | None = None, level: float = 0.9
    ) -> pd.DataFrame:
        """As `Posterior.scores`, on the same components."""
        return self._fit._scores(self._draws, self._index, rank, rotation, level)

    def log_predictive_density(self, Y: Any) -> Tensor:
        """[rows, n]: log p(Y_ij | data, the row's given cells), and NaN where Y is NaN.

        It scores a prediction only at the cells that were not given to `new_rows`.
        """
        y = aligned(self._read(Y), self._rows, "Y").to(self._y).flatten()
        done = 0

        def density(cells: Tensor, eta: Tensor, parameter: Tensor) -> Tensor:
            # The blocks come in order.
            nonlocal done
            values, done = y[done : done + len(cells)], done + len(cells)
            known, found = ~values.isnan(), torch.full_like(values, math.nan)
            each = self._law.log_density(cells[known], values[known], eta[known], parameter[known])
            found[known] = each.logsumexp(1) - math.log(eta.shape[1])
            return found

        return self._draws.over_cells(density)[0]

    def __repr__(self) -> str:
        return f"NewRows(shape={tuple(self._y.shape)})"
