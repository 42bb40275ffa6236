"""A time limit: the chains and the warm-up that it affords, and the scan at which a run ends."""

import math
import time
from dataclasses import replace

import torch

from torchbsvd.engines.specify.problem import Problem
from torchbsvd.numerics.team import ALONE
from torchbsvd.runtime.job import Job, scans_made
from torchbsvd.runtime.pieces import plan_pieces
from torchbsvd.runtime.run import Run
from torchbsvd.runtime.settings import Settings

LEAST_DRAWS = 4
_WARMUP_SHARE = 0.4  # of the scans. Those of warm-up cost more, and may bring further slots
_TRIAL_SHARE = 0.03  # of the time


class Clock:
    """It starts when it is made."""

    def __init__(self, limit: float) -> None:
        if isinstance(limit, bool) or not (isinstance(limit, int | float) and limit > 0):
            raise ValueError(f"time_limit must be a positive number of seconds, not {limit!r}")
        self.limit: float = float(limit)
        self.end: float = time.monotonic() + self.limit
        self._last_scan: float = math.inf

    @property
    def left(self) -> float:
        return self.end - time.monotonic()

    @property
    def has_time_to_judge(self) -> bool:
        """Whether another round of draws could follow."""
        return self.left > 0.1 * self.limit

    def afforded(self, problem: Problem, usual: Settings, least_chains: int = 1) -> Settings:
        """The usual settings, cut down. One chain with its whole warm-up comes before a second."""
        least_chains = min(least_chains, usual.chains)
        set_up, few = self._trial(problem, usual, least_chains)
        each = few / least_chains
        wanted = usual.warmup / _WARMUP_SHARE
        # On small data further chains are nearly free, which only a trial shows.
        is_cheap = set_up + 4 * each * usual.chains < 5 * _TRIAL_SHARE * self.limit
        if is_cheap and few * wanted < self.left < each * usual.chains * wanted:
            more = max(0, self._trial(problem, usual, usual.chains)[1] - few)
            each = more / max(1, usual.chains - least_chains)
        left = max(0, self.left - set_up)
        further = (left / max(wanted, 1) - few) / max(each, 1e-9)
        chains = int(min(usual.chains, least_chains + max(0, further)))
        scans = left / (few + each * (chains - least_chains))
        return replace(usual, chains=chains, warmup=int(min(usual.warmup, _WARMUP_SHARE * scans)))

    def _trial(self, problem: Problem, usual: Settings, chains: int) -> tuple[float, float]:
        """The seconds of the set-up, and of a scan, of a run that is thrown away."""
        settings = replace(usual, chains=chains, compile=False)
        pieces = plan_pieces(problem, settings, 1)
        times = [self._now(problem)]
        run = Run(problem, settings, 0, pieces[0], ALONE)
        times.append(self._now(problem))
        while len(times) < 4 or (
            len(times) < 9 and times[-1] - times[2] < _TRIAL_SHARE * self.limit
        ):
            run.step()
            times.append(self._now(problem))
        scan = (times[-1] - times[2]) / (len(times) - 3)
        # Kernels are loaded or compiled in the first scan, which is not counted against the limit.
        self.end += max(0, times[2] - times[1] - scan)
        return len(pieces) * (times[1] - times[0]), len(pieces) * scan

    @staticmethod
    def _now(problem: Problem) -> float:
        if problem.data.device.type == "cuda":
            torch.cuda.synchronize(problem.data.device)
        return time.monotonic()

    def observe(self, job: Job, run: Run) -> None:
        """End the job's draws where the time does. Later pieces get as many as the first."""
        now = time.monotonic()
        scan, self._last_scan = max(0, now - self._last_scan), now
        draws = run.engine.scans - job.settings.warmup
        others = sum(run.engine.scans - scans_made(piece) for piece in job.pieces[1:])
        if run.index == 0 and draws >= LEAST_DRAWS and scan * (1 + others) > self.left:
            job.settings = replace(job.settings, draws=draws)
            self.end = min(self.end, now)
