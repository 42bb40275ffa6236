"""A family for each column of a table. Of all but categories, only the order counts."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy
import torch
from torch import Tensor

from torchbsvd.data.roles import shortened
from torchbsvd.data.words import MOST_LEVELS, Coding, codes_of, decoded, spelling, too_many_levels
from torchbsvd.families import COLUMN_FAMILIES, MIXED
from torchbsvd.families.family import Family, Rule
from torchbsvd.families.likelihood import Likelihood, Setting

MOST_ORDINAL_LEVELS = 11
_COUNTS = "poisson", "negative_binomial"
_LARGEST_COUNT = 100_000  # in a stated family of counts, whose every value is a level


class Mixed(Family):
    name, size_option, noise_name = MIXED, None, None
    options, priors = (), ()
    discrete, simple_zeros, by_column = False, False, True

    def rules(self, y: Tensor, w: Tensor | None) -> list[Rule]:
        return []

    def likelihood(self, setting: Setting) -> Likelihood:
        raise TypeError("the law of a table's cells follows from the margins of its columns")


class Variable(NamedTuple):
    """A column of the user's. A category becomes a column of 0 and 1 for each level."""

    name: Hashable
    family: str
    coding: Coding

    @property
    def is_category(self) -> bool:
        return self.family == "categorical"

    @property
    def is_number(self) -> bool:
        return self.family == "gaussian"

    @property
    def labels(self) -> list[Hashable]:
        if not self.is_category:
            return [self.name]
        return [f"{self.name}[{word}]" for word in self.coding.words or () if word is not None]

    @property
    def width(self) -> int:
        return len(self.labels)

    @property
    def codes(self) -> list[int]:
        return [k for k, word in enumerate(self.coding.words or ()) if word is not None]


def is_coarse(seen: Any) -> bool:
    """Whether some values are few levels that come again and again."""
    count = len(np.unique(seen))
    return 2 <= count <= min(MOST_ORDINAL_LEVELS, len(seen) / 3)


def variables_of(
    values: Any,
    names: Sequence[Hashable],
    codings: Mapping[Hashable, Coding],
    stated: Mapping[Hashable, str],
) -> list[Variable]:
    """Of values [D, m, n]. Numbers that are stated to be a category are renumbered in place."""
    known = {str(name) for name in names}
    if unknown := [x for x in stated if str(x) not in known]:
        raise ValueError(
            f"family names the column {unknown[0]!r}, and the table has {shortened(list(names))}"
        )
    stated = {str(name): family for name, family in stated.items()}
    variables = []
    for j, name in enumerate(names):
        column, coding = values[..., j], codings.get(name, Coding())
        seen = column[~np.isnan(column)]
        variable = Variable(name, stated.get(str(name)) or _usual_family(seen, coding), coding)
        _check(variable, seen)
        if variable.is_category and coding.words is None:
            levels, column[~np.isnan(column)] = np.unique(seen, return_inverse=True)
            words = [int(x) if x % 1 == 0 else x for x in levels.tolist()]
            variable = variable._replace(coding=coding._replace(words=words))
        variables.append(variable)
    return variables


def _usual_family(seen: Any, coding: Coding) -> str:
    if len(np.unique(seen)) == 2 and len(coding.words or ()) <= 2:
        return "bernoulli"
    if coding.words is not None:
        return "ordinal" if coding.is_ordered else "categorical"
    return "ordinal" if is_coarse(seen) else "gaussian"


def _check(variable: Variable, seen: Any) -> None:
    name, family, coding = variable
    count = len(np.unique(seen))
    are_counts = ((seen % 1 == 0) & (seen >= 0) & (seen <= _LARGEST_COUNT)).all()
    lacks_order = coding.words is not None and not coding.is_ordered and count > 2
    faults = {
        f"it must be one of {', '.join(COLUMN_FAMILIES)}": family not in COLUMN_FAMILIES,
        f"it has {count} values": family == "bernoulli" and count > 2,
        "it has only one value": variable.is_category and count < 2,
        "its words have no order: make it an ordered pandas.Categorical": (
            lacks_order and not variable.is_category
        ),
        "it holds words": coding.words is not None and family in (*_COUNTS, "gaussian"),
        f"counts are whole numbers from 0 to {_LARGEST_COUNT:,}": family in _COUNTS
        and not are_counts,
    }
    if fault := next(filter(faults.get, faults), None):
        raise ValueError(f"the family of the column {name!r} cannot be {family!r}: {fault}")
    if variable.is_category and count > MOST_LEVELS:
        raise ValueError(too_many_levels(name, count))


def law_of_counts(variable: Variable, seen: Any) -> tuple[Any, Any] | None:
    """If that is its family: the levels, and their chances by the method of moments."""
    if variable.family not in _COUNTS:
        return None
    mean = max(seen.mean(), 0.5 / len(seen))
    law = scipy.stats.poisson(mean)
    if variable.family != "poisson" and seen.var() > 1.001 * mean:
        law = scipy.stats.nbinom(mean**2 / (seen.var() - mean), mean / seen.var())
    levels = np.arange(max(seen.max(), law.isf(1e-5)) + 1.0)
    return levels, law.pmf(levels) + 1e-10


def with_indicators(values: Tensor, variables: Sequence[Variable]) -> Tensor:
    """From [..., variables] to [..., columns]."""
    parts = [
        (x == x.new_tensor(variable.codes)).to(x) + 0 * x if variable.is_category else x
        for x, variable in zip(values.split(1, -1), variables, strict=True)
    ]
    return torch.cat(parts, -1)


def as_numbers(table: pd.DataFrame, variables: Sequence[Variable]) -> Tensor:
    """[rows, columns], by the names of the variables. One that the table lacks is missing."""
    given = {spelling(name): column for name, column in table.items()}
    given |= {str(name): column for name, column in table.items()}
    absent = pd.Series(np.nan, table.index)
    columns = [
        codes_of(given.get(str(x.name), given.get(spelling(x.name), absent)), x.coding)
        for x in variables
    ]
    return with_indicators(torch.from_numpy(np.stack(columns, 1)), variables)


def as_table(numbers: pd.DataFrame, variables: Sequence[Variable]) -> pd.DataFrame:
    """The way back. A category gets the level whose column is largest."""
    parts = np.split(numbers.to_numpy(), np.cumsum([x.width for x in variables])[:-1], 1)
    columns = {}
    for j, (part, variable) in enumerate(zip(parts, variables, strict=True)):
        codes = np.array(variable.codes)[part.argmax(1)] if variable.is_category else part[:, 0]
        columns[j] = decoded(codes, variable.coding)
    names = pd.Index([x.name for x in variables], name=numbers.columns.name)
    return pd.DataFrame(columns, numbers.index).set_axis(names, axis=1)
