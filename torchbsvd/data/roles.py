"""What each column of a table holds, told from its name and its first values.

Files, frames and tables of covariates all get their roles here.
"""

import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Collection, Hashable, Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torchbsvd.data.arrays import numbers_in
from torchbsvd.data.labelled import in_one_form

SAMPLE = 5000  # lines
_DIRECTIONS = {"directed", "undirected", "mutual"}  # in Gephi's column Type
_MOST_NAMED = 12

_END_NAMES = ("fromnodeid tonodeid", "source target", "from to", "sender receiver", "src dst")
_ID_SUFFIX = r"s?([ _.-]?(id|idx|index|name))?"
_USER = re.compile(rf"(user|customer|reviewer|rater|visitor|u(?=id)){_ID_SUFFIX}")
_ITEM = re.compile(
    r"(item|movie|film|product|book|song|track|artist|joke|business|anime|game|recipe|article|"
    rf"asin|isbn|sku|stock_?code|i(?=id)){_ID_SUFFIX}"
)
_COUNT = re.compile(
    r"weights?|n|freq(uency)?|(play|listen)?[ _]?counts?|plays|clicks|views|abundance|quantity"
)
_VALUE = re.compile(
    rf"{_COUNT.pattern}|values?|(.*[ _-])?(rating|score)s?|stars|sign|amount|wins|successes|"
    r"strength"
)
_ID = re.compile(r"(?i:(.*[\W_])?(id|uuid)|e(dge)?id|key|index|label|unnamed: \d+|)|.*[a-z]I[dD]")
_TIME = re.compile(r"(.*[\W_])?(time_?stamp|date(time)?|epoch|unix_?time)|(cre|upd|r)ated_at")
_PERIOD = re.compile(r"t|ts|time|year|month|week|day|wave|round|period|season|quarter|session|step")
_OUTCOME = re.compile(
    r"label|y|(is_?)?(click(ed)?|liked?|bought|purchased|correct)|outcome|response"
)
_LAYER = re.compile(
    r"(layer|relation(ship)?|predicate|(edge|tie|link|event|interaction)?[ _.]?(type|kind)|event)|"
    r"(layer|tag)([ _.]?id)?"
)
_POSITION = re.compile(r"(chrom|tx|gene|peak)?[ _.]?(start|end|stop)|pos(ition)?|bp")
_COORDINATE = re.compile(r"(decimal_?)?(lat(itude)?|lo?ng|lon(gitude)?)|easting|northing")
_LENGTH = re.compile(r"((gene|transcript|eff(ective)?)[ _.]?)?len(gth)?")
_PRICE = re.compile(r"(.*[ _.]|unit)?(price|cost)")
_NAME = re.compile(r"(.*[\W_])?(names?|nodes?|vertex|actor|person|subject|site|sample|user|item)")
_OF_ROWS = re.compile(r"name|subject|sample|user|participant|respondent|patient", re.I)
_LEAST_POSITION = 100  # and length. Smaller numbers under such a name are likely measurements
# Seconds since 1970, or their thousandths down to nanoseconds.
CLOCKS = {x: (3e8 * 1000**k, 4.2e9 * 1000**k) for k, x in enumerate(("s", "ms", "us", "ns"))}
_DATES = 19000101, 21001231
_SPELLS = ("onset", "terminus"), ("start", "end"), ("begin", "end"), ("start", "stop")
_ONE_WAY = re.compile(r"winner|loser|cit(ing|ed)|parent|child|predator|prey|superior|dominant")


class Pairs(NamedTuple):
    """What the names of its columns say of a table."""

    ends: list[int]
    kind: str  # "network", "cells", or "ratings" of items by users


def plain(name: Hashable) -> str:
    """In lower case, without a comment's mark before it or a type behind it, as in id:token."""
    return re.sub(r"^[#%]\s*|:(token|float)(_seq)?$", "", str(name).lower())


def named_pairs(columns: Iterable[Hashable]) -> Pairs | None:
    names = list(map(plain, columns))
    for ends in map(str.split, _END_NAMES):
        if all(end in names for end in ends):
            return Pairs([names.index(end) for end in ends], "network")
    if {"head", "tail"} <= set(names):  # either may be the source
        return Pairs(sorted(map(names.index, ("head", "tail"))), "network")
    names = ["column" if name == "col" else name for name in names]
    if {"row", "column", "value"} <= set(names):
        return Pairs([names.index("row"), names.index("column")], "cells")
    if names[1:] == ["variable", "value"]:
        return Pairs([0, 1], "cells")
    found = [[j for j, name in enumerate(names) if x.fullmatch(name)] for x in (_USER, _ITEM)]
    return Pairs([found[0][0], found[1][0]], "ratings") if all(found) else None


