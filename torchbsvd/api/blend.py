"""Which models a forecast follows, and how far."""

from torchbsvd.api.refit import short_fit
from torchbsvd.engines.reading.layered import LayeredRun
from torchbsvd.engines.specify.layered import last_covariates
from torchbsvd.engines.specify.problem import Problem
from torchbsvd.engines.specify.simpler import without_components, without_the_last_step
from torchbsvd.results.stacking import share_of_the_first
from torchbsvd.runtime.job import Job

_LEAST_STEPS = 3  # one to be the past, one to learn from, and one to be forecast


def blended_runs(run: LayeredRun, job: Job) -> list[tuple[float, LayeredRun]]:
    """The run and perhaps one at rank 0, each with its share."""
    problem = job.problem
    layers = problem.layers
    assert layers is not None
    steps = layers.shape[1]
    if not layers.has_lags or problem.ranks is not None or steps < _LEAST_STEPS:
        return [(1.0, run)]

    def fitted(problem: Problem) -> LayeredRun:
        signal = short_fit(problem, job.settings)
        assert isinstance(signal, LayeredRun)
        return signal

    earlier = without_the_last_step(problem)
    covariates = last_covariates(problem)
    [full] = fitted(earlier).forecast(1, covariates, seed=0)
    [plain] = fitted(without_components(earlier)).forecast(1, covariates, seed=0)
    share = share_of_the_first(full, plain, problem.data, steps)
    if share == 1:
        return [(share, run)]
    return [(share, run), (1 - share, fitted(without_components(problem)))]
