"""Answers in words, as numbers in their order."""

import re
from collections.abc import Iterable

import pandas as pd

_MOST_LEVELS = 11
# A bar parts the ways to say one level.
_SCALES = (
    "strongly disagree, disagree, somewhat disagree|slightly disagree, "
    "neutral|neither agree nor disagree|undecided, somewhat agree|slightly agree, agree, "
    "strongly agree",
    "never, very rarely, rarely|seldom, occasionally, sometimes, often|frequently, "
    "very often, always",
    "very poor, poor, fair, good, very good, excellent",
    "very dissatisfied, dissatisfied, somewhat dissatisfied, "
    "neutral|neither satisfied nor dissatisfied, somewhat satisfied, satisfied, very satisfied",
    "very unlikely, unlikely, somewhat unlikely, neutral, somewhat likely, likely, very likely",
    "very low, low, medium|moderate, high, very high",
    "not at all, slightly|a little, moderately|somewhat, very|quite a bit, extremely",
)
_NUMBERED = re.compile(r"\(?(\d{1,2})(?:[).:] | [-=] |=| \()[^\W\d].*")  # as in "1 - Never"


def known_scale(words: Iterable[str]) -> dict[str, int] | None:
    """The words in lower case with their numbers, if they bear those or are of one usual scale."""
    given = {word.lower() for word in words}
    numbered = {int(x[1]): x[0] for x in map(_NUMBERED.fullmatch, given) if x}
    if len(numbered) == len(given) > 1:
        return {numbered[number]: number for number in sorted(numbered)}
    for scale in _SCALES:
        levels = [found for x in scale.split(", ") if (found := given & set(x.split("|")))]
        if len(levels) > 2 and set().union(*levels) == given:
            return {word: k for k, level in enumerate(levels, 1) for word in sorted(level)}
    return None


def about_scale(numbers: dict[str, int]) -> str:
    listed = ", ".join(f"{word} = {number}" for word, number in list(numbers.items())[:12])
    return f"answers in words are taken in this order: {listed}"


def with_numbered_answers(frame: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """Ordered categories of words become 1, 2, 3, and so do plain words of a usual scale."""
    worded = [j for j, kind in enumerate(frame.dtypes) if kind.kind == "O"]
    columns = {j: frame.iloc[:, j] for j in worded}
    orders = {
        j: x.cat.categories.tolist()
        for j, x in columns.items()
        if getattr(x.dtype, "ordered", False) and x.cat.categories.dtype.kind == "O"
    }
    longest: list[str] = max(orders.values(), key=len, default=[])
    scales = {}
    for j, order in orders.items():
        # A column may lack the levels that nobody chose.
        order = longest if [x for x in longest if x in order] == order else order
        scales[j] = {word: k for k, word in enumerate(order, 1)}
    rest = {
        j: {*map(str, x.dropna().unique())}
        for j, x in columns.items()
        if j not in orders and x.iloc[:200].nunique() <= _MOST_LEVELS
    }
    rest = {j: words for j, words in rest.items() if words and is_of_a_scale(words)}
    if len(rest) > 1 and (known := known_scale(set().union(*rest.values()))):
        scales |= {j: {word: known[word.lower()] for word in words} for j, words in rest.items()}
        notes.append(about_scale(known))
    elif orders:
        notes.append(about_scale({word: k for k, word in enumerate(longest, 1)}))
    frame = frame.copy(deep=False) if scales else frame
    for j, scale in scales.items():
        frame.isetitem(j, columns[j].astype(object).map(scale).astype(float))
    return frame


def is_of_a_scale(words: Iterable[str]) -> bool:
    given = {word.lower() for word in words}
    if all(map(_NUMBERED.fullmatch, given)):
        return len(given) <= _MOST_LEVELS
    return any(given <= set(scale.replace("|", ", ").split(", ")) for scale in _SCALES)
