"""Hoff's Bayesian SVD in batched PyTorch: how many dimensions are real, and how sure is that?"""

import importlib
from typing import TYPE_CHECKING, Any

from .runtime import old_modules as _old_modules

if TYPE_CHECKING:
    from .api.bayes_factor import log_bayes_factor as log_bayes_factor
    from .api.comparison import compare as compare
    from .api.fitting import fit as fit
    from .api.forecast import Forecast as Forecast
    from .api.layered import LayeredPosterior as LayeredPosterior
    from .api.posterior import Posterior as Posterior
    from .api.posterior import load as load
    from .api.ranker import LinkRanker as LinkRanker
    from .api.reading import read as read
    from .api.sampler import Sampler as Sampler
    from .api.simulation import simulate as simulate
    from .api.validation import cross_validate as cross_validate
    from .data.edges import from_edges as from_edges
    from .data.pair_covariates import pair_covariates as pair_covariates
    from .engines.specify.options import Prior as Prior
    from .results.factors import Factors as Factors
    from .results.groups import Groups as Groups
    from .results.placed_rows import NewRows as NewRows
    from .runtime.run import SamplingWarning as SamplingWarning

__version__ = "0.1.0"

# Names are imported on first use, so that the command can answer --help without torch.
_HOMES = {
    "Factors": "results.factors",
    "Forecast": "api.forecast",
    "Groups": "results.groups",
    "LayeredPosterior": "api.layered",
    "LinkRanker": "api.ranker",
    "NewRows": "results.placed_rows",
    "Posterior": "api.posterior",
    "Prior": "engines.specify.options",
    "Sampler": "api.sampler",
    "SamplingWarning": "runtime.run",
    "compare": "api.comparison",
    "cross_validate": "api.validation",
    "fit": "api.fitting",
    "from_edges": "data.edges",
    "load": "api.posterior",
    "log_bayes_factor": "api.bayes_factor",
    "pair_covariates": "data.pair_covariates",
    "read": "api.reading",
    "simulate": "api.simulation",
}
__all__ = list(_HOMES)
_PUBLIC_MODULES = ("diagnostics", "lightning", "plots", "sklearn")
_old_modules.install()


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)
    if name in _PUBLIC_MODULES:
        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
