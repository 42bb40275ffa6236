"""The result of `fit`, and its saved form."""

import html
from functools import cached_property
from typing import Any

import torch

from .driver import drive
from .inputs.options import check_count, check_device
from .results import convergence
from .results.checks import noise_is_uneven
from .results.inference_data import to_inference_data
from .results.predictions import Predictions
from .results.record import Record, join_pieces
from .results.summary import UNEVEN_NOISE, summarise
from .sampling import storage
from .sampling.job import Job
from .sampling.storage import FilePath


class Posterior(Predictions):
    """Draws of the Bayesian SVD, and the answers that follow from them.

    Shapes written [..., m, n] have a first axis of data sets if the data had one. Large results
    are computed when first asked for. Get one from `fit` or `load`.
    """

    def __init__(self, job: Job | None, record: Record | None = None) -> None:
        super().__init__(record if job is None else join_pieces(job))
        self._whole = job

    @property
    def _job(self) -> Job:
        if self._whole is None:
            raise ValueError("this is one data set of a batch; save or extend the whole batch")
        return self._whole

    @property
    def seed(self) -> int:
        """The seed that repeats this run, also if `fit` chose it."""
        return self._job.settings.seed

    def __getitem__(self, index: int) -> "Posterior":
        """The results for one data set of a batch."""
        if not self._record.problem.batched:
            raise TypeError("only the posterior of a batch of data sets can be indexed")
        return Posterior(None, self._record.select(range(self.shape[0])[index]))

    def concerns(self) -> list[str]:
        """What speaks against trusting the run, each with its remedy. Empty if nothing does."""
        return list(self._concerns)

    @cached_property
    def _concerns(self) -> list[str]:
        record, problem = self._record, self._record.problem
        found = convergence.concerns(record)
        if problem.family == "gaussian" and not problem.scaled_noise:
            uneven = noise_is_uneven(record, self.mean.reshape(problem.values.shape))
            if uneven.any():
                found.append(
                    UNEVEN_NOISE.replace(":", convergence.which_datasets(record, uneven) + ":", 1)
                )
        return found

    def summary(self) -> str:
        """The rank posterior, the main estimates, and whether to trust the run."""
        scores = self.holdout_scores() if len(self._record.problem.held_cells) else {}
        return summarise(self._record, self.concerns(), scores)

    def to_arviz(self) -> Any:
        """Traces, sample statistics and data, as ArviZ's InferenceData (0.x) or DataTree (1.x)."""
        return to_inference_data(self._record)

    def save(self, path: FilePath) -> None:
        """Write the data, the results and the sampler's state to one file, atomically."""
        storage.write(self._job, path)

    def extend(
        self,
        draws: int | None = None,
        *,
        target_ess: float | None = None,
        checkpoint: FilePath | None = None,
        log_dir: FilePath | None = None,
        progress: bool | None = None,
    ) -> "Posterior":
        """Go on for `draws` more a chain, or by default to the end of a stopped run.

        The result is what one longer run would have given; this object does not change. The
        other arguments are those of `fit`.
        """
        total = self._job.settings.draws
        if draws is not None:
            done = max(piece.get("record", {"count": 0})["count"] for piece in self._job.pieces)
            total = done + check_count("draws", draws, 1)
        job = self._job.with_draws(total)
        return Posterior(
            drive(
                job,
                target_ess=target_ess,
                checkpoint=checkpoint,
                log_dir=log_dir,
                progress=progress,
            )
        )

    def __repr__(self) -> str:
        if self._joined is None:
            return "Posterior(no draws yet)"
        chains, draws = self._record.traces["rank"].shape[1:]
        ranks = (
            ""
            if self._record.problem.batched
            else f", rank={self.rank}, detected_rank={self.detected_rank}"
        )
        return (
            f"Posterior(shape={self.shape}, family={self._record.problem.family!r}{ranks}, "
            f"chains={chains}, draws={draws})"
        )

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self) if self._joined is None else self.summary())}</pre>"


def load(path: FilePath, *, device: torch.device | str = "cpu") -> Posterior:
    """Open a file from `Posterior.save` or a checkpoint. No code in the file is run."""
    return Posterior(storage.read(path).to(check_device(device)))
