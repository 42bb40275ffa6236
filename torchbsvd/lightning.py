"""The sampler as a module that a stock PyTorch Lightning `Trainer` drives."""

import importlib.util
import inspect
from dataclasses import replace
from types import MethodType
from typing import TYPE_CHECKING, Any

import torch
from pytorch_lightning import LightningModule

from torchbsvd.api.pickling import pickled
from torchbsvd.api.posterior import Posterior
from torchbsvd.checks import check_device
from torchbsvd.engines.sampling import budgets
from torchbsvd.engines.specify.assemble import make_problem
from torchbsvd.engines.specify.options import Options, parse_options
from torchbsvd.engines.specify.resuming import as_resumed
from torchbsvd.monitoring import metrics
from torchbsvd.runtime import migrations, old_modules, schema
from torchbsvd.runtime.job import Job, scans_made
from torchbsvd.runtime.processes import Group
from torchbsvd.runtime.run import Run
from torchbsvd.runtime.settings import make_settings

__all__ = ["BayesianSVDModule"]

_CHECKPOINT_KEY = "torchbsvd"


def _for_both_packages() -> Any:
    """Lightning comes in two packages, and the Trainer of each takes only its own modules."""
    if importlib.util.find_spec("lightning") is None:
        return LightningModule
    other = importlib.import_module("lightning.pytorch")
    members = inspect.getmembers(other.LightningModule, inspect.isfunction)
    its_own = {name: x for name, x in members if x.__module__.startswith("lightning.")}

    class EitherModule(LightningModule, other.LightningModule):  # type: ignore[name-defined]
        def __getattribute__(self, name: str) -> Any:
            # A Trainer would take the other package's empty hooks for ones that we had written.
            if name in its_own and isinstance(vars(self).get("_trainer"), other.Trainer):
                inherited = getattr(type(self), name) is getattr(LightningModule, name, None)
                if inherited:
                    return MethodType(its_own[name], self)
            return super().__getattribute__(name)

    return EitherModule


if TYPE_CHECKING:
    _Module = LightningModule
else:
    _Module = _for_both_packages()


