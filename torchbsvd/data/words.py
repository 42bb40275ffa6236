"""Columns of words, as numbers that can be turned back."""

import re
from collections.abc import Collection, Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torchbsvd.data.arrays import numbers_in
from torchbsvd.data.labelled import caution, in_one_form
from torchbsvd.data.roles import names_a_time, names_an_id, names_the_rows, plain
from torchbsvd.data.scales import known_scale

MOST_LEVELS = 50  # of a category. Each takes a column of the model
_LEAST_ROWS = 10
_ROWS_A_LEVEL = 3
_DATE = re.compile(r"\d+[-/.]\d+[-/.]\d+.*")


class Coding(NamedTuple):
    """How a user's column became numbers."""

    dtype: str = "float64"
    words: list[Any] | None = None  # by their numbers, with None for one that is not used
    is_ordered: bool = False


def spelling(word: Any) -> str:
    """The same for all ways to write one level. A file gives "7" where a table gives 7.0."""
    return in_one_form(str(word)).strip().casefold().removesuffix(".0")


def repeats_its_words(name: Hashable, words: Sequence[Any]) -> bool:
    """As a category does, unlike ids, dates and free text."""
    distinct = set(map(spelling, set(words)))
    is_id = (names_an_id(name) and plain(name) != "label") or names_the_rows(name)
    if is_id or names_a_time(name) or all(map(_DATE.fullmatch, distinct)):
        return False
    return len(words) >= _LEAST_ROWS and 2 <= len(distinct) <= len(words) / _ROWS_A_LEVEL


def too_many_levels(name: Hashable, count: int) -> str:
    return (
        f"the column {name!r} has {count:,} levels, and a category may have {MOST_LEVELS}; "
        "merge its rare ones"
    )


def with_coded_words(
    frame: pd.DataFrame, numbered: pd.DataFrame, stated: Collection[Hashable], notes: list[str]
) -> tuple[pd.DataFrame, dict[Hashable, Coding]]:
    """`numbered` is the frame with its answers on a scale as numbers. Other text stays as it is."""
    coded, codings, aside = numbered.copy(deep=False), {}, []
    for j, (name, column) in enumerate(frame.items()):
        is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
        if column.dtype.kind in "biuf":
            codings[name] = Coding(str(column.dtype))
            continue
        seen = column.dropna().astype(object)
        distinct = pd.Series(seen.unique(), dtype=object)
        is_truth = all(isinstance(x, bool | np.bool_) for x in distinct)
        are_numbers = numbers_in(seen).notna().mean() > 0.5 and not (is_categorical or is_truth)
        is_answer = numbered.dtypes.iloc[j].kind == "f"
        is_wanted = name in stated or is_answer or repeats_its_words(name, seen.tolist())
        if column.dtype.kind in "mM" or are_numbers or not len(seen) or not is_wanted:
            continue
        if is_answer:
            numbers = dict(zip(seen, numbered.iloc[:, j].dropna().astype(int), strict=True))
        else:
            numbers = _numbers_of_a_scale(column, distinct)
        codings[name] = _coding(str(column.dtype), distinct, numbers)
        if not numbers and (count := len(codings[name].words or ())) > MOST_LEVELS:
            if name in stated:
                raise ValueError(too_many_levels(name, count))
            caution(notes, f"{too_many_levels(name, count)}. It is set aside")
            aside.append(j)
            del codings[name]
            continue
        values = column.astype(object).map(numbers) if numbers else codes_of(column, codings[name])
        coded.isetitem(j, values.to_numpy(float))
    kept = [j for j in range(frame.shape[1]) if j not in aside]
    return coded.iloc[:, kept] if aside else coded, codings


def _numbers_of_a_scale(column: pd.Series, distinct: Iterable[Any]) -> dict[Any, int]:
    if getattr(column.dtype, "ordered", False):
        return {word: k for k, word in enumerate(column.cat.categories, 1)}
    scale = known_scale(map(str, distinct))
    return {} if scale is None else {word: scale[str(word).lower()] for word in distinct}


def _coding(dtype: str, distinct: Iterable[Any], numbers: dict[Any, int]) -> Coding:
    if not numbers:
        first = {spelling(word): word for word in reversed(list(distinct))}
        return Coding(dtype, [first[key] for key in sorted(first)])
    words = {number: word for word, number in numbers.items()}
    return Coding(dtype, [words.get(k) for k in range(max(words) + 1)], is_ordered=True)


def codes_of(column: pd.Series, coding: Coding) -> pd.Series:
    """As floats. A word that the coding lacks is an error."""
    if coding.words is None:
        numbers = numbers_in(column)
    else:
        known = {spelling(x): k for k, x in enumerate(coding.words) if x is not None}
        codes, distinct = pd.factorize(column)
        table = np.array([*(known.get(spelling(x), np.nan) for x in distinct), np.nan])
        numbers = pd.Series(table[codes], column.index)
    if (unknown := numbers.isna().to_numpy() & column.notna().to_numpy()).any():
        fault = "no number" if coding.words is None else "none of the levels that were fitted"
        raise ValueError(
            f"the column {column.name!r} holds {column[unknown].iloc[0]!r}, which is {fault}; "
            "correct it, or make it missing"
        )
    return numbers


def decoded(numbers: Any, coding: Coding) -> Any:
    """An array of the user's own kind, from numbers without gaps."""
    if coding.words is None:
        return pd.array(numbers, np.dtype(float)).astype(coding.dtype)
    words = pd.Series(coding.words, dtype=object)
    values = words.iloc[numbers.astype(int)].reset_index(drop=True).infer_objects()
    if coding.dtype == "category":
        return pd.Categorical(values, words.dropna().tolist(), coding.is_ordered)
    return values.astype(coding.dtype).array


def in_one_coding(
    values: Any, columns: Sequence[Hashable], codings: Sequence[dict[Hashable, Coding]]
) -> dict[Hashable, Coding]:
    """For a batch [D, m, n] whose tables were coded apart. It renumbers the values in place."""
    shared = dict(codings[0])
    for j, name in enumerate(columns):
        each = [x.get(name, Coding()) for x in codings]
        if all(x.words == each[0].words for x in each):
            continue
        if any(x.words is None or x.is_ordered for x in each):
            raise ValueError(f"the tables differ in the levels of {name!r}; make it categorical")
        shared[name] = _coding(each[0].dtype, [word for x in each for word in x.words or ()], {})
        for table, coding in zip(values, each, strict=True):
            numbers = codes_of(pd.Series(coding.words), shared[name]).to_numpy()
            seen = ~np.isnan(table[:, j])
            table[seen, j] = numbers[table[seen, j].astype(int)]
    return shared
