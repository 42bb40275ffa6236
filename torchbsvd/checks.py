"""Checks of single arguments, whose errors name the argument."""

import numbers
import warnings
from collections.abc import Collection
from typing import Any

import torch


def check_choice(name: str, value: Any, choices: Collection[Any]) -> None:
    if not any(type(value) is type(choice) and value == choice for choice in choices):
        listed = ", ".join(repr(choice) for choice in choices if choice is not None)
        raise ValueError(f"{name} must be one of {listed}, not {value!r}")


def check_count(name: str, value: Any, least: int) -> int:
    if isinstance(value, torch.Tensor) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a whole number, not {value!r}")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")
    return int(value)


def check_device(device: torch.device | str) -> torch.device:
    if str(device).startswith("mps"):
        message = "MPS has no float64, which the samplers need for their sums: running on the CPU"
        warnings.warn(message, stacklevel=2)
        return torch.device("cpu")
    try:
        return torch.empty(0, device=device).device
    except (RuntimeError, AssertionError, ImportError) as error:
        reason = str(error).splitlines()[0]
        raise ValueError(f"device {str(device)!r} is not available: {reason}") from None
