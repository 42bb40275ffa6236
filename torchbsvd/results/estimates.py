"""The answers of a run, computed from its record when they are asked for."""

from collections.abc import Hashable
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchbsvd.checks import check_choice, check_count
from torchbsvd.data.observations import Observations
from torchbsvd.engines.reading.record import Record
from torchbsvd.engines.reading.signal import Signal
from torchbsvd.engines.reading.signal_draws import CellFunction
from torchbsvd.engines.table import signal_of
from torchbsvd.numerics.precision import shielded_class
from torchbsvd.results import convergence
from torchbsvd.results.factors import Factors, aligned_factors, central_interval


@shielded_class
class Estimates:
    """The part of `Posterior` that describes the rank, the signal and the coefficients."""

    def __init__(self, record: Record | None) -> None:
        self._joined = record

    @property
    def _record(self) -> Record:
        if self._joined is None:
            reason = "this run was saved during warm-up and has no draws yet"
            raise ValueError(f"{reason}; extend() finishes it")
        return self._joined

    @cached_property
    def _signal(self) -> Signal:
        return signal_of(self._record)

    @property
    def _data(self) -> Observations:
        return self._record.problem.data

    def _require_one_matrix(self, what: str) -> None:
        if self._data.batched:
            hint = "pick one from the batch with posterior[index]"
            raise ValueError(f"{what} is for one matrix: {hint}")

    def _out(self, values: Tensor) -> Tensor:
        """A result for the caller, who may change it."""
        return (values if self._data.batched else values[0]).clone()

    def _axis(self, axis: int, unnamed: str | None = None) -> pd.Index:
        """The labels of the rows (0) or the columns (1), with the data's levels and names."""
        labels = self._data.indices[axis]
        names = self._record.problem.axis_names[axis]
        if len(names) > 1:
            return pd.MultiIndex.from_tuples(labels.tolist(), names=names)
        return labels.rename(unnamed if names[0] is None else names[0])

    def _table(self, columns: dict[Any, Tensor], index: pd.Index) -> pd.DataFrame:
        """Columns [D, labels] as a table; a batch adds the index level `dataset`."""
        if self._data.batched:
            each = dict.fromkeys(range(self._data.datasets), pd.DataFrame(index=index))
            index = pd.concat(each, names=["dataset"]).index
        return pd.DataFrame({key: x.flatten().cpu().numpy() for key, x in columns.items()}, index)

    def _interval_table(self, draws: Tensor, index: pd.Index, level: float) -> pd.DataFrame:
        """From draws [D, draws, labels], in which NaN is left out."""
        mean, (lower, upper) = draws.nanmean(1), central_interval(draws.mT, level).unbind(-1)
        sd = (draws - mean[:, None]).square().nanmean(1).sqrt()
        return self._table({"mean": mean, "sd": sd, "lower": lower, "upper": upper}, index)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of `mean`."""
        return tuple(self._data.shape if self._data.batched else self._data.shape[1:])

    @property
    def row_labels(self) -> list[Hashable]:
        """The data's row labels, or the row numbers."""
        return list(self._data.rows or range(self.shape[-2]))

    @property
    def column_labels(self) -> list[Hashable]:
        """The data's column labels, or the column numbers."""
        return list(self._data.columns or range(self.shape[-1]))

    @property
    def draws(self) -> dict[str, Tensor]:
        """Traces [..., chains, draws], with a last axis for singular values and coefficients."""
        traces = dict(self._record.traces)
        if "coefficients" in traces:
            traces["coefficients"] = traces["coefficients"][..., self._record.problem.listed]
        return {name: self._out(values) for name, values in traces.items()}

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
        """The Monte Carlo standard error of `rank_probs`, with that of a measured noise edge."""
        record = self._record
        ranks, errors = record.traces["rank"], torch.zeros_like(record.probabilities("rank"))
        for rank in ranks.unique().tolist():
            errors[:, rank] = convergence.error_of_mean(record, ranks == rank)
        return self._out(reduce(torch.hypot, self._signal.rank_shifts(), errors))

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

    @property
    def major_rank(self) -> Tensor:
        """[...]: of a table, how many factors most probably hold over one column's variance."""
        if "major_rank" not in self._record.traces:
            raise ValueError('major_rank is of a table: fit with family="mixed"')
        return self._out(self._record.probabilities("major_rank")).argmax(-1)

    @property
    def families(self) -> pd.Series:
        """What each of the data's columns was taken for."""
        problem = self._record.problem
        if not problem.variables:
            return pd.Series(problem.family.name, self._axis(1), name="family")
        return pd.Series({x.name: x.family for x in problem.variables}, name="family")

    @property
    def mean(self) -> Tensor:
        """[..., m, n]: the linear predictor, averaged over ranks. For Gaussian data, the signal.

        For a table with a family for each column it is `predict()`.
        """
        return self._out(self._signal.mean)

    @property
    def noise_scales(self) -> tuple[Tensor, Tensor]:
        """Row [..., m] and column [..., n] factors of the noise variance; ones for even noise."""
        rows, columns = self._signal.noise_scales()
        return self._out(rows), self._out(columns)

    def interval(self, level: float = 0.9) -> tuple[Tensor, Tensor]:
        """Lower and upper credible bounds [..., m, n] for each cell of `mean`."""
        return self._cell_interval(self._signal.law.signal, level)

    def _cell_interval(
        self, function: CellFunction, level: float, mirrors: bool = False
    ) -> tuple[Tensor, Tensor]:
        draws = self._signal.draws
        bounds = draws.over_cells(lambda *x: central_interval(function(*x), level), None, mirrors)
        lower, upper = self._out(bounds).unbind(-1)
        return lower, upper

    def factors(self, rank: int | None = None, level: float = 0.9) -> Factors:
        """The `rank` largest components, over the kept draws that have at least so many.

        The default is the most probable rank; for a batch, the smallest of them.
        """
        rank = self._rank_of_factors() if rank is None else check_count("rank", rank, 0)
        fields = aligned_factors(self._signal, rank, level)
        return Factors(**{name: self._out(value) for name, value in fields.items()})

    def _rank_of_factors(self) -> int:
        """The most probable rank, as far as a kept draw has so many components."""
        kept = (self._signal.draws.d != 0).sum(1).view(len(self._record.failed), -1)
        return min(int(self.rank.min()), int(kept.amax(1).min()))

    def embeddings(self, rank: int | None = None, *, side: str = "rows") -> pd.DataFrame:
        """A position for each row or node, or with side="columns" for each column.

        It is u or v of `factors(rank)` times the root of |d|, so the two sides' products give the
        signal. In an undirected network a component with a negative d enters with a minus.
        """
        check_choice("side", side, ("rows", "columns"))
        factors = self.factors(rank)
        axis = int(side == "columns")
        positions = (factors.u, factors.v)[axis] * factors.d.abs().sqrt()[..., None, :]
        columns = dict(enumerate(positions.unbind(-1), 1))
        table = self._table(columns, self._axis(axis, side.removesuffix("s")))
        return table.rename_axis(columns="component")

    def singular_values(self, level: float = 0.9) -> pd.DataFrame:
        """The k-th largest singular value, averaged over ranks: it is zero when K < k."""
        draws = self._record.masked("singular_values").flatten(1, 2)
        components = pd.Index(list(range(1, draws.shape[2] + 1)), name="component")
        return self._interval_table(draws, components, level)

    def coefficients(self, level: float = 0.9) -> pd.DataFrame:
        """The intercept and the covariates' coefficients, in the covariates' own units.

        `positive` is the probability of being above 0, and the last three columns are as in
        `diagnostics`. A category's coefficients are against its reference level, which the table's
        heading and its `.attrs["references"]` name.
        """
        record = self._record
        problem = record.problem
        if "coefficients" in record.traces:
            draws = record.masked("coefficients")
        else:
            beta = self._signal.draws.beta.unflatten(0, self._signal.draws.shape)
            draws = (beta.double() @ self._signal.design.to_user.mT)[:, None]
        draws = draws[..., problem.listed]
        names = pd.Index([problem.coefficient_names[k] for k in problem.listed], name="coefficient")
        table = self._interval_table(draws.flatten(1, 2), names, level)
        further = {
            "positive": (draws > 0).double().masked_fill(draws.isnan(), torch.nan).nanmean((1, 2))
        }
        for name in ("mcse", "ess_bulk", "rhat"):
            statistic = convergence.STATISTICS[name]
            if "coefficients" in record.traces:
                statistic = partial(convergence.over_healthy, record, statistic)
            each = [statistic(x) for x in draws.nan_to_num().unbind(3)]
            further[name] = torch.stack(each, 1) if each else further["positive"]
        table = table.assign(**{name: x.flatten().cpu().numpy() for name, x in further.items()})
        table.attrs["references"] = dict(problem.first_levels)
        return table.rename_axis(columns=convergence.references_in_words(problem))

    def effects(self, level: float = 0.9) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The row effects and the column effects; zeros where the model has none."""
        units, draws = self._record.units, self._signal.effect_draws()
        *patterns, constant = units.patterns()
        rows, columns = (
            effects * constant[:, None, None] / pattern
            for effects, pattern in zip(units.order(*draws), patterns, strict=True)
        )
        table = partial(self._interval_table, level=level)
        return table(rows, self._axis(0, "row")), table(columns, self._axis(1, "column"))

    def diagnostics(self) -> pd.DataFrame:
        """Mean, sd, Monte Carlo error, ESS, R-hat and the worst chain's Geweke z, by quantity.

        The rank's error counts the chance in warm-up, as `rank_probs_error` does.
        Many chains that started in groups also get `nested_rhat`, by which short ones are judged.
        """
        rows = convergence.table(self._record)
        keys = rows["rank"]
        for shift in self._signal.rank_shifts():
            of_mean = shift @ torch.arange(shift.shape[1], dtype=shift.dtype, device=shift.device)
            for row in (rows[name] for name in ("rank", "detected_rank")):
                row["mcse"] = torch.hypot(row["mcse"], of_mean.to(row["mcse"]))
        columns = {key: torch.stack([row[key] for row in rows.values()], 1) for key in keys}
        return self._table(columns, pd.Index(list(rows), name="quantity"))

    def to_frame(self, values: Any = None) -> pd.DataFrame:
        """Give the data's labels to a tensor or an array [..., m, n], by default `mean`.

        One that has only a line for each row, or else for each column, gets those labels.
        """
        values = self.mean if values is None else values
        array = values.detach().cpu().numpy() if isinstance(values, Tensor) else np.asarray(values)
        *batch, m, n = self.shape
        lines = array.shape[: len(batch) + 1]
        if lines not in ((*batch, m), (*batch, n)) or array.ndim > len(self.shape):
            raise ValueError(
                f"values must have shape {self.shape}, or a line for each row or column, not "
                f"{array.shape}"
            )
        axis = int(lines[-1] != m)
        index = self._table({}, self._axis(axis, ("row", "column")[axis] if batch else None)).index
        columns = self._axis(1) if array.shape == self.shape else None
        return pd.DataFrame(array.reshape(len(index), -1), index, columns, copy=True)
