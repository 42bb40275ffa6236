"""Which back end runs. Each is a row of one table, and is imported only if it is taken."""

import importlib.util
import pkgutil
import warnings
from collections.abc import Iterator
from typing import NamedTuple

from torchbsvd.checks import check_choice
from torchbsvd.engines.factor.backend import Backend
from torchbsvd.engines.factor.trial import Trial, hold_trial
from torchbsvd.engines.specify.problem import Problem


class Offer(NamedTuple):
    """A back end with kernels. Its name is that of the package that it needs."""

    device: str
    place: str  # of its class, within this package
    how_to_get: str
    is_proven: bool  # if not, each problem first holds it against plain torch


OFFERS = {
    "numba": Offer(
        "cpu",
        "cpu.backend:NumbaBackend",
        'in the torchbsvd folder, run pip install ".[fast]"',
        True,
    ),
    "triton": Offer(
        "cuda", "cuda.backend:TritonBackend", "it comes with torch's CUDA build on Linux", False
    ),
}
NAMES = ("auto", *OFFERS, Backend.name)


class Unfit(Exception):
    """A back end is installed and made for this device, but does not work."""


def is_installed(name: str) -> bool:
    try:
        return importlib.util.find_spec(name) is not None
    except ImportError:
        return False


def load(name: str, problem: Problem) -> type[Backend] | None:
    """None if it is not installed, or is not for the problem's device."""
    if name not in OFFERS or not is_installed(name):
        return None
    try:
        kind: type[Backend] = pkgutil.resolve_name(f"{__package__}.{OFFERS[name].place}")
        return kind if kind.serves(problem.data.device) else None
    except Exception as error:  # each compiler has errors of its own
        raise Unfit(f"it fails with {type(error).__name__}: {error}") from error


def check_backend(asked: str, problem: Problem) -> None:
    """One that is asked for by name has to be there."""
    check_choice("backend", asked, NAMES)
    if asked not in OFFERS:
        return
    if not is_installed(asked):
        raise ImportError(f"backend={asked!r} needs {asked}: {OFFERS[asked].how_to_get}")
    try:
        backend = load(asked, problem)
    except Unfit as reason:
        raise RuntimeError(f"backend={asked!r} cannot run here: {reason}") from reason.__cause__
    if backend is None:
        where = f"{OFFERS[asked].device}, and the data are on {problem.data.device}"
        raise ValueError(f"backend={asked!r} runs on {where}")


def choose_backend(problem: Problem, wanted: str, chains: int) -> type[Backend]:
    """The one `wanted` if it can serve this problem here, and otherwise the fastest that can."""
    if wanted == Backend.name:
        return Backend
    for name in dict.fromkeys([wanted, *made_for(problem)]):
        try:
            backend = load(name, problem)
            if backend is None:
                continue
            if OFFERS[name].is_proven or _passes(backend, problem, chains, name == wanted):
                return backend
        except Unfit as reason:
            warnings.warn(f"the {name} kernels are not used: {reason}", stacklevel=2)
    return Backend


def made_for(problem: Problem) -> list[str]:
    return [name for name, offer in OFFERS.items() if offer.device == problem.data.device.type]


def try_out(backend: type[Backend], problem: Problem, chains: int = 1, timings: int = 3) -> Trial:
    try:
        return hold_trial(problem, backend, chains, timings=timings)
    except Exception as error:
        raise Unfit(f"it fails with {type(error).__name__}: {error}") from error


def _passes(backend: type[Backend], problem: Problem, chains: int, is_wanted: bool) -> bool:
    """It has to match plain torch, and unless it is wanted by name, to beat it."""
    trial = try_out(backend, problem, chains, timings=0 if is_wanted else 3)
    if not trial.matches:
        raise Unfit(f"their sums differ from plain torch's by {trial.error:.1e}")
    return is_wanted or trial.speed_up > 1


def report(problem: Problem, chains: int = 1) -> Iterator[tuple[str, Trial | str, bool]]:
    """Each back end for this device, its trial or why it has none, and whether that is safe.

    One that is not proven is safe whatever happens, since a fit holds the same trial.
    """
    for name in made_for(problem):
        try:
            backend = load(name, problem)
            absent = f"not installed: {OFFERS[name].how_to_get}"
            trial = absent if backend is None else try_out(backend, problem, chains)
        except Unfit as reason:
            trial = f"not used: {reason}"
        yield name, trial, isinstance(trial, str) or trial.matches or not OFFERS[name].is_proven


def advice(problem: Problem) -> str | None:
    """What a long run would gain from a back end that is not installed."""
    for name in made_for(problem):
        if OFFERS[name].is_proven and not is_installed(name):
            gain = f"With {name} this run would be several times as fast"
            return f"{gain}: {OFFERS[name].how_to_get}."
    return None
