"""Take a job to its end, with a progress bar, checkpoints and logs along the way."""

import math
import warnings
from collections.abc import Callable
from contextlib import ExitStack, closing
from pathlib import Path

from torch import Tensor

from torchbsvd.checks import check_count
from torchbsvd.engines import choose
from torchbsvd.monitoring.progress import progress_bar
from torchbsvd.numerics.precision import shielded
from torchbsvd.results import convergence
from torchbsvd.runtime import storage
from torchbsvd.runtime.job import Job, Observer
from torchbsvd.runtime.pieces import join_pieces
from torchbsvd.runtime.processes import Group
from torchbsvd.runtime.run import SamplingWarning
from torchbsvd.runtime.storage import FilePath

Callback = Callable[[int, dict[str, Tensor]], None]


def drive(
    job: Job,
    *,
    group: Group | None = None,
    target_ess: float | None = None,
    max_draws: int | None = None,
    checkpoint: FilePath | None = None,
    checkpoint_every: int = choose.CHECKPOINT_EVERY,
    log_dir: FilePath | None = None,
    callback: Callback | None = None,
    progress: bool | None = None,
) -> Job:
    group = group or Group()
    if target_ess is not None and not 0 < target_ess < math.inf:
        raise ValueError(f"target_ess must be a positive number, not {target_ess}")
    most = choose.MOST_TIMES_THE_DRAWS * job.settings.draws if max_draws is None else max_draws
    check_count("max_draws", most, job.settings.draws)
    observers: list[Observer] = []
    if (own_file := group.own_file(checkpoint)) is not None:
        every = check_count("checkpoint_every", checkpoint_every, 1)
        observers.append(storage.checkpointer(own_file, every))
        # Now, so that a path that cannot be written costs no sampling.
        storage.write(job, own_file)
    if callback is not None:
        observers.append(lambda _, run: callback(run.engine.scans, run.latest_for_user()))
    with ExitStack() as stack:
        if log_dir is not None and group.rank == 0:
            from torchbsvd.monitoring.tensorboard import TensorBoardLog

            log = stack.enter_context(closing(TensorBoardLog(log_dir, job)))
            observers.append(log.observe)
        bar = stack.enter_context(progress_bar(progress if group.rank == 0 else False))
        observers.append(lambda *_: bar.update())
        while True:
            bar.total += sum(map(job.remaining, group.own(job)))
            finished = all(group.everyones(job.advance(group.own(job), observers, group.team)))
            group.gather(job)
            if own_file is not None and checkpoint is not None:
                for path in {own_file, Path(checkpoint)} if group.rank == 0 else {own_file}:
                    storage.write(job, path)
            wanted = _draws_wanted(job, target_ess, most) if finished and target_ess else None
            if wanted is None:
                break
            job = job.with_draws(wanted)
        _report(job, finished)
        if log_dir is not None and group.rank == 0:
            log.finish(job)
    return job


@shielded
def _draws_wanted(job: Job, target: float, most: int) -> int | None:
    """How many draws the next round should reach, or None to stop."""
    record = join_pieces(job)
    if record is None or record.failed.all():
        return None
    ess, draws = convergence.least_ess(record), record.draws
    if ess >= target:
        return None
    if draws >= most:
        message = f"stopped at max_draws={most} with an ESS of {ess:.0f}"
        warnings.warn(f"{message}, short of target_ess={target:g}", SamplingWarning, stacklevel=5)
        return None
    return min(most, math.ceil(draws * min(3, max(1.25, 1.1 * target / max(ess, 1)))))


def _report(job: Job, finished: bool) -> None:
    record = join_pieces(job)
    if record is None:
        raise KeyboardInterrupt("stopped during warm-up, before any draw")
    if record.failed.all():
        raise FloatingPointError(
            "every chain went non-finite; try float64, or a prior nearer the data's scale"
        )
    messages = convergence.alarms(record)
    if not finished:
        datasets, _, draws = record.traces["rank"].shape
        whole = datasets == job.problem.data.datasets
        some = "" if whole else f" for the first {datasets} data sets"
        messages.insert(0, f"interrupted: returning {draws} draws a chain{some}; extend() goes on")
    for message in messages:
        warnings.warn(message, SamplingWarning, stacklevel=4)
