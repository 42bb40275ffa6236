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
        parts = {field.name: getattr(tree, field.name) for field in fields(tree)}
        return replace(tree, **map_tensors(parts, change))
    if isinstance(tree, dict):
        return {name: map_tensors(value, change) for name, value in tree.items()}
    if isinstance(tree, list) and tree and isinstance(tree[0], dict):
        return [map_tensors(value, change) for value in tree]
    if isinstance(tree, tuple) and not isinstance(tree, torch.Size):
        return getattr(tree, "_make", tuple)(map_tensors(value, change) for value in tree)
    return tree


def compact(x: Tensor) -> Tensor:
    """What an expanded tensor was expanded from."""
    return x[tuple(slice(None) if stride else slice(1) for stride in x.stride())]


def pad_last(parts: list[Tensor], axes: int = 1) -> list[Tensor]:
    """Pad the last `axes` axes with zeros to a common size."""
    if len({x.shape for x in parts}) == 1:
        return parts
    for axis in range(1, axes + 1):
        size, later = max(x.shape[-axis] for x in parts), (0, 0) * (axis - 1)
        gaps = [(*later, 0, size - x.shape[-axis]) for x in parts]
        parts = [pad(x, gap) if any(gap) else x for x, gap in zip(parts, gaps, strict=True)]
    return parts


def join(parts: list[dict[str, Tensor]], axis: int) -> dict[str, Tensor]:
    """Concatenate the tensors [D, chains, draws, ...] that all have, padding any further axes."""
    if len(parts) < 2:
        return parts[0] if parts else {}
    shared = {k: x for k, x in parts[0].items() if all(k in part for part in parts)}
    padded = {k: pad_last([part[k] for part in parts], x.ndim - 3) for k, x in shared.items()}
    return {name: torch.cat(tensors, axis) for name, tensors in padded.items()}
