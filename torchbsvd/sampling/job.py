"""A problem, its settings and the pieces that sample it: all that a saved file holds."""

import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import torch

from ..inputs.problem import Problem
from .run import Run
from .settings import Settings

Observer = Callable[["Job", Run], None]


def map_tensors(tree: Any, change: Callable[[torch.Tensor], torch.Tensor]) -> Any:
    if isinstance(tree, torch.Tensor):
        return change(tree)
    if isinstance(tree, dict):
        return {name: map_tensors(value, change) for name, value in tree.items()}
    if isinstance(tree, list) and tree and isinstance(tree[0], dict):
        return [map_tensors(value, change) for value in tree]
    return tree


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
        done: int = self.pieces[index].get("sampler", {"scans": 0})["scans"]
        return max(0, self.scans - done)

    def with_draws(self, draws: int) -> "Job":
        return Job(self.problem, replace(self.settings, draws=draws), list(self.pieces))

    def to(self, device: torch.device) -> "Job":
        problem, pieces = map_tensors(
            [vars(self.problem), {"all": self.pieces}], lambda x: x.to(device)
        )
        # The rank prior and the fixed ranks are read on the host.
        problem |= {"rank_prior": self.problem.rank_prior, "ranks": self.problem.ranks}
        return Job(Problem(**problem), self.settings, pieces["all"])

    def open(self, index: int) -> Run:
        return Run(self.problem, self.settings, index, self.pieces[index])

    def store(self, run: Run) -> None:
        self.pieces[run.index] = self.pieces[run.index] | run.state_dict()

    def advance(self, indices: Sequence[int], observers: Sequence[Observer]) -> bool:
        """Run some pieces to the end, one after another. False if Ctrl-C stopped them."""
        for index in filter(self.remaining, indices):
            run = self.open(index)
            with _deferred_interrupt() as interrupted:
                while run.chains.scans < self.scans and not interrupted.is_set():
                    run.step()
                    try:
                        for observer in observers:
                            observer(self, run)
                    except KeyboardInterrupt:
                        interrupted.set()
            run.report_failures()
            self.store(run)
            del run
            if interrupted.is_set():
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
