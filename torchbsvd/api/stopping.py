"""Whether a run has enough draws, and if not, how many it should go on to."""

import math
import warnings
from dataclasses import dataclass

import torch

from torchbsvd.checks import check_count
from torchbsvd.engines.reading.record import Record
from torchbsvd.engines.sampling import budgets
from torchbsvd.engines.sampling.length import Enough
from torchbsvd.engines.table import signal_of
from torchbsvd.numerics.precision import shielded
from torchbsvd.results import convergence
from torchbsvd.results.verdict.cells import LEAST_KEPT_DRAWS, cell_errors
from torchbsvd.results.verdict.quantities import judged_quantities
from torchbsvd.runtime.job import Job
from torchbsvd.runtime.pieces import join_pieces
from torchbsvd.runtime.run import SamplingWarning

_UNBOUNDED = 2**31


@dataclass(frozen=True)
class Goal:
    ess: float  # of every diagnosed quantity
    most_draws: int
    default: Enough | None = None  # if it is one, the verdict's standards hold too

    @shielded
    def draws_wanted(self, job: Job) -> int | None:
        """How many draws the next round should reach, or None to stop."""
        record = join_pieces(job)
        if record is None or record.failed.all():
            return None
        draws = record.draws
        most = self.most_draws
        if self.default and self.default.most_scans:
            scans = self.default.most_scans(job.problem, record.traces["rank"])
            most = min(most, scans - job.settings.warmup)
        if self.default is None:
            ess = convergence.least_ess(record, convergence.table(record, ("ess_bulk",)))
            lack = self.ess / max(ess, 1)
            if lack > 1 and draws >= most:
                message = f"stopped at max_draws={draws} with an ESS of {ess:.0f}"
                warnings.warn(
                    f"{message}, short of target_ess={self.ess:g}", SamplingWarning, stacklevel=5
                )
        else:
            # At the bound the verdict says what is lacking.
            lack = _lack(record, self.default) if draws < most else 0
        if lack <= 1 or draws >= most:
            return None
        return min(
            most, math.ceil(draws * min(3 if self.default is None else 2, max(1.25, 1.1 * lack)))
        )


def _lack(record: Record, enough: Enough) -> float:
    """By what factor a default run should grow. It aims past the verdict's limits."""
    signal = signal_of(record)
    lacks = [torch.zeros(len(record.failed), device="cpu")]
    if record.draws < enough.draws_for_all:
        lacks += [
            x.lack_against_sd(enough.rank_ess)
            if x.name == "rank" and enough.rank_ess
            else x.lack(enough.ess)
            for x in judged_quantities(signal.record)
        ]
    sound = ~record.failed.all(1).cpu()
    lack = float(torch.stack(lacks)[:, sound].max())
    # Predictions cost the most to judge, so they wait until nothing else is lacking.
    if lack <= 1 and enough.checks_predictions and record.snapshot_count >= LEAST_KEPT_DRAWS:
        return float(cell_errors(signal).lack()[sound].max())
    return lack


def asked_goal(target_ess: float | None, max_draws: int | None, draws: int) -> Goal | None:
    """What a user's two arguments ask of a run that first makes `draws`."""
    if target_ess is not None and not 0 < target_ess < math.inf:
        raise ValueError(f"target_ess must be a positive number, not {target_ess}")
    most = budgets.MOST_TIMES_THE_DRAWS * draws if max_draws is None else max_draws
    most = check_count("max_draws", most, draws)
    return None if target_ess is None else Goal(target_ess, most)


def timed_goal(enough: Enough | None, draws: int, max_draws: int | None) -> Goal:
    """A time limit takes the place of the bound on work."""
    enough = enough or Enough(draws, draws, checks_predictions=True)
    unbounded = enough._replace(most_draws=_UNBOUNDED, draws_for_all=math.inf, most_scans=None)
    return default_goal(unbounded, max_draws)


def default_goal(enough: Enough, max_draws: int | None) -> Goal:
    most = check_count("max_draws", max_draws or enough.most_draws, enough.first_draws)
    if max_draws is not None:
        enough = enough._replace(most_scans=None)
    return Goal(enough.ess, most, enough)
