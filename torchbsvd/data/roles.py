"""What the columns of a list of pairs hold, told from their names and their first values."""

import re
from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torchbsvd.data.arrays import numbers_in

SAMPLE = 5000  # lines

_END_NAMES = ("fromnodeid tonodeid", "source target", "from to", "sender receiver", "src dst")
_ID_SUFFIX = r"s?([ _.-]?(id|idx|index|name))?"
_USER = re.compile(rf"(user|customer|reviewer|rater|visitor|u(?=id)){_ID_SUFFIX}")
_ITEM = re.compile(
    r"(item|movie|film|product|book|song|track|artist|joke|business|anime|game|recipe|article|"
    rf"asin|isbn|i(?=id)){_ID_SUFFIX}"
)
_COUNT = re.compile(r"weights?|n|freq(uency)?|(play|listen)?[ _]?counts?|plays|clicks|views")
_VALUE = re.compile(rf"{_COUNT.pattern}|values?|(.*[ _-])?(rating|score)s?|stars|sign|amount")
_ID = re.compile(r"(?i:(.*[\W_])?(id|uuid)|e(dge)?id|key|index|label|unnamed: \d+|)|.*[a-z]I[dD]")
_TIME = re.compile(r"(.*[\W_])?(time_?stamp|date(time)?|epoch|unix_?time)|(cre|upd|r)ated_at")
_PERIOD = re.compile(r"t|ts|time|year|month|week|day")
# Dates written as 20240131; and seconds since 1970, or their thousandths down to nanoseconds.
_CLOCKS = [(19000101, 21001231), *((3e8 * 1000**k, 4.2e9 * 1000**k) for k in range(4))]


class Pairs(NamedTuple):
    """What the names of its columns say of a table."""

    ends: list[int]
    kind: str  # "network", "cells", or "ratings" of items by users


def named_pairs(columns: Iterable[Hashable]) -> Pairs | None:
    names = [str(column).lower() for column in columns]
    for ends in map(str.split, _END_NAMES):
        if all(end in names for end in ends):
            return Pairs([names.index(end) for end in ends], "network")
    names = ["column" if name == "col" else name for name in names]
    if {"row", "column", "value"} <= set(names):
        return Pairs([names.index("row"), names.index("column")], "cells")
    if names[1:] == ["variable", "value"]:
        return Pairs([0, 1], "cells")
    found = [[j for j, name in enumerate(names) if x.fullmatch(name)] for x in (_USER, _ITEM)]
    return Pairs([found[0][0], found[1][0]], "ratings") if all(found) else None


def names_a_count(name: Hashable) -> bool:
    return bool(_COUNT.fullmatch(str(name).lower()))


def names_an_id(name: Hashable) -> bool:
    return bool(_ID.fullmatch(str(name)))


def names_a_time(name: Hashable) -> bool:
    return bool(_TIME.fullmatch(str(name).lower()))


def may_name_a_time(name: str) -> bool:
    """A quick test, which spares the other columns of a wide matrix a look at their values."""
    return bool(re.search("time|date|^ts?$|_at$", name, re.I))


def _are_clock_times(values: Any) -> bool:
    return any(low <= values.min() and values.max() <= high for low, high in _CLOCKS)


def role_in_a_matrix(name: str, values: Any) -> str | None:
    """A matrix has many names, and each may be a measurement. So the values must agree."""
    if not len(values):
        return None
    if names_an_id(name) and name.lower().endswith("id") and (values % 1 == 0).all():
        return "an id"
    timed = names_a_time(name) or _PERIOD.fullmatch(name.lower())
    return "a time" if timed and _are_clock_times(values) else None


def role(name: Hashable, column: pd.Series) -> str:
    """ "a value", "an id", "a time" or "text". A column without a name has its number."""
    column, lower = column.iloc[:SAMPLE].dropna(), str(name).lower()
    if _VALUE.fullmatch(lower):
        return "a value"
    if names_an_id(name):
        return "an id"
    if names_a_time(name) or _PERIOD.fullmatch(lower) or column.dtype.kind == "M":
        return "a time"
    values = numbers_in(column).dropna().to_numpy()
    if 2 * len(values) < len(column) or not len(column):
        return "text"
    if _are_clock_times(values):
        return "a time"
    steps = np.diff(values)
    if len(values) >= 8 and values[0] in (0, 1) and (steps == 1).all():
        return "an id"
    rises = (steps >= 0).all() and (steps > 0).mean() > 0.5 if len(values) >= 20 else False
    return "a time" if rises and lower.isdigit() and (values % 1 == 0).all() else "a value"


def value_columns(table: pd.DataFrame, ends: list[int], notes: list[str]) -> list[int]:
    """The further columns that may hold the value. Where there are several, the user must say."""
    names = list(table.columns)
    roles = {j: role(x, table.iloc[:, j]) for j, x in enumerate(names) if j not in ends}
    values = [j for j, found in roles.items() if found == "a value"]
    named = [j for j in values if _VALUE.fullmatch(str(names[j]).lower())]
    values = named if len(named) == 1 else values
    aside = [
        f"{names[j]!r} ({found})"
        for j, found in roles.items()
        if j not in values and names[j] != ""
    ]
    if aside:
        notes.append(f"columns set aside: {', '.join(aside)}")
    return values
