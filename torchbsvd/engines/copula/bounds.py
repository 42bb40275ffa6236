"""What the data say of the latent values.

A category has a column for each level, and its value is the level whose latent value is largest.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchbsvd.engines.copula.margins import Margins
from torchbsvd.families.mixed import Variable


class Layout(NamedTuple):
    variable: Tensor  # [P]: the one that a column belongs to
    is_level: Tensor  # [P]: of a category
    categories: list[slice]  # their columns

    @classmethod
    def of(cls, variables: Sequence[Variable], device: torch.device) -> "Layout":
        widths = torch.tensor([x.width for x in variables], device="cpu")
        ends = widths.cumsum(0).tolist()
        variable = torch.arange(len(widths), device="cpu").repeat_interleave(widths)
        pairs = zip(variables, ends, strict=True)
        categories = [slice(end - x.width, end) for x, end in pairs if x.is_category]
        is_level = torch.tensor([x.is_category for x in variables], device="cpu")[variable]
        return cls(variable.to(device), is_level.to(device), categories)

    @property
    def same_variable(self) -> Tensor:
        return self.variable[:, None] == self.variable


class Bounds(NamedTuple):
    """[D, 1, m, ...], to go with all chains of a data set."""

    lower: Tensor  # infinite for gaps and for categories
    upper: Tensor
    winner: Tensor  # for each column, the level that has beaten it, or else itself
    chosen: Tensor  # for each category, the column of its level, or its first one in a gap
    is_seen: Tensor  # for each category

    def of_rows(self, rows: slice) -> "Bounds":
        return Bounds(*(x[:, :, rows] for x in self))


def make_bounds(y: Tensor, margins: Margins, layout: Layout, dtype: torch.dtype) -> Bounds:
    """From [D, m, P]."""
    datasets, _, width = y.shape
    columns = torch.arange(width, device=y.device)
    at = torch.arange(datasets, device=y.device)[:, None, None], columns
    level = margins.level_of(at, y.double())
    is_free = y.isnan() | layout.is_level
    lower = margins.cuts[*at, level].masked_fill(is_free, -math.inf).to(dtype)
    upper = margins.cuts[*at, level + 1].masked_fill(is_free, math.inf).to(dtype)
    winner = columns.expand_as(y).clone()
    chosen = winner.new_zeros(*y.shape[:2], len(layout.categories))
    is_seen = chosen.bool()
    for k, part in enumerate(layout.categories):
        is_seen[..., k], place = (y[..., part] == 1).max(2)
        chosen[..., k] = part.start + place
        winner[..., part] = chosen[..., k, None].where(is_seen[..., k, None], columns[part])
    return Bounds(*(x[:, None] for x in (lower, upper, winner, chosen, is_seen)))
