"""The result of `fit`, and its saved form."""

import html
import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import pandas as pd
import torch

from torchbsvd.api.driver import drive
from torchbsvd.api.pickling import CopiesOnItsDevice, pickled
from torchbsvd.api.ranker import LinkRanker, make_ranker
from torchbsvd.api.stopping import asked_goal, timed_goal
from torchbsvd.checks import check_count, check_device
from torchbsvd.engines.reading.record import Record
from torchbsvd.engines.table import engine_of
from torchbsvd.numerics.precision import shielded
from torchbsvd.results.columns import Responses
from torchbsvd.results.inference_data import to_inference_data
from torchbsvd.results.new_rows import checked_cells, with_covariates
from torchbsvd.results.placed_rows import NewRows
from torchbsvd.results.predictions import Predictions, meaning_of
from torchbsvd.results.structure import Structure
from torchbsvd.results.summary import summarise
from torchbsvd.results.verdict.judge import Verdict, concerns_of, judge
from torchbsvd.runtime import migrations, schema, storage
from torchbsvd.runtime.atomic import FilePath
from torchbsvd.runtime.clock import Clock
from torchbsvd.runtime.job import Job, recorded
from torchbsvd.runtime.pieces import as_job, join_pieces
from torchbsvd.runtime.restart import better_warmed


