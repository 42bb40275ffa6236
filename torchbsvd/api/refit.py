"""Short further fits, from which the ranker and a forecast learn what to trust."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchbsvd.data.observations import Observations, mirrors
from torchbsvd.data.sparse import SparseObservations
from torchbsvd.engines.reading.signal import Signal
from torchbsvd.engines.specify.problem import Problem
from torchbsvd.engines.table import signal_of
from torchbsvd.numerics.team import ALONE
from torchbsvd.runtime.clock import Clock
from torchbsvd.runtime.job import Job, Observer
from torchbsvd.runtime.pieces import join_pieces, plan_pieces
from torchbsvd.runtime.restart import with_origins
from torchbsvd.runtime.settings import Settings

_WARM_LENGTH = 48, 40  # of warm-up and of draws
_COLD_LENGTH = 90, 60


def as_cells(pairs: Any, data: Observations) -> Tensor:
    """Of one matrix, from an array [count, 2] of rows and columns."""
    return torch.nn.functional.pad(torch.as_tensor(pairs, device=data.device).long(), (1, 0))


def refit_without(job: Job, ties: Any, seed: int, clock: Clock) -> Signal:
    """One chain, which starts where the job ended. The ties are zeros to it."""
    data = job.problem.data
    cells = as_cells(ties, data)
    if job.problem.undirected or data.symmetric.all():
        cells = torch.cat([cells, mirrors(cells)])
    if isinstance(data, SparseObservations):
        data = data.setting(cells, 0.0)
    else:
        data = replace(
            data, values=data.values.index_put(cells.unbind(1), data.values.new_zeros(()))
        )
    second = _short_job(replace(job.problem, data=data), job.settings, _WARM_LENGTH, seed)
    if math.isfinite(clock.limit):
        second.settings = clock.afforded(second.problem, second.settings)
    return _finished(with_origins(second, job), [clock.observe])


def short_fit(problem: Problem, usual: Settings) -> Signal:
    """One chain from a cold start, and no longer than the usual run."""
    return _finished(_short_job(problem, usual, _COLD_LENGTH, usual.seed))


def _short_job(problem: Problem, usual: Settings, length: tuple[int, int], seed: int) -> Job:
    warmup, draws = map(min, length, (usual.warmup, usual.draws))
    settings = replace(usual, chains=1, warmup=warmup, draws=draws, seed=seed, compile=False)
    return Job(problem, settings, plan_pieces(problem, settings, 1))


def _finished(job: Job, observers: Sequence[Observer] = ()) -> Signal:
    if not job.advance([0], observers, ALONE):
        raise KeyboardInterrupt
    record = join_pieces(job)
    assert record is not None
    return signal_of(record)
