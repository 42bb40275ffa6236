"""Take a job to its end, with a progress bar, checkpoints and logs along the way."""

import math
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

from torch import Tensor
from tqdm.auto import tqdm

from .inputs.options import check_count
from .results import convergence
from .results.record import join_pieces
from .sampling import storage
from .sampling.job import Job, Observer
from .sampling.processes import Group
from .sampling.run import Run, SamplingWarning
from .sampling.storage import FilePath

Callback = Callable[[int, dict[str, Tensor]], None]
_QUIET_SECONDS = 3
_MOST_TIMES_THE_DRAWS = 50


def process_checkpoint(path: FilePath, group: Group) -> Path:
    """Processes do not wait for each other, so each has a file of its own until the end."""
    return Path(path) if group.size == 1 else Path(f"{path}.process{group.rank}")


def drive(
    job: Job,
    *,
    group: Group | None = None,
    target_ess: float | None = None,
    max_draws: int | None = None,
    checkpoint: FilePath | None = None,
    checkpoint_every: int = 100,
    log_dir: FilePath | None = None,
    callback: Callback | None = None,
    progress: bool | None = None,
) -> Job:
    group = group or Group()
    if target_ess is not None and not 0 < target_ess < math.inf:
        raise ValueError(f"target_ess must be a positive number, not {target_ess}")
    most = _MOST_TIMES_THE_DRAWS * job.settings.draws if max_draws is None else max_draws
    check_count("max_draws", most, job.settings.draws)
    observers: list[Observer] = []
    if checkpoint is not None:
        own_file = process_checkpoint(checkpoint, group)
        observers.append(
            _checkpointer(own_file, check_count("checkpoint_every", checkpoint_every, 1))
        )
        # Now, so that a path that cannot be written costs no sampling.
        storage.write(job, own_file)
    if callback is not None:
        observers.append(lambda _, run: callback(run.chains.scans, run.latest_for_user()))
    with ExitStack() as stack:
        if log_dir is not None and group.rank == 0:
            from .monitoring.tensorboard import TensorBoardLog

            log = stack.enter_context(TensorBoardLog(log_dir, job))
            observers.append(log.observe)
        hidden = progress is False or group.rank > 0
        bar = stack.enter_context(
            tqdm(
                total=0,
                desc="sampling",
                unit="scan",
                disable=hidden,
                delay=0 if progress else _QUIET_SECONDS,
                mininterval=0.5,
            )
        )
        observers.append(lambda *_: bar.update())
        while True:
            bar.total += sum(map(job.remaining, group.own(job)))
            finished = all(group.everyones(job.advance(group.own(job), observers)))
            group.gather(job)
            if checkpoint is not None:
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


def _checkpointer(path: Path, every: int) -> Observer:
    def observe(job: Job, run: Run) -> None:
        if run.chains.scans % every == 0:
            job.store(run)
            storage.write(job, path)

    return observe


def _draws_wanted(job: Job, target: float, most: int) -> int | None:
    """How many draws the next round should reach, or None to stop."""
    record = join_pieces(job)
    if record is None or record.failed.all():
        return None
    ess, draws = convergence.least_ess(record), record.traces["rank"].shape[2]
    if ess >= target:
        return None
    if draws >= most:
        message = (
            f"stopped at max_draws={most} with an ESS of {ess:.0f}, short of target_ess={target:g}"
        )
        warnings.warn(message, SamplingWarning, stacklevel=4)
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
        some = f" for the first {datasets} data sets" * (datasets < len(job.problem.values))
        messages.insert(0, f"interrupted: returning {draws} draws a chain{some}; extend() goes on")
    for message in messages:
        warnings.warn(message, SamplingWarning, stacklevel=4)