def names_a_count(name: Hashable) -> bool:
    return bool(_COUNT.fullmatch(plain(name)))


def names_a_value(name: Hashable) -> bool:
    return bool(_VALUE.fullmatch(plain(name).removeprefix("edge_")))


def names_one_way(names: Iterable[Hashable]) -> bool:
    """Whether ends of such names make ties that are seldom returned."""
    return any(_ONE_WAY.search(plain(name)) for name in names)


def is_of_directions(column: pd.Series) -> bool:
    return {str(x).lower() for x in column.iloc[:SAMPLE].unique()} <= _DIRECTIONS


def spell_around(columns: list[Any], time: Hashable) -> tuple[Any, Any] | None:
    """The columns of a start and an end, such as start_date and end_date, if `time` is one."""
    by_name = {plain(name): name for name in columns}
    for name, (first, last) in itertools.product(by_name, _SPELLS):
        other = name.replace(first, last)
        if other != name and other in by_name and plain(time) in (name, other):
            return by_name[name], by_name[other]
    return None


def names_an_id(name: Hashable) -> bool:
    return bool(_ID.fullmatch(str(name)) or _ID.fullmatch(plain(name)))


def names_the_rows(name: Hashable) -> bool:
    return bool(_OF_ROWS.fullmatch(str(name)))


def names_a_time(name: Hashable) -> bool:
    return bool(_TIME.fullmatch(plain(name)))


def are_clock_times(values: Any) -> bool:
    return any(
        low <= values.min() and values.max() <= high for low, high in (_DATES, *CLOCKS.values())
    )


def aside_in_a_matrix(
    names: list[str],
    settled: Collection[int],
    is_text: Callable[[int], bool],
    numbers: Callable[[int], Any],
) -> dict[int, str]:
    """The role of each column that holds no measurements, besides those that are `settled`.

    Each of a matrix's many names may be that of a measurement, so the values must agree. A tool
    puts its bookkeeping first, and there less is asked.
    """
    # ID is also Idaho, and Indonesia.
    are_codes = sum(len(x) == 2 and x.isupper() and x.isalpha() for x in names) > 3
    stems = Counter(re.split(r"[\W\d_]", name, maxsplit=1)[0] for name in names)
    # A constant stands out where the other columns are a series, such as S1, S2 and S3.
    series = stems.most_common(1)[0]
    # Alone, such a name may be that of a gene or a measurement.
    coordinates = [j for j, name in enumerate(names) if _COORDINATE.fullmatch(plain(name))]
    coordinates = coordinates if 2 == len(coordinates) < len(names) - 2 else []
    aside = {}
    is_leading = True
    for j, name in enumerate(names):
        if j in settled:
            continue
        if is_text(j):
            aside[j] = "text"
            continue
        if j in coordinates:
            aside[j] = "a position"
            continue
        suspect = is_leading or names_an_id(name) or re.search("time|date|^ts?$|_at$", name, re.I)
        stands_out = 2 * series[1] > len(names) and not name.startswith(series[0])
        found = _bookkeeping(name, numbers(j), is_leading, stands_out) if suspect else None
        if found and not are_codes:
            aside[j] = found
        else:
            is_leading = False
    return aside


def _bookkeeping(name: str, values: Any, is_leading: bool, stands_out: bool) -> str | None:
    if not len(values):
        return None
    are_whole = (values % 1 == 0).all()
    is_period = _PERIOD.fullmatch(plain(name))
    if names_an_id(name) and plain(name).endswith("id") and are_whole:
        return "an id"
    if (names_a_time(name) or is_period) and are_clock_times(values):
        return "a time"
    if not is_leading:
        return None
    if is_period and are_whole and len(name) > 1 and plain(name) != "time":
        return "a time"
    if (
        are_whole
        and np.median(values) >= _LEAST_POSITION
        and (found := _by_name(name)) != "a price"
        and found
    ):
        return found
    is_constant = len(values) > 3 and (values == values[0]).all() and values[0] not in (0, 1)
    return "a constant" if is_constant and (stands_out or names_an_id(name)) else None


def _by_name(name: Hashable) -> str | None:
    kinds = {"a position": _POSITION, "a length": _LENGTH, "a price": _PRICE}
    return next((kind for kind, x in kinds.items() if x.fullmatch(plain(name))), None)


def is_outcome(name: Hashable, column: pd.Series) -> bool:
    """Whether it says yes or no of each pair."""
    if not _OUTCOME.fullmatch(plain(name)):
        return False
    answers = set(numbers_in(column.dropna()))
    return answers <= {0, 1} and (answers != {0} or len(column) >= SAMPLE)


