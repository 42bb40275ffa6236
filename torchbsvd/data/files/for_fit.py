"""A file as the data of a fit: one matrix, or its layers and steps."""

import os
from dataclasses import replace
from typing import Any

import pandas as pd

from torchbsvd.data.conversion import read_matrix
from torchbsvd.data.files.dialect import Reading
from torchbsvd.data.files.loading import (
    family_in,
    naming,
    read_with,
)
from torchbsvd.data.layers.stacking import (
    Stack,
    Stacking,
    check_no_spells,
    of_lines,
    read_stack,
    stack_of_named,
    with_kinds_as_layers,
)
from torchbsvd.data.roles import shortened


def read_for_fit(path: str | os.PathLike[str], reading: Reading, how: Stacking) -> tuple[Any, str]:
    """The data, and the family to fit them with. A file of several relations gives its layers."""
    given = vars(replace(reading, one_mode=how.one_mode)).copy()

    def read(how: Stacking) -> tuple[Any, str]:
        vars(reading).update(given, notes=[])
        return _read(path, reading, how)

    return with_kinds_as_layers(read, how)


def _read(path: str | os.PathLike[str], reading: Reading, how: Stacking) -> tuple[Any, str]:
    if how.columns:
        stack = _by_columns(path, reading, how)
        return stack, stack.family
    untouched = replace(reading, notes=[])
    try:
        data = read_with(path, reading)
    except ValueError:
        if reading.sheet is not None or not (reading.has_relations or (how.keys and reading.parts)):
            raise
        stack = _by_parts(
            path, untouched, reading.parts, how if how.keys else replace(how, layers=True)
        )
        reading.notes[:] = stack.parts[0].notes
        return stack, stack.family
    if not how.keys:
        return data, family_in(reading)
    with naming(path):
        return read_stack(data, replace(how, family=family_in(reading))), family_in(reading)


def _by_columns(path: str | os.PathLike[str], reading: Reading, how: Stacking) -> Stack:
    if len(how.columns) < len(how.keys):
        raise ValueError(
            "with a column of layers or of times in a file, the other must be a column too"
        )
    reading.keys = list(map(str, how.columns.values()))
    data = read_with(path, reading)
    with naming(path):
        if not reading.lines:
            raise ValueError(f"it is no table of pairs, so it has no column {reading.keys[0]!r}")
        check_no_spells(reading.names, how.time)
        keys = pd.DataFrame(dict(zip(how.keys, reading.lines, strict=True)))
        return of_lines(data, keys, how, family_in(reading))


def _by_parts(
    path: str | os.PathLike[str], reading: Reading, names: list[str], how: Stacking
) -> Stack:
    parts = {}
    for name in names:
        own = replace(reading, sheet=name, notes=[])
        parts[name] = read_matrix(read_with(path, own), family_in(own), absent=own.absent)[0]
    parts[names[0]].notes.insert(
        0, f"its parts {shortened(names)} are fitted together; --sheet chooses one"
    )
    with naming(path):
        return stack_of_named(parts, how, family_in(own))
