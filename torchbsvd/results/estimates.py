"""The answers of a run, computed from its record when they are asked for."""

from collections.abc import Hashable
from functools import cached_property, partial
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from .. import diagnostics
from ..inputs.options import check_count
from ..model import predictive
from . import convergence
from .factors import Factors, aligned_factors, central_interval
from .record import Record
from .signal import Coordinates, SignalDraws


class Estimates:
    """The part of `Posterior` that describes the rank, the signal and the coefficients."""

    def __init__(self, record: Record | None) -> None:
        self._joined = record

    @property
    def _record(self) -> Record:
        if self._joined is None:
            raise ValueError(
                "this run was saved during warm-up and has no draws yet; extend() finishes it"
            )
        return self._joined

    @cached_property
    def _coordinates(self) -> Coordinates:
        return Coordinates(self._record.problem, self._record.units)

    @cached_property
    def _signal_draws(self) -> SignalDraws:
        return SignalDraws(self._coordinates, self._record.snapshots())

    def _out(self, values: Tensor) -> Tensor:
        return values if self._record.problem.batched else values[0]

    def _table(self, columns: dict[str, Tensor], labels: list[Any], name: str) -> pd.DataFrame:
        """Columns [D, labels] as a table; a batch adds the index level `dataset`."""
        index = pd.Index(labels, name=name, tupleize_cols=False)
        if self._record.problem.batched:
            index = pd.MultiIndex.from_product(
                [range(len(self._record.failed)), index], names=["dataset", name]
            )
        return pd.DataFrame(
            {key: x.flatten().cpu().numpy() for key, x in columns.items()}, index=index
        )

    def _interval_table(
        self, draws: Tensor, labels: list[Any], name: str, level: float
    ) -> pd.DataFrame:
        """From draws [D, draws, labels], in which NaN is left out."""
        mean, (lower, upper) = draws.nanmean(1), central_interval(draws.mT, level).unbind(-1)
        sd = (draws - mean[:, None]).square().nanmean(1).sqrt()
        return self._table({"mean": mean, "sd": sd, "lower": lower, "upper": upper}, labels, name)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of `mean`."""
        return tuple(self._out(self._record.problem.values).shape)

    @property
    def row_labels(self) -> list[Hashable]:
        """The data's row labels, or the row numbers."""
        return list(self._record.problem.rows or range(self.shape[-2]))

    @property
    def column_labels(self) -> list[Hashable]:
        """The data's column labels, or the column numbers."""
        return list(self._record.problem.columns or range(self.shape[-1]))

    @property
    def draws(self) -> dict[str, Tensor]:
        """Traces [..., chains, draws], with a last axis for singular values and coefficients."""
        return {name: self._out(values) for name, values in self._record.traces.items()}

    @property
    def failed(self) -> Tensor:
        """[..., chains]: the chains that went non-finite, which only `draws` still holds."""
        return self._out(self._record.failed)

    @property
    def rank_probs(self) -> Tensor:
        """[..., max_rank + 1]: P(K = k | Y)."""
        return self._out(self._record.probabilities("rank"))

    @property
    def rank_probs_error(self) -> Tensor:
        """The Monte Carlo standard error of `rank_probs`."""
        record = self._record
        ranks, errors = record.traces["rank"], torch.zeros_like(record.probabilities("rank"))
        for rank in ranks.unique().tolist():
            errors[:, rank] = convergence.over_healthy(record, diagnostics.mcse_mean, ranks == rank)
        return self._out(errors)

    @property
    def rank(self) -> Tensor:
        """[...]: the most probable rank."""
        return self.rank_probs.argmax(-1)

    @property
    def detected_rank_probs(self) -> Tensor:
        """[..., max_rank + 1]: the posterior of the number of components above the noise edge."""
        return self._out(self._record.probabilities("detected_rank"))

    @property
    def detected_rank(self) -> Tensor:
        """[...]: the most probable number of components above the noise edge."""
        return self.detected_rank_probs.argmax(-1)

    @cached_property
    def mean(self) -> Tensor:
        """[..., m, n]: the linear predictor, averaged over ranks. For Gaussian data, the signal."""
        record, coordinates = self._record, self._coordinates
        if record.problem.needs_theta:
            working = record.sums["signal"]
            if (lost := record.failed.all(1)).any():
                working = working.masked_fill(lost[:, None, None], torch.nan)
        else:
            working = coordinates.from_diagonal(record.mean(record.sums["diagonal"]))
        return self._out(coordinates.to_user(working))

    @property
    def noise_scales(self) -> tuple[Tensor, Tensor]:
        """Row [..., m] and column [..., n] factors of the noise variance; ones for even noise."""
        return self._out(self._record.units.row_scales), self._out(self._record.units.column_scales)

    def interval(self, level: float = 0.9) -> tuple[Tensor, Tensor]:
        """Lower and upper credible bounds [..., m, n] for each cell of `mean`."""
        units = self._record.units
        return self._cell_interval(
            lambda cells, eta, _: eta * predictive.unit_of(units, cells), level
        )

    def _cell_interval(
        self, function: Any, level: float, mirrors: bool = False
    ) -> tuple[Tensor, Tensor]:
        bounds = self._signal_draws.over_cells(
            lambda *each: central_interval(function(*each), level), mirrors=mirrors
        )
        lower, upper = self._out(bounds).unbind(-1)
        return lower, upper

    def factors(self, rank: int | None = None, level: float = 0.9) -> Factors:
        """The `rank` largest components, over the kept draws that have at least so many.

        The default is the most probable rank; for a batch, the smallest of them.
        """
        if rank is None:
            kept = (self._signal_draws.d != 0).sum(1).view(len(self._record.failed), -1)
            rank = min(int(self.rank.min()), int(kept.amax(1).min()))
        fields = aligned_factors(self._signal_draws, check_count("rank", rank, 0), level)
        return Factors(**{name: self._out(value) for name, value in fields.items()})

    def singular_values(self, level: float = 0.9) -> pd.DataFrame:
        """The k-th largest singular value, averaged over ranks: it is zero when K < k."""
        draws = self._record.masked("singular_values").flatten(1, 2)
        return self._interval_table(draws, list(range(1, draws.shape[2] + 1)), "component", level)

    def coefficients(self, level: float = 0.9) -> pd.DataFrame:
        """The intercept and the covariates' coefficients, in the covariates' own units."""
        record = self._record
        if "coefficients" in record.traces:
            draws = record.masked("coefficients").flatten(1, 2)
        else:
            beta = self._signal_draws.beta.unflatten(0, self._signal_draws.phi.shape)
            draws = beta.double() @ self._coordinates.to_user_coefficients.mT
        return self._interval_table(draws, record.problem.coefficient_names, "coefficient", level)

    def effects(self, level: float = 0.9) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The row effects and the column effects; zeros where the model has none."""
        units, draws = self._record.units, self._signal_draws
        *patterns, constant = units.patterns()
        rows, columns = (
            effects.unflatten(0, draws.phi.shape) * constant[:, None, None] / pattern
            for effects, pattern in zip(units.order(*draws.effects), patterns, strict=True)
        )
        table = partial(self._interval_table, level=level)
        return table(rows, self.row_labels, "row"), table(columns, self.column_labels, "column")

    def diagnostics(self) -> pd.DataFrame:
        """Mean, sd, Monte Carlo error, ESS, R-hat and the worst chain's Geweke z, by quantity."""
        rows = convergence.table(self._record)
        columns = {
            key: torch.stack([row[key] for row in rows.values()], 1)
            for key in convergence.STATISTICS
        }
        return self._table(columns, list(rows), "quantity")

    def to_frame(self, values: Tensor | None = None) -> pd.DataFrame:
        """Give the data's labels to a result [..., m, n], by default `mean`."""
        values = self.mean if values is None else values
        if tuple(values.shape) != self.shape:
            raise ValueError(f"values must have shape {self.shape}, not {tuple(values.shape)}")
        index = self._table({}, self.row_labels, "row").index
        columns = pd.Index(self.column_labels, tupleize_cols=False)
        frame = pd.DataFrame(values.flatten(0, -2).cpu().numpy(), index=index, columns=columns)
        return frame if self._record.problem.batched else frame.rename_axis(None)
