"""The engines, by the names that `choose` gives and that saved files hold."""

from torchbsvd.engines.copula.engine import CopulaEngine
from torchbsvd.engines.factor import backends
from torchbsvd.engines.factor.engine import FactorEngine
from torchbsvd.engines.latent.engine import LatentEngine
from torchbsvd.engines.reading.record import Record
from torchbsvd.engines.reading.signal import Signal
from torchbsvd.engines.sampling.base import Engine
from torchbsvd.engines.specify.problem import Problem
from torchbsvd.engines.spectral.engine import SpectralEngine

ENGINES: dict[str, type[Engine]] = {
    "spectral": SpectralEngine,
    "latent": LatentEngine,
    "factor": FactorEngine,
    "copula": CopulaEngine,
}
# Only the factor engine has kernels. The others run in plain torch, whichever is asked for.
check_backend = backends.check_backend
report_on_backends = backends.report


def engine_of(problem: Problem) -> type[Engine]:
    return ENGINES[problem.method]


def signal_of(record: Record) -> Signal:
    return engine_of(record.problem).signal(record)
