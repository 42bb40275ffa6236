"""The parts of a gradient, recorded once by the back end and then repeated."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

from torchbsvd.engines.factor.kernels.interface import Recorder
from torchbsvd.numerics.threads import thread_count


class _Take(NamedTuple):
    source: object
    threads: int
    result: Any
    steps: Any


class Rehearsal:
    """A part must read the same tensors each time, and it then returns the same ones too."""

    def __init__(self, record: Recorder) -> None:
        self.record = record
        self.takes: dict[Hashable, _Take] = {}

    def __getstate__(self) -> dict[str, Any]:
        # A take holds addresses, so a copy would write to the original's tensors.
        return {"record": self.record, "takes": {}}

    def __call__(self, name: Hashable, part: Callable[[], Any], source: object = None) -> Any:
        """It is recorded anew if its `source` is another object."""
        take = self.takes.get(name)
        if take is None or take.source is not source or take.threads != thread_count():
            take = self.takes[name] = _Take(source, thread_count(), *self.record(part))
        for step in take.steps:
            step()
        return take.result


def live(name: Hashable, part: Callable[[], Any], source: object = None) -> Any:
    """In the place of a `Rehearsal`."""
    return part()
