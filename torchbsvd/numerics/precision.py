"""Shield the sampler and its results from torch's global switches."""

import functools
import inspect
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, ParamSpec, TypeVar

import torch

from torchbsvd.numerics.threads import note_computing

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


@contextmanager
def full_precision(device: torch.device | None = None) -> Iterator[None]:
    """Within this, torch is as it starts, but without autograd. No device stands for any."""
    note_computing()
    backends: list[Any] = [torch.backends.cuda.matmul, torch.backends.mkldnn.matmul]  # type: ignore[attr-defined]
    with ExitStack() as stack:
        if any(backend.fp32_precision not in ("ieee", "none") for backend in backends):
            for backend in backends:
                stack.callback(setattr, backend, "fp32_precision", backend.fp32_precision)
            # torch has an older switch too, and its own code raises once the two disagree.
            with suppress(RuntimeError):
                stack.callback(
                    torch.set_float32_matmul_precision, torch.get_float32_matmul_precision()
                )
                torch.set_float32_matmul_precision("highest")
            for backend in backends:
                backend.fp32_precision = "ieee"
        for kind in ("cpu", "cuda", "mps", "xpu") if device is None else {"cpu", device.type}:
            if kind != "meta" and torch.is_autocast_enabled(kind):
                stack.enter_context(torch.autocast(kind, enabled=False))
        if (default := torch.get_default_dtype()) != torch.float32:
            stack.callback(torch.set_default_dtype, default)
            torch.set_default_dtype(torch.float32)
        if torch.is_inference_mode_enabled():
            stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.no_grad())
        yield


def shielded(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    @functools.wraps(function)
    def call(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        with full_precision():
            return function(*arguments, **options)

    return call


def shielded_class(kind: type[Result]) -> type[Result]:
    """Shield the constructor, and the public methods and properties that a class defines."""
    for name, member in list(vars(kind).items()):
        if name.startswith("_") and name not in ("__init__", "__setstate__", "__getitem__"):
            continue
        if inspect.isfunction(member):
            setattr(kind, name, shielded(member))
        elif isinstance(member, property) and member.fget is not None:
            setattr(kind, name, property(shielded(member.fget)))
    return kind
