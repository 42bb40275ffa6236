"""Whether a run has enough draws, and if not, how many it should go on to."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from torchbsvd.checks import check_count
from torchbsvd.engines.reading.record import Record
from torchbsvd.engines.sampling import budgets
from torchbsvd.engines.sampling.length import Enough
from torchbsvd.engines.specify.problem import Problem
from torchbsvd.numerics.precision import shielded
from torchbsvd.results import convergence
from torchbsvd.runtime.job import Job
from torchbsvd.runtime.pieces import join_pieces
from torchbsvd.runtime.run import SamplingWarning


@dataclass(frozen=True)
class Goal:
    ess: float  # of every diagnosed quantity
    most_draws: int
    rank_ess: float = 0  # if it is set, the chains are short, and must also agree
    most_scans: Callable[[Problem, Tensor], int] | None = None  # as in `Enough`

    @shielded
    def draws_wanted(self, job: Job) -> int | None:
        """How many draws the next round should reach, or None to stop."""
        record = join_pieces(job)
        if record is None or record.failed.all():
            return None
        rows = convergence.table(record, ("rhat", "ess_bulk") if self.rank_ess else ("ess_bulk",))
        ess, draws, most = convergence.least_ess(record, rows), record.draws, self.most_draws
        lack = max(self.ess / max(ess, 1), self._lack_of_short_chains(record, rows))
        if lack <= 1:
            return None
        if self.most_scans:
            scans = self.most_scans(job.problem, record.traces["rank"])
            most = min(most, scans - job.settings.warmup)
        if draws < most:
            return min(most, math.ceil(draws * min(3, max(1.25, 1.1 * lack))))
        if ess < self.ess:
            message = f"stopped at max_draws={draws} with an ESS of {ess:.0f}"
            warnings.warn(
                f"{message}, short of target_ess={self.ess:g}", SamplingWarning, stacklevel=5
            )
        return None

    def _lack_of_short_chains(self, record: Record, rows: convergence.Table) -> float:
        """By what factor the run should grow."""
        if not self.rank_ess:
            return 0.0
        rhat = convergence.agreement(record, rows)
        excess = (float(rhat.max()) - 1) / (convergence.RHAT_LIMIT - 1)
        return max(min(excess, 1.5), self.rank_ess / max(1, convergence.rank_ess(record, rows)))


def asked_goal(target_ess: float | None, max_draws: int | None, draws: int) -> Goal | None:
    """What a user's two arguments ask of a run that first makes `draws`."""
    if target_ess is not None and not 0 < target_ess < math.inf:
        raise ValueError(f"target_ess must be a positive number, not {target_ess}")
    most = budgets.MOST_TIMES_THE_DRAWS * draws if max_draws is None else max_draws
    most = check_count("max_draws", most, draws)
    return None if target_ess is None else Goal(target_ess, most)


def default_goal(enough: Enough, max_draws: int | None) -> Goal:
    most = check_count("max_draws", max_draws or enough.most_draws, enough.first_draws)
    return Goal(enough.ess, most, enough.rank_ess, enough.most_scans if max_draws is None else None)