def role(name: Hashable, column: pd.Series) -> str:
    """In a list of pairs, such as "a value" or "an id". A column without a name has its number."""
    column = column.iloc[:SAMPLE].dropna()
    is_nameless = str(name).isdigit()
    if names_a_value(name) or is_outcome(name, column):
        return "a value"
    if _LAYER.fullmatch(plain(name)) and column.nunique() > 1:
        return "a layer"
    if names_an_id(name) or plain(name) == "state_label":
        return "an id"
    is_period = _PERIOD.fullmatch(plain(name)) or plain(name) in _SPELLS[0]
    if names_a_time(name) or is_period or column.dtype.kind == "M":
        return "a time"
    values = numbers_in(column).dropna().to_numpy()
    if 2 * len(values) < len(column) or not len(column):
        return "text"
    if found := _by_name(name):
        return found
    if _COORDINATE.fullmatch(plain(name)):
        return "a position"
    if are_clock_times(values):
        return "a time"
    steps = np.diff(values)
    if len(values) >= 8 and values[0] in (0, 1) and (steps == 1).all():
        return "an id"
    if len(values) >= 8 and not steps.any() and not is_nameless and len(column) < SAMPLE:
        return "a constant"
    rises = (steps >= 0).all() and (steps > 0).mean() > 0.5 if len(values) >= 20 else False
    return "a time" if rises and is_nameless and (values % 1 == 0).all() else "a value"


def _roles(table: pd.DataFrame, ends: list[int]) -> dict[int, str]:
    names = list(table.columns)
    roles = {j: role(x, table.iloc[:, j]) for j, x in enumerate(names) if j not in ends}
    if ends == [0, 2] and len(names) == 3 and roles[1] == "text" and table.iloc[:, 1].nunique() > 1:
        roles[1] = "a layer"  # between a subject and an object
    # Without a header, numbers that stand before an end say where or when.
    for j in [j for j, found in roles.items() if found == "a value" and str(names[j]).isdigit()]:
        column = table.iloc[:, j]
        if j < max(ends[:2], default=0):
            is_layer = column.nunique() <= _MOST_NAMED and column.max() <= _MOST_NAMED
            roles[j] = "a layer" if is_layer else "a time"
        elif column.nunique() > 1 and any(table.iloc[:, k].equals(column) for k in range(j)):
            roles[j] = "a copy"
    return roles


def layer_column(table: pd.DataFrame, ends: list[int]) -> int | None:
    """The first further column that names kinds of tie."""
    found = (j for j, x in _roles(table, ends).items() if x == "a layer")
    return next((j for j in found if not is_of_directions(table.iloc[:, j])), None)


def value_columns(table: pd.DataFrame, ends: list[int], notes: list[str]) -> list[int]:
    """The further columns that may hold the value. Where there are several, the user must say."""
    names, roles = list(table.columns), _roles(table, ends)
    values = [j for j, found in roles.items() if found == "a value"]
    named = [j for j in values if names_a_value(names[j])]
    named = named or [j for j in values if is_outcome(names[j], table.iloc[:SAMPLE, j])]
    values = named if len(named) == 1 else values
    if aside := {j: x for j, x in roles.items() if j not in values and names[j] != ""}:
        notes.append(about_set_aside(names, aside))
    return values


def about_set_aside(names: list[Any], roles: dict[int, str]) -> str:
    listed = [f"{names[j]!r} ({found})" for j, found in roles.items()]
    more = f" and {len(listed) - _MOST_NAMED} more" * (len(listed) > _MOST_NAMED)
    return f"columns set aside: {', '.join(listed[:_MOST_NAMED])}{more}"


def shortened(names: list[Any]) -> str:
    return str(names[:_MOST_NAMED]) + " and more" * (len(names) > _MOST_NAMED)


def id_column(table: pd.DataFrame, labels: Collection[Hashable]) -> int | None:
    """The column of a table of covariates that holds most of the labels, each once.

    A rank can pass for ids that are numbers, so then the name must say so too.
    """
    wanted = {in_one_form(str(label)) for label in labels}
    for j, (name, column) in enumerate(table.items()):
        is_named = names_an_id(name) or _NAME.fullmatch(plain(name))
        if (is_named or column.dtype.kind not in "biuf") and column.is_unique:
            texts = {in_one_form(str(x)).removesuffix(".0") for x in column}
            if 2 * len({x.removesuffix(".0") for x in wanted} & texts) > len(wanted):
                return j
    return None


def lookalikes(texts: Iterable[str]) -> tuple[str, str] | None:
    """Two that differ only in case, in the width of their letters, or in a last full stop."""
    seen: dict[str, str] = {}
    for text in texts:
        twin = seen.setdefault(unicodedata.normalize("NFKC", text).casefold().rstrip("."), text)
        if twin != text:
            return twin, text
    return None