class Posterior(Predictions, Structure, Responses, CopiesOnItsDevice):
    """Draws of the Bayesian SVD, and the answers that follow from them.

    Shapes written [..., m, n] have a first axis of data sets if the data had one. Large results
    are computed when first asked for. Get one from `fit` or `load`.
    """

    def __new__(cls, job: Job | None = None, record: Record | None = None) -> "Posterior":
        if job is None or job.problem.layers is None:
            return super().__new__(cls)
        from torchbsvd.api.layered import LayeredPosterior

        return super().__new__(LayeredPosterior)

    @shielded
    def __init__(self, job: Job | None, record: Record | None = None) -> None:
        super().__init__(record if job is None else join_pieces(job))
        self._whole = job

    @property
    def _job(self) -> Job:
        if self._whole is None:
            raise ValueError(
                "this is one data set of a batch, or one layer; save or extend the whole"
            )
        return self._whole

    @property
    def seed(self) -> int:
        """The seed that repeats this run, also if `fit` chose it."""
        return self._job.settings.seed

    @property
    def settings(self) -> dict[str, Any]:
        """The keywords with which `fit` repeats this run, also if a time limit has chosen them."""
        settings, problem = self._job.settings, self._job.problem
        found = {x: getattr(settings, x) for x in ("seed", "chains", "warmup", "draws")}
        return found | ({"zeros": "sampled"} if problem.factor.sampled_zeros else {})

    @property
    def method(self) -> str:
        """The engine that ran: "spectral", "latent", "factor" or "copula"."""
        return (self._record if self._whole is None else self._whole).problem.method

    @property
    def backend(self) -> str:
        """What did the arithmetic of the last scan: "numba", "triton" or "torch"."""
        return self._record.backend

    def __getitem__(self, index: int) -> "Posterior":
        """The results for one data set of a batch."""
        if not self._data.batched:
            raise TypeError("only the posterior of a batch of data sets can be indexed")
        return Posterior(None, self._record.select(range(self.shape[0])[index]))

    @shielded
    def verdict(self) -> pd.DataFrame:
        """Whether to rely on the predictions, the rank, the coefficients, the sizes and the model.

        `reason` says why, and if not, what to do. For a batch, a row is reliable if it is so in
        every data set.
        """
        rows = {name: (x.reliable, x.reason) for name, x in self._verdict.items()}
        table = pd.DataFrame.from_dict(rows, "index", columns=["reliable", "reason"])
        return table.rename_axis("question")

    @shielded
    def concerns(self) -> list[str]:
        """What speaks against trusting the run, each with its remedy. Empty if nothing does."""
        return concerns_of(self._verdict)

    @cached_property
    def _verdict(self) -> Verdict:
        return judge(self._signal)

    @shielded
    def summary(self) -> str:
        """The rank posterior, the main estimates, and whether to trust the run."""
        return self._summary(str)

    def _summary(self, reword: Callable[[str], str]) -> str:
        scores = self.holdout_scores() if len(self._data.held_cells) else {}
        return summarise(self._record, self._verdict, scores, reword)

    @shielded
    def to_arviz(self, *, log_likelihood: bool = False) -> Any:
        """Traces, sample statistics and data, as ArviZ's InferenceData (0.x) or DataTree (1.x).

        `log_likelihood` adds that of each seen cell, for `arviz.loo`. All groups are then thinned
        to the draws whose factors were kept.
        """
        if log_likelihood:
            self._require_one_matrix("log_likelihood=True")
        return to_inference_data(self._signal, log_likelihood)

    @shielded
    def link_ranker(self, *, seed: int = 0, time_limit: float | None = None) -> LinkRanker:
        """A classifier of links, which blends this posterior with the surroundings of each pair.

        It learns from the fitted ties alone, with a short second fit that lacks a tenth of them.
        Under a `time_limit`, in seconds, that fit and the training are shorter.
        """
        self._require_one_matrix("link_ranker")
        with torch.inference_mode(False):
            return make_ranker(
                self,
                check_count("seed", seed, 0),
                Clock(math.inf if time_limit is None else time_limit),
            )

    @shielded
    def new_rows(self, Y: Any = None, *, row_covariates: Any = None, seed: int = 0) -> NewRows:
        """Place further rows by their own cells, by their covariates, or by both, with no refit.

        `Y` takes the forms that `fit` takes. Its columns are matched by name, and one that a table
        lacks is unknown. What a list of cells leaves out is as absent cells were in the fit.
        """
        self._require_one_matrix("new_rows")
        problem = self._record.problem
        read = partial(checked_cells, problem, meaning=meaning_of(problem), in_part=True)
        rows, x = None if Y is None else read(Y), None
        if row_covariates is not None:
            rows, x = with_covariates(problem, rows, row_covariates)
        if rows is None:
            raise ValueError("new_rows needs their cells, their row_covariates, or both")
        if not len(rows.values):
            raise ValueError("Y has no rows")
        y = rows.values.to(self._data.device, torch.float64)
        return NewRows(self, rows, self._signal.placed(y, x, self._random(seed)), read)

    def save(self, path: FilePath) -> None:
        """Write the data, the results and the sampler's state to one file, atomically.

        It replaces a file of that name.
        """
        with storage.reserved(path):
            storage.write(self._job, path)

    def extend(
        self,
        draws: int | None = None,
        *,
        target_ess: float | None = None,
        time_limit: float | None = None,
        checkpoint: FilePath | None = None,
        log_dir: FilePath | None = None,
        progress: bool | None = None,
    ) -> "Posterior":
        """Go on for `draws` more a chain, or by default to the end of a stopped run.

        The result is what one longer run would have given; this object does not change. The
        other arguments are those of `fit`. With `time_limit` alone it goes on until it has enough;
        and if that affords a longer warm-up than the run had, it first warms up anew.
        """
        clock = None if time_limit is None else Clock(time_limit)
        total = self._job.settings.draws
        if draws is not None:
            done = max(map(recorded, self._job.pieces))
            total = done + check_count("draws", draws, 1)
        job = self._job.with_draws(total)
        goal = asked_goal(target_ess, None, total)
        with storage.reserved(checkpoint):
            storage.check_holds_no_other(job, checkpoint)
            if clock and draws is None and goal is None:
                job = better_warmed(job, clock)
                enough = engine_of(job.problem).enough(job.problem, job.settings.chains, total)
                goal = timed_goal(enough, total, None)
            job = drive(
                job,
                goal=goal,
                clock=clock,
                checkpoint=checkpoint,
                log_dir=log_dir,
                progress=progress,
            )
        return Posterior(job)

    def __getstate__(self) -> dict[str, Any]:
        return {"run": pickled(self._whole or as_job(self._record)), "whole": bool(self._whole)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = state if "run" in state else migrations.posterior_state(state)
        job = schema.from_plain(state["run"], "the pickle")
        self._joined, self._whole = join_pieces(job), job if state["whole"] else None

    def __repr__(self) -> str:
        if self._joined is None:
            return "Posterior(no draws yet)"
        chains, draws = self._record.traces["rank"].shape[1:]
        text = f"shape={self.shape}, family={self._record.problem.family.name!r}"
        if not self._data.batched:
            text += f", rank={self.rank}, detected_rank={self.detected_rank}"
        return f"Posterior({text}, chains={chains}, draws={draws})"

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self) if self._joined is None else self.summary())}</pre>"


@shielded
def load(path: FilePath, *, device: torch.device | str = "cpu") -> Posterior:
    """Open a file from `Posterior.save` or a checkpoint. No code in the file is run."""
    return Posterior(storage.read(path).to(check_device(device)))
