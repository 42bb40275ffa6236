"""The layers and the steps of the data. Each pair of them has a matrix, and time runs fastest."""

import datetime
import numbers
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from torchbsvd.data.labelled import places_in
from torchbsvd.data.roles import shortened

_PERIODS = {"year": "Y", "quarter": "Q", "month": "M", "week": "W", "day": "D", "hour": "h"}


@dataclass(frozen=True)
class Layers:
    """It is saved field by field."""

    names: list[Hashable] | None  # of the layers, if there is such an axis
    times: list[Hashable] | None  # likewise, rising
    columns: list[Hashable | None]  # of a table, that the layers and the times came from
    time_step: str | float | None = None  # by which times were grouped
    cell_lags: int = 0  # how many of the covariates of cells, the last ones, are of the past
    has_paths: bool = False  # whether its walks are among them
    lag_centre: float = 0.0  # what an unknown past value counts as
    # Of nodes, that differ by matrix: [covariates, D, N], with the nodes as the factors have them.
    node_covariates: Tensor | None = None
    node_covariate_names: list[str] = field(default_factory=list)

    @property
    def has_lags(self) -> bool:
        return self.cell_lags > 0

    def without_time(self) -> "Layers":
        return replace(self, times=None, columns=[self.columns[0], None])

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.names or [None]), len(self.times or [None])

    @property
    def axes(self) -> dict[str, list[Hashable]]:
        """Those that the data have, with their labels."""
        both = {"layer": self.names, "time": self.times}
        return {name: labels for name, labels in both.items() if labels is not None}

    @property
    def given_shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes.values()))

    def label(self, matrix: int) -> str:
        places = np.unravel_index(matrix, self.given_shape)
        parts = zip(self.axes.items(), places, strict=True)
        return ", ".join(f"{axis} {_in_words(labels[k])}" for (axis, labels), k in parts)

    def find(self, layer: Any, time: Any) -> Any:
        """The numbers of the matrices, as an array. Each argument is one label, or several."""
        places = [self._places(*given) for given in (("layer", layer), ("time", time))]
        if len(places[0]) != len(places[1]) and 1 not in map(len, places):
            raise ValueError(f"layer has {len(places[0])} entries, and time has {len(places[1])}")
        return places[0] * self.shape[1] + places[1]

    def _places(self, axis: str, wanted: Any) -> Any:
        labels = self.axes.get(axis)
        if labels is None:
            if wanted is not None:
                raise ValueError(f"the fit has no {axis}s, so it takes no {axis}=")
            return np.zeros(1, np.int64)
        if wanted is None:
            raise ValueError(f"say which {axis} is meant: {axis}= takes {shortened(labels)}")
        is_one = not pd.api.types.is_list_like(wanted) or (
            isinstance(wanted, tuple) and wanted in labels
        )
        asked = pd.Series([wanted] if is_one else _as_list(wanted))
        if axis == "time" and (self.time_step is not None or isinstance(labels[0], datetime.date)):
            asked = grouped(asked, self.time_step)
        have, want = (pd.Index(list(x), tupleize_cols=False) for x in (labels, asked))
        places = places_in(have, want, axis)
        if (places < 0).any():
            raise ValueError(
                f"{asked[places < 0].tolist()[0]!r} is no {axis} of the fit, "
                f"which has {shortened(labels)}"
            )
        return places.astype(np.int64)


def _as_list(values: Any) -> list[Any]:
    return list(values.tolist() if hasattr(values, "tolist") else values)


def _in_words(label: Hashable) -> str:
    return str(label).removesuffix(" 00:00:00") if isinstance(label, datetime.date) else repr(label)


def grouped(times: pd.Series, step: str | float | None) -> pd.Series:
    """Each time as the start of its step. Numbers and dates that are written as text are read."""
    times = _as_times(times)
    if step is None:
        return times
    if isinstance(step, numbers.Real) and not isinstance(step, bool) and step > 0:
        if times.dtype.kind not in "iuf":
            raise ValueError(
                f"a number as time_step needs times that are numbers; "
                f"for dates use one of {list(_PERIODS)}"
            )
        return times // step * step
    if step not in _PERIODS:
        raise ValueError(
            f"time_step must be a positive number or one of {list(_PERIODS)}, not {step!r}"
        )
    if times.dtype.kind in "iuf":
        times = _from_clock(times)
    if times.dtype.kind != "M":
        raise ValueError(
            f"time_step={step!r} needs dates, such as 2024-01-31, and not {times.iloc[0]!r}"
        )
    return times.dt.tz_localize(None).dt.to_period(_PERIODS[str(step)]).dt.start_time


def _as_times(times: pd.Series) -> pd.Series:
    if isinstance(times.dtype, pd.PeriodDtype):
        return times.dt.start_time
    if times.dtype.kind in "iufM" or getattr(times.dtype, "ordered", False):
        return times
    distinct = times.astype(object).drop_duplicates()
    for parse in (
        pd.to_numeric,
        lambda x: pd.to_datetime(x, format="ISO8601", utc=True).dt.tz_localize(None),
    ):
        try:
            return times.astype(object).map(dict(zip(distinct, parse(distinct), strict=True)))
        except (ValueError, TypeError):
            continue
    return times.astype(object)


def _from_clock(times: pd.Series) -> pd.Series:
    """Years, dates written as 20240131, or seconds since 1970 or a fraction of them."""
    for low, high, form in ((1000, 2999, "%Y"), (10000101, 29991231, "%Y%m%d")):
        if times.between(low, high).all():
            return pd.to_datetime(times.astype("int64").astype(str), format=form)
    thousands = int(np.clip(np.log10(max(times.max(), 1) / 1e7) // 3, 0, 3))
    return pd.to_datetime(times, unit=("s", "ms", "us", "ns")[thousands])
