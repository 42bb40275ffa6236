"""One piece of a job while it runs: its engine and its recorder."""

import warnings
from typing import Any

from torchbsvd.engines.sampling import budgets
from torchbsvd.engines.sampling.base import Tensors
from torchbsvd.engines.specify.problem import Problem
from torchbsvd.engines.table import engine_of
from torchbsvd.numerics.team import Team
from torchbsvd.runtime.recorder import Recorder, trimmed
from torchbsvd.runtime.settings import Settings, stream_seed

_SCANS_BETWEEN_CHECKS, _SCANS_A_TRACE = 5, 50


class SamplingWarning(UserWarning):
    """The draws may not describe the posterior that was asked for."""


class Run:
    def __init__(
        self, problem: Problem, settings: Settings, index: int, piece: dict[str, Any], team: Team
    ) -> None:
        self.index, self.first_dataset = index, piece["start"]
        part = problem.select(piece["start"], piece["stop"])
        seed = stream_seed(settings.seed, index)
        derived = dict(piece.get("sampler", piece.get("origin", {})).get("derived", {}))
        if "chains_a_start" in piece:
            derived["chains_a_start"] = piece["chains_a_start"]
        backend = settings.backend
        if backend == "auto" and "record" in piece:
            # Only its own back end continues a run bit for bit.
            backend = piece["record"]["backend"]
        self.engine = engine_of(part)(
            part, piece["chains"], settings.warmup, seed, settings.compile, team, derived, backend
        )
        self.chunk = budgets.scans_a_chunk(part.data.device)
        with self.engine.scope():
            if "sampler" in piece:
                self.engine.load_state_dict(piece["sampler"])
            elif "origin" in piece:
                self.engine.start_from(piece["origin"])
            else:
                self.engine.init()
            self.recorder = Recorder(self.engine, settings.snapshots, piece.get("record"))
        self.reported = self.recorder.failed
        self.info: Tensors = {}

    def step(self) -> None:
        with self.engine.scope():
            self.info = self.engine.step()
            self.recorder.check(self.info)
            if self.engine.scans > self.engine.warmup:
                self.recorder.add(self.info)
            # Both read on the host, so they wait for the end of a chunk.
            if self.engine.scans % max(self.chunk, _SCANS_BETWEEN_CHECKS) == 0:
                self.report_failures()
                self.recorder.flush(least=_SCANS_A_TRACE)

    def latest(self) -> Tensors:
        """The last scan's draw, as tensors [D, chains, ...]."""
        with self.engine.scope():
            draws = self.engine.traces([self.engine.draw(self.info)])
            draws = trimmed(draws) if self.chunk == 1 else draws
            return {name: value[:, :, 0].clone() for name, value in draws.items()}

    def latest_for_user(self) -> Tensors:
        """`latest`, without the axis of data sets if the user gave none."""
        draw = self.latest()
        return draw if self.engine.problem.data.batched else {k: x[0] for k, x in draw.items()}

    def state_dict(self) -> dict[str, Any]:
        with self.engine.scope():
            return {"sampler": self.engine.state_dict(), "record": self.recorder.state_dict()}

    def report_failures(self) -> None:
        """Name the chains that have gone non-finite since the last call."""
        failed = self.recorder.failed
        for index in (failed & ~self.reported).nonzero()[:, 0].tolist():
            dataset, chain = divmod(index, self.engine.chains)
            batched = self.engine.problem.data.batched
            where = f" of data set {self.first_dataset + dataset}" if batched else ""
            message = f"chain {chain}{where} went non-finite by scan {self.engine.scans}"
            warnings.warn(
                f"{message}; it is left out of the results", SamplingWarning, stacklevel=2
            )
        self.reported = failed
