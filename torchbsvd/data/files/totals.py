"""Rows and columns that only sum up the others."""

import re
from typing import Any

import numpy as np
import pandas as pd

from torchbsvd.data.files.dialect import Reading

_TOTAL = re.compile(
    r"((grand|overall|row|col(umn)?|sub)[ ._-]?)?(totals?|sums?)[:.]?", re.IGNORECASE
)
_PERHAPS = re.compile(
    r"(.*[\W_])?(totals?|sums?|summe|means?|average|avg|gesamt|somme)([\W_].*)?|"
    r"(sub|row|col|grand)(totals?|sums?|means?)|\(?all\)?|overall|margin|\u03a3",
    re.IGNORECASE,
)
_MOST_CHECKED = 100


def is_total(name: str) -> bool:
    return bool(_TOTAL.fullmatch(name))


def without_totals(frame: pd.DataFrame, reading: Reading) -> pd.DataFrame:
    """A name like Total is enough. One like Mean or All must have the values to match."""
    values, kept = frame.to_numpy(), []
    for axis, labels, lines in (("row", frame.index, values), ("column", frame.columns, values.T)):
        names = [] if labels.dtype.kind == "i" else labels.tolist()
        found = [
            k for k, x in enumerate(names) if _PERHAPS.fullmatch(str(x)) and x not in reading.keep
        ]
        plain, aside = np.ones(len(labels), bool), []
        plain[found] = False
        for k in found[:_MOST_CHECKED]:
            last = max((j for j in found if j < k), default=-1)
            sums_up = _sums_up(lines[k], lines[plain]) or _sums_up(lines[k], lines[last + 1 : k])
            if sums_up or (is_total(names[k]) and k >= len(names) - len(found)):
                aside.append(k)
            elif k == len(names) - 1 and names[k].lower() in ("mean", "average"):
                reading.note(
                    f"the {axis} {names[k]!r} is fitted like any other: delete it if it sums up"
                )
        if aside and len(aside) < len(labels):
            listed = ", ".join(repr(names[k]) for k in aside[:8])
            reading.note(f"totals set aside: the {axis} {listed} (--keep fits one)")
        kept.append(np.delete(np.arange(len(labels)), aside if len(aside) < len(labels) else []))
    return frame if tuple(map(len, kept)) == frame.shape else frame.iloc[kept[0], kept[1]]


def _sums_up(line: Any, parts: Any) -> bool:
    """Whether most of a line is the sum or the mean of the parts, up to rounding."""
    known = ~np.isnan(line)
    if len(parts) < 2 or not known.any():
        return False
    total, count = np.nansum(parts, 0), np.maximum(1, (~np.isnan(parts)).sum(0))
    spread = np.nanstd(parts - total / count)
    guesses = (total, 0.01 * np.abs(line[known]).mean()), (total / count, 0.1 * spread)
    return any((np.abs(line - x)[known] <= slack).mean() >= 0.6 for x, slack in guesses)
