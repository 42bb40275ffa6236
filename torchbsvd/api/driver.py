"""Take a job to its end, with a progress bar, checkpoints and logs along the way."""

import warnings
from collections.abc import Callable
from contextlib import ExitStack, closing
from pathlib import Path

from torch import Tensor

from torchbsvd.api.stopping import Goal
from torchbsvd.checks import check_count
from torchbsvd.engines.sampling import budgets
from torchbsvd.monitoring.progress import forecaster, progress_bar, speed_advisor
from torchbsvd.results.verdict.rank import alarms
from torchbsvd.runtime import storage
from torchbsvd.runtime.atomic import FilePath
from torchbsvd.runtime.clock import Clock
from torchbsvd.runtime.job import Job, Observer
from torchbsvd.runtime.pieces import join_pieces
from torchbsvd.runtime.processes import Group
from torchbsvd.runtime.run import SamplingWarning

Callback = Callable[[int, dict[str, Tensor]], None]


def drive(
    job: Job,
    *,
    group: Group | None = None,
    goal: Goal | None = None,
    clock: Clock | None = None,
    checkpoint: FilePath | None = None,
    checkpoint_every: int = budgets.CHECKPOINT_EVERY,
    log_dir: FilePath | None = None,
    callback: Callback | None = None,
    progress: bool | None = None,
) -> Job:
    group = group or Group()
    observers: list[Observer] = [clock.observe] if clock else []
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
        if group.rank == 0:
            observers.append(speed_advisor())
        if group.rank == 0 and clock is None and progress is not False:
            observers.append(forecaster(goal is not None))
        while True:
            bar.total += sum(map(job.remaining, group.own(job)))
            finished = all(group.everyones(job.advance(group.own(job), observers, group.team)))
            group.gather(job)
            if own_file is not None and checkpoint is not None:
                for path in {own_file, Path(checkpoint)} if group.rank == 0 else {own_file}:
                    storage.write_on_the_way(job, path)
            has_time = clock is None or clock.has_time_to_judge
            wanted = goal.draws_wanted(job) if finished and goal and has_time else None
            if wanted is None:
                break
            job = job.with_draws(wanted)
        _report(job, finished)
        if log_dir is not None and group.rank == 0:
            log.finish(job)
    return job


def _report(job: Job, finished: bool) -> None:
    record = join_pieces(job)
    if record is None:
        raise KeyboardInterrupt("stopped during warm-up, before any draw")
    if record.failed.all():
        raise FloatingPointError(
            "every chain went non-finite; try float64, or a prior nearer the data's scale"
        )
    messages = alarms(record)
    if not finished:
        datasets, _, draws = record.traces["rank"].shape
        whole = datasets == job.problem.fits
        some = "" if whole else f" for the first {datasets} data sets"
        messages.insert(0, f"interrupted: returning {draws} draws a chain{some}; extend() goes on")
    for message in messages:
        warnings.warn(message, SamplingWarning, stacklevel=4)
