"""Times as people write them, and their grouping into steps."""

import numbers

import numpy as np
import pandas as pd

_PERIODS = {"year": "Y", "quarter": "Q", "month": "M", "week": "W", "day": "D", "hour": "h"}
_DAYS = ("%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y", "%m-%d-%Y", "%d.%m.%Y", "%d %b %Y", "%d-%b-%Y")
_NAMED_DAYS = ("%d %B %Y", "%b %d, %Y", "%B %d, %Y", "%b %Y", "%B %Y")
_FORMS = [day + clock for day in _DAYS + _NAMED_DAYS for clock in ("", " %H:%M", " %H:%M:%S")]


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
    readings = [pd.to_datetime(distinct, format=form, errors="coerce") for form in _FORMS]
    whole = [x for x in readings if x.notna().all()]
    if not all(x.equals(whole[0]) for x in whole):
        raise ValueError(
            f"dates such as {distinct.iloc[0]!r} may have the day or the month first; "
            "write them as 2024-01-31"
        )
    if whole:
        return times.astype(object).map(dict(zip(distinct, whole[0], strict=True)))
    return times.astype(object)


def _from_clock(times: pd.Series) -> pd.Series:
    """Years, dates as 20240131, a spreadsheet's days, or seconds since 1970 or parts of them."""
    for low, high, form in ((1000, 2999, "%Y"), (10000101, 29991231, "%Y%m%d")):
        if times.between(low, high).all():
            return pd.to_datetime(times.astype("int64").astype(str), format=form)
    if times.between(20_000, 80_000).all():  # 1954 to 2119; as seconds, all would be one day
        return pd.to_datetime(times, unit="D", origin="1899-12-30")
    thousands = int(np.clip(np.log10(max(times.max(), 1) / 1e7) // 3, 0, 3))
    return pd.to_datetime(times, unit=("s", "ms", "us", "ns")[thousands])
