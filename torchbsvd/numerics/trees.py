"""Dicts of tensors, whose last axes may differ in length."""

from collections.abc import Callable
from dataclasses import fields, is_dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad


def map_tensors(tree: Any, change: Callable[[Tensor], Tensor]) -> Any:
    if isinstance(tree, Tensor):
        return change(tree)
    if is_dataclass(tree) and not isinstance(tree, type):
        return replace(
            tree, **{x.name: map_tensors(getattr(tree, x.name), change) for x in fields(tree)}
        )
    if isinstance(tree, dict):
        return {name: map_tensors(value, change) for name, value in tree.items()}
    if isinstance(tree, list) and tree and isinstance(tree[0], dict):
        return [map_tensors(value, change) for value in tree]
    return tree


def pad_last(parts: list[Tensor], axes: int = 1) -> list[Tensor]:
    """Pad the last `axes` axes with zeros to a common size."""
    for axis in range(1, axes + 1):
        size, later = max(x.shape[-axis] for x in parts), (0, 0) * (axis - 1)
        parts = [
            pad(x, (*later, 0, size - x.shape[-axis])) if x.shape[-axis] < size else x
            for x in parts
        ]
    return parts


def join(parts: list[dict[str, Tensor]], axis: int) -> dict[str, Tensor]:
    """Concatenate tensors [D, chains, draws, ...] of the same name, padding any further axes."""
    if len(parts) < 2:
        return parts[0] if parts else {}
    return {
        name: torch.cat(pad_last([part[name] for part in parts], first.ndim - 3), axis)
        for name, first in parts[0].items()
    }
