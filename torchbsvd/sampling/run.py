"""One piece of a job while it runs: its chains and their recorder."""

import warnings
from typing import Any

import torch

from ..inputs.problem import Problem
from ..numerics.precision import full_precision
from .chains import Chains
from .draws import raw_draw, user_draws
from .recorder import Recorder
from .scan import Info
from .settings import Settings, stream_seed

_SCANS_BETWEEN_CHECKS = 5


class SamplingWarning(UserWarning):
    """The draws may not describe the posterior that was asked for."""


class Run:
    def __init__(
        self, problem: Problem, settings: Settings, index: int, piece: dict[str, Any]
    ) -> None:
        self.index, self.first_dataset = index, piece["start"]
        part = problem.select(piece["start"], piece["stop"])
        seed = stream_seed(settings.seed, index)
        self.chains = Chains(
            part, piece["chains"], settings.warmup, seed, piece.get("sampler"), settings.compile
        )
        self.recorder = Recorder(self.chains, settings.snapshots, piece.get("record"))
        self.reported = self.recorder.failed
        self.info: Info = {}

    def step(self) -> None:
        self.info = self.chains.step()
        with full_precision(self.chains.rng.device):
            self.recorder.check(self.info)
            if self.chains.scans > self.chains.warmup:
                self.recorder.add(self.info)
        if self.chains.scans % _SCANS_BETWEEN_CHECKS == 0:
            self.report_failures()

    def latest(self) -> dict[str, torch.Tensor]:
        """The last scan's draw, as tensors [D, chains, ...]."""
        draws = user_draws(self.chains, [raw_draw(self.chains, self.info)])
        return {name: value[:, :, 0] for name, value in draws.items()}

    def latest_for_user(self) -> dict[str, torch.Tensor]:
        """`latest`, without the axis of data sets if the user gave none."""
        return {
            name: x if self.chains.problem.batched else x[0] for name, x in self.latest().items()
        }

    def state_dict(self) -> dict[str, Any]:
        return {"sampler": self.chains.state_dict(), "record": self.recorder.state_dict()}

    def report_failures(self) -> None:
        """Name the chains that have gone non-finite since the last call."""
        failed = self.recorder.failed
        for index in (failed & ~self.reported).nonzero()[:, 0].tolist():
            dataset, chain = divmod(index, self.chains.model.chains)
            where = f" of data set {self.first_dataset + dataset}" * self.chains.problem.batched
            message = (
                f"chain {chain}{where} went non-finite by scan {self.chains.scans}; it is left "
                "out of the results"
            )
            warnings.warn(message, SamplingWarning, stacklevel=2)
        self.reported = failed
