"""Times as people write them, in a column, as keys or in a file, and the steps that they make."""

import numbers
import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from torchbsvd.data.roles import CLOCKS, shortened

_PERIODS = {"year": "Y", "quarter": "Q", "month": "M", "week": "W", "day": "D", "hour": "h"}
_YEAR = r"(?<!\d)(?:1[5-9]|2[01])\d\d(?!\d)"
_ZONE = r"(?<=\d\d:\d\d)((?::\d\d(?:\.\d+)?)?(?: ?[AP]M)?) ?(?:Z|UTC|GMT)?([+-]\d\d(?::?\d\d)?)?$"
_DAY_AND_MONTH = r"^(\d\d?)([/.-])(\d\d?)[/.-]\d{4}"
_NUMBERED = re.compile(r"(\D*)(\d+)(?:(\D+)(\d+))?(\D*)")
_DIGITS = {4: "%Y", 6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_SHEET_DAYS = 20_000, 80_000  # 1954 to 2119
_UNEVEN = 1.5  # of the longest gap to the shortest. Months differ by a tenth


def grouped(times: pd.Series, step: str | float | None) -> pd.Series:
    """Each time as the start of its step. Numbers and dates that are written as text are read."""
    if isinstance(times.dtype, pd.PeriodDtype):
        times = times.dt.start_time
    elif times.dtype.kind not in "iufM" and not getattr(times.dtype, "ordered", False):
        codes, distinct = pd.factorize(times.astype(object), use_na_sentinel=False)
        read = _read(pd.Series(distinct, dtype=object), by_the_wall_clock=step is not None)
        times = read.take(codes).set_axis(times.index)
    if step is None:
        return times
    if isinstance(step, numbers.Real) and not isinstance(step, bool) and step > 0:
        if times.dtype.kind not in "iuf":
            raise ValueError(
                f"a number as time_step needs times that are numbers; "
                f"for dates use one of {list(_PERIODS)}"
            )
        if times.dtype.kind != "f" and step % 1 == 0:
            return times // step * step
        # 0.3 / 0.1 falls just short of 3.
        return ((times / step).round(9) // 1 * step).round(12)
    if step not in _PERIODS:
        raise ValueError(
            f"time_step must be a positive number or one of {list(_PERIODS)}, not {step!r}"
        )
    if times.dtype.kind in "iuf":
        times = _from_a_clock(times, str(step))
    if times.dtype.kind != "M":
        raise ValueError(
            f"time_step={step!r} needs dates with a year of four digits, such as 2024-01-31, and "
            f"not {times.iloc[0]!r}"
        )
    return times.dt.tz_localize(None).dt.to_period(_PERIODS[str(step)]).dt.start_time


def _read(times: pd.Series, by_the_wall_clock: bool) -> pd.Series:
    """As numbers or as dates, if all are such."""
    if (found := pd.to_numeric(times, errors="coerce")).notna().all():
        return found
    text = times.astype(str).str.strip()
    # Without a year, pandas would make a date of "May" or of "T1". 2011/12 may be a season.
    is_season = text.str.fullmatch(r"\d{4}[/-]\d\d").all() and all(
        (int(x[:4]) + 1) % 100 == int(x[5:]) for x in text
    )
    if not text.str.contains(_YEAR).all() or (is_season and len(text) > 1):
        return times
    if text.str.fullmatch(r"\d{4}-?W\d\d?").all():
        return pd.to_datetime(text.str.replace("-", "") + "-1", format="%GW%V-%u")
    text = text.str.replace(r"(?i)^(Q[1-4])\W*(\d{4})$", r"\2\1", regex=True)
    text = text.str.replace(r"(?i)^(\d{4})\W*(Q[1-4])$", r"\1\2", regex=True)
    if by_the_wall_clock or text.str.extract(_ZONE)[1].nunique() < 2:
        text = text.str.replace(_ZONE, r"\1", regex=True)
    day_first = _has_the_day_first(text)
    dates = pd.to_datetime(text, "coerce", dayfirst=day_first, utc=True, format="mixed")
    return times if dates.isna().any() else dates.dt.tz_localize(None)


def _has_the_day_first(text: pd.Series) -> bool:
    parts = text.str.extract(_DAY_AND_MONTH).dropna()
    first, second = parts[0].astype(int), parts[2].astype(int)
    day_first, month_first = (first > 12).any(), (second > 12).any()
    day_first |= not month_first and (parts[1] == ".").any()
    if day_first == month_first and (first != second).any():
        raise ValueError(
            f"dates such as {text[(first != second).idxmax()]!r} may have the day or the month "
            "first; write them as 2024-01-31"
        )
    return bool(day_first)


def _as_calendar_digits(times: pd.Series) -> pd.Series | None:
    """Such as 2024, 202401 or 20240131."""
    digits = len(str(int(times.max())))
    years = times // 10 ** max(0, digits - 4)
    if digits not in _DIGITS or (times % 1 != 0).any():
        return None
    # Seconds since 1970 have ten digits too, but start with 19 only from 2030 on.
    if not years.between(1000 if digits < 10 else 1900, 2999).all():
        return None
    dates = pd.to_datetime(times.astype("int64").astype(str), "coerce", format=_DIGITS[digits])
    return None if dates.isna().any() else dates


def _from_a_clock(times: pd.Series, step: str) -> pd.Series:
    """Digits of the calendar, a spreadsheet's days, or seconds since 1970 or parts of them."""
    has_hours = step != "hour" or times.max() >= 1e9
    if has_hours and (dates := _as_calendar_digits(times)) is not None:
        return dates
    if times.between(*_SHEET_DAYS).all() and (step != "hour" or (times % 1 != 0).any()):
        return pd.to_datetime(times, unit="D", origin="1899-12-30").dt.round("s")
    for unit, bounds in CLOCKS.items():
        if times.between(*bounds).all():
            return pd.to_datetime(times, unit=unit)
    raise ValueError(
        f"times from {times.min():.12g} to {times.max():.12g} are no dates, and may count seconds, "
        "milliseconds or days. Give the length of a step in their unit, such as time_step=3600 "
        "for an hour of seconds"
    )


def in_order(times: list[Any], is_chosen: bool) -> list[Any]:
    """Of distinct times. `is_chosen` says that somebody may have put them in their order."""
    if not any(isinstance(x, str) for x in times):
        return sorted(times)
    texts = list(map(str, times))
    # An alphabetical order, such as a groupby leaves, says nothing of time.
    if len(times) < 2 or (is_chosen and texts != sorted(texts)):
        return times
    if (keys := _numbers_in_names(texts)) is None:
        hint = "use numbers, dates such as 2024-01-31, or an ordered category"
        hint = "pass a list of the matrices, in their order" if is_chosen else hint
        raise ValueError(f"the times {shortened(times)} have no clear order; {hint}")
    return [times[k] for k in sorted(range(len(times)), key=keys.__getitem__)]


def _numbers_in_names(texts: list[str]) -> list[tuple[int, ...]] | None:
    """Of such as "wave 2", "2024-S1", "S1E2" or "wave B". In "Q1-24" the year may be either."""
    if all(re.fullmatch(r"(.*\W)?[A-Za-z]", x) and x[:-1] == texts[0][:-1] for x in texts):
        return [(ord(x[-1].lower()),) for x in texts]
    pieces = [x for x in map(_NUMBERED.fullmatch, texts) if x]
    if len(pieces) < len(texts) or len({(x[1], x[3]) for x in pieces}) > 1:
        return None
    keys: list[tuple[int, ...]] = [(int(x[2]), int(x[4] or 0)) for x in pieces]
    if all(re.fullmatch(_YEAR, x[4] or "") for x in pieces):
        keys = [key[::-1] for key in keys]
    elif pieces[0][3] and len({key[1] for key in keys}) > 1:
        leads = all(re.fullmatch(_YEAR, x[2]) for x in pieces)
        if not (leads or re.fullmatch(r"(?i)\W*(?![QHMW]\W*$)[a-z]+\W*", pieces[0][3])):
            return None
    return keys if len(set(keys)) == len(keys) else None


def gaps_between(times: list[Hashable]) -> list[float] | None:
    """From each rising time to the next, in usual steps. None if they are evenly spaced."""
    if len(times) < 3 or any(isinstance(x, str) for x in times):
        return None
    places = pd.Series(times)
    if places.dtype.kind in "iuf" and places.max() > 9999:
        dates = _as_calendar_digits(places)
        places = places if dates is None else dates
    gaps = np.diff(pd.to_numeric(places)).astype(float)
    if gaps.max() <= _UNEVEN * gaps.min():
        return None
    gaps /= np.quantile(gaps, 0.5, method="lower")
    return list(np.where(abs(gaps - gaps.round()) < 0.11 * gaps, gaps.round(), gaps).tolist())
