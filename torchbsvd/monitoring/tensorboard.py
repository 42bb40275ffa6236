"""Log a run to TensorBoard."""

import math
import os
import time

import torch
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter

from torchbsvd.engines.table import signal_of
from torchbsvd.monitoring import metrics
from torchbsvd.results.summary import printable
from torchbsvd.results.verdict.judge import judge
from torchbsvd.runtime.atomic import FilePath
from torchbsvd.runtime.job import Job
from torchbsvd.runtime.pieces import join_pieces
from torchbsvd.runtime.run import Run

_SCANS_BETWEEN_SCALARS = 20
# Diagnostics and histograms wait until they would take at most this share of the run.
_COSTLY_SHARE = 0.01


class TensorBoardLog:
    """The step is the scan. Each further piece of a batch logs to a folder of its own."""

    def __init__(self, directory: FilePath, job: Job) -> None:
        self.directory = os.fspath(directory)
        self.writers: dict[int, SummaryWriter] = {}
        self.last_time, self.scans_since = time.perf_counter(), 0
        self.next_costly = 0.0
        self._writer(0, job).add_text("settings", _settings_table(job), 0)

    def close(self) -> None:
        for writer in self.writers.values():
            writer.close()

    def observe(self, job: Job, run: Run) -> None:
        self.scans_since += 1
        scan, last = run.engine.scans, run.engine.scans == job.scans
        if scan % _SCANS_BETWEEN_SCALARS and not last:
            return
        writer, now = self._writer(run.index, job), time.perf_counter()
        scalars = metrics.scalars(run)
        values = dict(zip(scalars, torch.stack(list(scalars.values())).tolist(), strict=True))
        values["run/scans_per_second"] = self.scans_since / (now - self.last_time)
        self.last_time, self.scans_since = now, 0
        if last or now >= self.next_costly:
            start = time.perf_counter()
            values |= metrics.costly_scalars(run)
            draw = metrics.healthy_draw(run)
            sizes = draw["singular_values"]
            _histogram(writer, "rank", draw["rank"], scan)
            _histogram(writer, "singular_values", sizes[sizes > 0], scan)
            self.next_costly = now + (time.perf_counter() - start) / _COSTLY_SHARE
        for name, value in values.items():
            writer.add_scalar(name, value, scan)

    def finish(self, job: Job) -> None:
        """Add the verdict, and figures of the first data set."""
        from torchbsvd.results import figures

        record = join_pieces(job)
        if record is None or record.failed[0].all():
            return
        for question, answer in judge(signal_of(record)).items():
            self.writers[0].add_scalar(f"verdict/{question}", answer.reliable, job.scans)
            # Indented, so that a user's label in it stays text.
            self.writers[0].add_text(
                f"verdict/{question}", f"    {printable(answer.reason)}", job.scans
            )
        for figure in (figures.rank_posterior, figures.traces):
            image = figures.pixels(figure(record.select(0)))
            self.writers[0].add_image(figure.__name__, image, job.scans, dataformats="HWC")

    def _writer(self, index: int, job: Job) -> SummaryWriter:
        if index not in self.writers:
            folder = os.path.join(self.directory, f"piece{index}") if index else self.directory
            done = job.scans - job.remaining(index)
            # A resumed run hides what the stopped one logged past its checkpoint.
            self.writers[index] = SummaryWriter(
                folder, purge_step=done + 1 if done else None, flush_secs=10, max_queue=1000
            )
        return self.writers[index]


def _histogram(writer: SummaryWriter, name: str, values: Tensor, scan: int) -> None:
    if values.numel() and math.isfinite(float(values.sum())):
        writer.add_histogram(name, values.double().cpu().numpy(), scan, bins=30)


def _settings_table(job: Job) -> str:
    """Markdown. It holds no text of the user's, so nothing needs escaping."""
    problem, data = job.problem, job.problem.data
    names = "effects", "prior", "hyperparameters", "max_rank", "scaled_noise", "dtype"
    rows = {"shape": tuple(data.shape), "device": data.device, "family": problem.family.name}
    rows |= {name: getattr(problem, name) for name in ("method", *names)} | vars(job.settings)
    rows["rank_move"] = problem.paper.rank_move
    rows["fixed rank"] = None if problem.ranks is None else problem.ranks.unique().tolist()
    lines = [f"| `{name}` | `{value}` |" for name, value in rows.items()]
    return "\n".join(["| setting | value |", "|---|---|", *lines])