class BayesianSVDModule(_Module):
    """One training step is one scan. The arguments are those of `fit`, and so are the draws.

    Training ends after `warmup + draws` steps, unless the Trainer has `max_steps`, which then
    rules. Under DDP the processes share the data sets or the chains. An epoch is
    `scans_per_epoch` steps; diagnostics and the held-out score are logged at its end.
    `load_from_checkpoint(path)` needs no data, since the checkpoint holds them.
    """

    _hands_back = False
    _backend = "auto"

    def __init__(
        self,
        Y: Any = None,
        *,
        chains: int | None = None,
        warmup: int | None = None,
        draws: int | None = None,
        seed: int | None = None,
        factor_draws: int = budgets.FACTOR_DRAWS,
        compile: bool = False,
        backend: str = "auto",
        scans_per_epoch: int = 100,
        **options: Any,
    ) -> None:
        super().__init__()
        self.automatic_optimization, self.scans_per_epoch = False, scans_per_epoch
        # Lightning counts optimiser steps, and DDP refuses a module with no parameter. The
        # chains are in no parameter or buffer, which DDP would copy between processes.
        self.clock = torch.nn.Parameter(torch.zeros((), device="cpu"))
        self._group, self._runs = Group(), list[Run]()
        self._job: Job | None = None
        self._draws_are_default = draws is None
        self._backend = backend
        self._given: tuple[Any, Options] | None = None
        if Y is not None:
            parsed = parse_options(options)
            problem = make_problem(Y, parsed)
            self._given = (Y, parsed)
            settings = make_settings(
                problem, chains, warmup, draws, seed, factor_draws, compile, backend
            )
            self._job = Job(problem, settings, [])

    def posterior(self) -> Posterior:
        """The results so far. During distributed training, every process must call it."""
        job = self._current_job()
        scans = max(map(scans_made, job.pieces), default=0)
        return Posterior(job.with_draws(max(1, scans - job.settings.warmup)))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.SGD([self.clock], lr=0.0)

    def train_dataloader(self) -> list[int]:
        # Not a DataLoader, which would draw from the global random state.
        return list(range(self.scans_per_epoch))

    def on_train_start(self) -> None:
        self._group = Group(self.global_rank, self.trainer.world_size)
        job = self._current_job().to(check_device(self.device))
        job.settings = replace(job.settings, backend=self._backend)
        if not job.pieces:
            job = self._group.new_job(job.problem, job.settings)
        if not (indices := self._group.own(job)):
            raise ValueError("the checkpoint was made by fewer processes than this Trainer has")
        self._job = job
        self._runs = [job.open(indices[0])]

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> int | None:
        return -1 if self._stop_if_finished() else None

    def training_step(self, batch: Any, batch_idx: int) -> None:
        assert self._job is not None
        # Pieces were cut because only one fits in memory. The first is the one to stay open.
        for index in reversed(self._group.own(self._job)):
            if self._runs[0].index != index:
                self._job.store(self._runs.pop())
                self._runs = [self._job.open(index)]
            self._runs[0].step()
        optimizer: Any = self.optimizers()
        optimizer.step()
        values = metrics.scalars(self._runs[0])
        self.log_dict({name: x.float() for name, x in values.items()}, batch_size=1)
        self._stop_if_finished()

    def on_train_epoch_end(self) -> None:
        # The first process's view: averaging over processes would make an ESS meaningless.
        values = self._group.everyones(metrics.costly_scalars(self._runs[0]))[0]
        self.log_dict(values, sync_dist=True)

    def on_train_end(self) -> None:
        self._job, self._runs = self._current_job(), []
        self._hands_back = hasattr(self.trainer.strategy.launcher, "_start_method")

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        # All that a spawned process hands back to its parent is the state dict.
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self._hands_back:
            destination[prefix + _CHECKPOINT_KEY] = schema.to_plain(self._current_job())

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *rest: Any, **more: Any) -> None:
        if (saved := state_dict.pop(prefix + _CHECKPOINT_KEY, None)) is not None:
            self._job, self._runs = schema.from_plain(saved, "the state"), []
        super()._load_from_state_dict(state_dict, prefix, *rest, **more)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[_CHECKPOINT_KEY] = schema.to_plain(self._current_job())

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        job = schema.from_plain(checkpoint.get(_CHECKPOINT_KEY), "the checkpoint")
        if self._job is not None:
            ours, theirs = self._job.problem, job.problem
            schema.check_same_problem(
                theirs, as_resumed(ours, theirs, self._given), "the checkpoint"
            )
            # A run goes on with its own model, and so keeps that model's default length.
            same_model = all(
                getattr(ours, x) == getattr(theirs, x) for x in ("method", "couples_mirrors")
            )
            if same_model or not self._draws_are_default:
                job = job.with_draws(self._job.settings.draws)
        self._job, self._runs = job, []

    def __getstate__(self) -> dict[str, Any]:
        job = self._job and pickled(self._job.copy_with(self._runs))
        return super().__getstate__() | {"_job": job, "_runs": [], "_group": None, "_given": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        saved = state["_job"]
        saved = migrations.saved_job(saved) if isinstance(saved, old_modules.StandIn) else saved
        job = saved and schema.from_plain(saved, "the pickle")
        fresh: dict[str, Any] = {"_job": job, "_runs": [], "_group": Group()}
        super().__setstate__({"_draws_are_default": False, "_given": None} | state | fresh)

    def _stop_if_finished(self) -> bool:
        assert self._job is not None
        finished = self.trainer.max_steps == -1 and self._runs[0].engine.scans >= self._job.scans
        self.trainer.should_stop |= finished
        return finished

    def _current_job(self) -> Job:
        if self._job is None:
            raise ValueError("the module has no data: pass Y, or load a checkpoint")
        job = self._job.copy_with(self._runs)
        if self._runs:
            self._group.gather(job)
        return job
