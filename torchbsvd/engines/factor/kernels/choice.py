"""Which back end runs. Each is a row of one table, and is imported only if it is taken."""

import importlib
import importlib.util
import warnings
from collections.abc import Callable
from typing import NamedTuple

import torch

from torchbsvd.checks import check_choice
from torchbsvd.engines import choose
from torchbsvd.engines.factor.kernels import reference
from torchbsvd.engines.factor.kernels.interface import Backend
from torchbsvd.engines.problem import Problem


class Offer(NamedTuple):
    """A back end with kernels. Its name is that of the package that it needs."""

    device: str
    module: str  # which has `load(device, dtype, insist)`, and raises `Unfit` if it cannot serve
    how_to_get: str


class Unfit(Exception):
    """A back end is installed, but does not work here, or gains nothing."""

    def __init__(self, reason: str, is_fault: bool = True) -> None:
        super().__init__(reason)
        self.is_fault = is_fault


OFFERS = {
    "numba": Offer("cpu", "cpu.backend", 'in the torchbsvd folder, run pip install ".[fast]"'),
    "triton": Offer("cuda", "cuda.backend", "it comes with torch's CUDA build on Linux"),
}
NAMES = ("auto", *OFFERS, reference.BACKEND.name)


def is_installed(name: str) -> bool:
    try:
        return importlib.util.find_spec(name) is not None
    except ImportError:
        return False


def load(name: str, device: torch.device, dtype: torch.dtype, insist: bool = True) -> Backend:
    """If one does not `insist`, a back end that is slower than plain torch is unfit."""
    if name not in OFFERS:
        return reference.BACKEND
    module = importlib.import_module(f"{__package__}.{OFFERS[name].module}")
    loader: Callable[..., Backend] = module.load
    return loader(device, dtype, insist)


def check_backend(asked: str, problem: Problem) -> None:
    """One that is asked for by name has to work here."""
    check_choice("backend", asked, NAMES)
    if asked not in OFFERS:
        return
    if not is_installed(asked):
        raise ImportError(f"backend={asked!r} needs {asked}: {OFFERS[asked].how_to_get}")
    try:
        load(asked, problem.data.device, problem.dtype)
    except Unfit as reason:
        raise ValueError(f"backend={asked!r} cannot run here: {reason}") from None


def choose_backend(problem: Problem, wanted: str) -> Backend:
    """The one `wanted` if it can serve this problem here, and otherwise the fastest that can."""
    device = problem.data.device
    if wanted == reference.BACKEND.name or problem.likelihood.kernel is None:
        return reference.BACKEND
    names = [name for name, offer in OFFERS.items() if offer.device == device.type]
    if wanted in OFFERS:
        names.insert(0, wanted)
    elif choose.is_tiny(problem):
        return reference.BACKEND
    for name in filter(is_installed, dict.fromkeys(names)):
        try:
            return load(name, device, problem.dtype, insist=name == wanted)
        except Unfit as reason:
            if reason.is_fault:
                warnings.warn(f"the {name} kernels are not used: {reason}", stacklevel=2)
    return reference.BACKEND


def advice(problem: Problem) -> str | None:
    """What a long run in plain torch would gain from a back end that is not installed."""
    for name, offer in OFFERS.items():
        serves = offer.device == problem.data.device.type and problem.likelihood.kernel is not None
        # No gain is promised on a GPU, where none has been measured.
        if serves and problem.data.device.type == "cpu" and not is_installed(name):
            return f"With {name} this run would be several times as fast: {offer.how_to_get}."
    return None
