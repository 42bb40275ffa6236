"""A short second fit that has not seen some of the ties."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchbsvd.data.observations import Observations, mirrors
from torchbsvd.data.sparse import SparseObservations
from torchbsvd.engines.reading.signal import Signal
from torchbsvd.engines.table import signal_of
from torchbsvd.numerics.team import ALONE
from torchbsvd.runtime.job import Job
from torchbsvd.runtime.pieces import join_pieces, plan_pieces
from torchbsvd.runtime.restart import with_origins

_WARMUP = 48
_DRAWS = 40


def as_cells(pairs: Any, data: Observations) -> Tensor:
    """Of one matrix, from an array [count, 2] of rows and columns."""
    return torch.nn.functional.pad(torch.as_tensor(pairs, device=data.device).long(), (1, 0))


def refit_without(job: Job, ties: Any, seed: int) -> Signal:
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
    problem = replace(job.problem, data=data)
    settings = replace(
        job.settings,
        chains=1,
        warmup=min(_WARMUP, job.settings.warmup),
        draws=min(_DRAWS, job.settings.draws),
        seed=seed,
        compile=False,
    )
    second = with_origins(Job(problem, settings, plan_pieces(problem, settings, 1)), job)
    if not second.advance([0], [], ALONE):
        raise KeyboardInterrupt
    record = join_pieces(second)
    assert record is not None
    return signal_of(record)
