"""The sampler as a module that a stock PyTorch Lightning `Trainer` drives."""

from typing import Any

import torch
from pytorch_lightning import LightningModule
from torch import Tensor

from .fitting import problem_of
from .monitoring import metrics
from .posterior import Posterior
from .sampling import storage
from .sampling.job import Job, map_tensors
from .sampling.processes import Group
from .sampling.run import Run
from .sampling.settings import make_settings

__all__ = ["BayesianSVDModule"]

_CHECKPOINT_KEY = "torchbsvd"


class BayesianSVDModule(LightningModule):
    """One training step is one scan. The arguments are those of `fit`, and so are the draws.

    Training ends after `warmup + draws` steps, unless the Trainer has `max_steps`, which then
    rules. Under DDP the processes share the data sets or the chains. An epoch is
    `scans_per_epoch` steps; diagnostics and the held-out score are logged at its end.
    `load_from_checkpoint(path)` needs no data, since the checkpoint holds them.
    """

    def __init__(
        self,
        Y: Any = None,
        *,
        chains: int | None = None,
        warmup: int | None = None,
        draws: int | None = None,
        seed: int | None = None,
        factor_draws: int = 400,
        compile: bool = False,
        scans_per_epoch: int = 100,
        **options: Any,
    ) -> None:
        super().__init__()
        self.automatic_optimization, self.scans_per_epoch = False, scans_per_epoch
        # Lightning counts optimiser steps, and DDP refuses a module with no parameter. The
        # chains are in no parameter or buffer, which DDP would copy between processes.
        self.clock = torch.nn.Parameter(torch.zeros(()))
        self._group, self._runs = Group(), list[Run]()
        self._job: Job | None = None
        self._draws_are_default = draws is None
        if Y is not None:
            problem = problem_of(Y, options)
            self._job = Job(
                problem,
                make_settings(problem, chains, warmup, draws, seed, factor_draws, compile),
                [],
            )

    def posterior(self) -> Posterior:
        """The results so far. During distributed training, every process must call it."""
        job = self._current_job()
        scans = max(
            (piece.get("sampler", {"scans": 0})["scans"] for piece in job.pieces), default=0
        )
        return Posterior(job.with_draws(max(1, scans - job.settings.warmup)))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.SGD([self.clock], lr=0.0)

    def train_dataloader(self) -> list[int]:
        # Not a DataLoader, which would draw from the global random state.
        return list(range(self.scans_per_epoch))

    def on_train_start(self) -> None:
        self._group = Group(self.global_rank, self.trainer.world_size)
        job = self._current_job().to(self.device)
        if not job.pieces:
            job = self._group.new_job(job.problem, job.settings)
        self._job, self._runs = job, [job.open(index) for index in self._group.own(job)]
        if not self._runs:
            raise ValueError("the checkpoint was made by fewer processes than this Trainer has")

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> int | None:
        return -1 if self._stop_if_finished() else None

    def training_step(self, batch: Any, batch_idx: int) -> None:
        for run in self._runs:
            run.step()
        optimizer: Any = self.optimizers()
        optimizer.step()
        values = metrics.scalars(self._runs[0], metrics.healthy_draw(self._runs[0]))
        self.log_dict(values, batch_size=1)
        self._stop_if_finished()

    def on_train_epoch_end(self) -> None:
        # The first process's view: averaging over processes would make an ESS meaningless.
        self.log_dict(
            self._group.everyones(metrics.costly_scalars(self._runs[0]))[0], sync_dist=True
        )

    def on_train_end(self) -> None:
        self._job, self._runs = self._current_job(), []

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[_CHECKPOINT_KEY] = storage.to_plain(self._current_job())

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        job = storage.from_plain(checkpoint.get(_CHECKPOINT_KEY), "the checkpoint")
        if self._job is not None:
            storage.check_same_problem(job.problem, self._job.problem, "the checkpoint")
            # A run without reciprocity goes on without, and so keeps that model's default length.
            same_model = job.problem.reciprocity == self._job.problem.reciprocity
            if same_model or not self._draws_are_default:
                job = job.with_draws(self._job.settings.draws)
        self._job, self._runs = job, []

    def _stop_if_finished(self) -> bool:
        assert self._job is not None
        finished = self.trainer.max_steps == -1 and self._runs[0].chains.scans >= self._job.scans
        self.trainer.should_stop |= finished
        return finished

    def _current_job(self) -> Job:
        if self._job is None:
            raise ValueError("the module has no data: pass Y, or load a checkpoint")
        job = self._job.with_draws(self._job.settings.draws)
        for run in self._runs:
            job.pieces[run.index] = job.pieces[run.index] | map_tensors(
                run.state_dict(), Tensor.clone
            )
        if self._runs:
            self._group.gather(job)
        return job
