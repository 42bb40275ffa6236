"""A problem, its settings and the pieces that sample it: all that a saved file holds."""

import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchbsvd.engines.specify.problem import Problem
from torchbsvd.numerics.team import ALONE, Team
from torchbsvd.numerics.trees import compact, map_tensors
from torchbsvd.runtime.run import Run
from torchbsvd.runtime.settings import Settings

Observer = Callable[["Job", Run], None]


def scans_made(piece: dict[str, Any]) -> int:
    return int(piece["sampler"]["scans"]) if "sampler" in piece else 0


def recorded(piece: dict[str, Any]) -> int:
    return int(piece["record"]["count"]) if "record" in piece else 0


@dataclass
class Job:
    """A piece is a plan (see `plan_pieces`) and, once it has run, its `Run.state_dict()`."""

    problem: Problem
    settings: Settings
    pieces: list[dict[str, Any]]

    @property
    def scans(self) -> int:
        return self.settings.warmup + self.settings.draws

    def remaining(self, index: int) -> int:
        return max(0, self.scans - scans_made(self.pieces[index]))

    def with_draws(self, draws: int) -> "Job":
        return Job(self.problem, replace(self.settings, draws=draws), list(self.pieces))

    def to(self, device: torch.device) -> "Job":
        # The rank prior and the fixed ranks are read on the host.
        on_host = {"rank_prior": self.problem.rank_prior, "ranks": self.problem.ranks}
        moved = map_tensors(self.problem, lambda x: compact(x).to(device).expand_as(x))
        problem = Problem(**vars(moved) | on_host)
        return Job(problem, self.settings, map_tensors(self.pieces, lambda x: x.to(device)))

    def copy_with(self, runs: Sequence[Run]) -> "Job":
        """The job as these runs have it now. Their later steps do not change it."""
        job = self.with_draws(self.settings.draws)
        for run in runs:
            copies = map_tensors(run.state_dict(), Tensor.clone)
            job.pieces[run.index] = job.pieces[run.index] | copies
        return job

    def open(self, index: int, team: Team = ALONE) -> Run:
        return Run(self.problem, self.settings, index, self.pieces[index], team)

    def store(self, run: Run) -> None:
        plan = {k: x for k, x in self.pieces[run.index].items() if k != "origin"}
        self.pieces[run.index] = plan | run.state_dict()

    def advance(self, indices: Sequence[int], observers: Sequence[Observer], team: Team) -> bool:
        """Run some pieces to the end, one after another. False if Ctrl-C stopped them."""
        for index in filter(self.remaining, indices):
            run, stopped = self.open(index, team), False
            with _deferred_interrupt() as interrupted:
                while run.engine.scans < self.scans and not stopped:
                    run.step()
                    try:
                        for observer in observers:
                            observer(self, run)
                    except KeyboardInterrupt:
                        interrupted.set()
                    # A team has to stop at the same scan.
                    stopped = team.any(interrupted.is_set(), self.problem.data.device)
            run.report_failures()
            self.store(run)
            del run
            if stopped:
                return False
        return True


@contextmanager
def _deferred_interrupt() -> Iterator[threading.Event]:
    """Let the first Ctrl-C wait for the end of the scan, when all state is consistent."""
    interrupted = threading.Event()
    ours = threading.current_thread() is threading.main_thread()
    if not ours or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield interrupted
        return

    def note(*_: object) -> None:
        interrupted.set()
        signal.signal(signal.SIGINT, signal.default_int_handler)

    signal.signal(signal.SIGINT, note)
    try:
        yield interrupted
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
