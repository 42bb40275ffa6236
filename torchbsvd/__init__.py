"""Hoff's Bayesian SVD in batched PyTorch: how many dimensions are real, and how sure is that?"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .bayes_factor import log_bayes_factor
    from .files.reading import read
    from .fitting import fit
    from .inputs.networks import from_edges
    from .inputs.options import Prior
    from .posterior import Posterior, load
    from .results.factors import Factors
    from .sampler import Sampler
    from .sampling.run import SamplingWarning
    from .simulation import simulate
    from .validation import cross_validate

__version__ = "0.1.0"
__all__ = [
    "Factors",
    "Posterior",
    "Prior",
    "Sampler",
    "SamplingWarning",
    "cross_validate",
    "fit",
    "from_edges",
    "load",
    "log_bayes_factor",
    "read",
    "simulate",
]

# Names are imported on first use, so that the command can answer --help without torch.
_HOMES = {
    "Factors": "results.factors",
    "Posterior": "posterior",
    "Prior": "inputs.options",
    "Sampler": "sampler",
    "SamplingWarning": "sampling.run",
    "cross_validate": "validation",
    "fit": "fitting",
    "from_edges": "inputs.networks",
    "load": "posterior",
    "log_bayes_factor": "bayes_factor",
    "read": "files.reading",
    "simulate": "simulation",
}
_PUBLIC_MODULES = ("diagnostics", "lightning", "plots", "sklearn")


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)
    if name in _PUBLIC_MODULES:
        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
