"""Share the pieces of a job over the processes of torch.distributed."""

import functools
import glob
import itertools
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from datetime import timedelta
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist

from torchbsvd.engines.specify.problem import Problem
from torchbsvd.engines.table import engine_of
from torchbsvd.numerics.team import ALONE, Team
from torchbsvd.numerics.trees import map_tensors
from torchbsvd.runtime import schema, storage
from torchbsvd.runtime.atomic import FilePath
from torchbsvd.runtime.job import Job
from torchbsvd.runtime.pieces import plan_pieces
from torchbsvd.runtime.settings import Settings

_PATIENCE = timedelta(days=14)


@dataclass(frozen=True)
class Group:
    """This process among those that share a job. The default is a process on its own."""

    rank: int = 0
    size: int = 1
    together: bool = False  # all run every piece, and share its sums

    @property
    def team(self) -> Team:
        return Team(self.rank, self.size) if self.together else ALONE

    def sharing(self, problem: Problem, chains: int) -> "Group":
        """Processes that outnumber the chains and the data sets share tiles, if there are any."""
        outnumber = self.size > max(chains, problem.fits)
        return replace(self, together=outnumber and engine_of(problem).shares_cells)

    def everyones(self, value: Any) -> list[Any]:
        if self.size == 1:
            return [value]
        values: list[Any] = [None] * self.size
        dist.all_gather_object(values, value, _patient_group(dist.group.WORLD))
        return values

    def new_job(self, problem: Problem, settings: Settings) -> Job:
        """All take the first process's seed and pieces, which would otherwise differ."""
        plan = plan_pieces(problem, settings, 1 if self.together else self.size)
        seed, pieces = self.everyones((settings.seed, plan))[0]
        return Job(problem, replace(settings, seed=seed), pieces)

    def own(self, job: Job) -> list[int]:
        mine = (self.together or x["process"] % self.size == self.rank for x in job.pieces)
        return list(itertools.compress(itertools.count(), mine))

    def own_file(self, checkpoint: FilePath | None) -> Path | None:
        """Processes that do not wait for each other have a file each. A team's first keeps one."""
        if checkpoint is None or self.together:
            return Path(checkpoint) if checkpoint is not None and self.rank == 0 else None
        return Path(checkpoint if self.size == 1 else f"{checkpoint}.process{self.rank}")

    def saved_job(self, checkpoint: FilePath | None, resume: bool) -> Job | None:
        """What this process goes on from, if its checkpoint exists."""
        path = self.own_file(checkpoint)
        path = path if path is not None and path.exists() else None
        found = self.everyones(path)[0] if self.together else path
        if found is None:
            self._check_nothing_else_is_there(checkpoint)
            return None
        if not resume:
            raise FileExistsError(
                f"{found} exists: pass resume=True (--resume) to go on from it, or choose another "
                "path"
            )
        saved = None if path is None else storage.read(path)
        if saved is not None and self.size > 1 and not self.together:
            had = 1 + max(piece["process"] for piece in saved.pieces)
            if had != self.size:
                raise ValueError(f"{found} is of a job of {had} processes: resume with as many")
        if not self.together:
            return saved
        return schema.from_plain(self.everyones(saved and schema.to_plain(saved))[0], str(found))

    @contextmanager
    def reserving(self, checkpoint: FilePath | None) -> Iterator[None]:
        """The files that this process writes."""
        paths = {
            self.own_file(checkpoint),
            Path(checkpoint) if checkpoint and not self.rank else None,
        }
        with ExitStack() as stack:
            for path in paths:
                stack.enter_context(storage.reserved(path))
            yield

    def _check_nothing_else_is_there(self, checkpoint: FilePath | None) -> None:
        """A job of another number of processes has other files, which a new start would hide."""
        if checkpoint is None:
            return
        whole = Path(checkpoint)
        parts = sorted(whole.parent.glob(f"{glob.escape(whole.name)}.process[0-9]*"))
        if parts or whole.exists():
            count = f"{len(parts)} processes" if parts else "one process, or of a finished job"
            raise FileExistsError(
                f"{(parts or [whole])[0]} exists, as a checkpoint of {count}: resume with as many, "
                "or choose another path"
            )

    def gather(self, job: Job) -> None:
        """Give every process every piece."""
        if self.size == 1 or self.together:
            return
        mine = {index: map_tensors(job.pieces[index], torch.Tensor.cpu) for index in self.own(job)}
        for pieces in self.everyones(mine):
            for index, piece in pieces.items():
                job.pieces[index] = map_tensors(piece, lambda x: x.to(job.problem.data.device))


@functools.cache
def _patient_group(_: object) -> Any:
    """For each default group: NCCL would end a job whose processes finish ten minutes apart."""
    return dist.new_group(backend="gloo", timeout=_PATIENCE)


def own_device(device: torch.device | str | None) -> torch.device | str | None:
    """A bare "cuda" is the GPU that torchrun has given this process."""
    if str(device) != "cuda" or "LOCAL_RANK" not in os.environ:
        return device
    return torch.device("cuda", int(os.environ["LOCAL_RANK"]) % max(1, torch.cuda.device_count()))


def join_group(device: torch.device) -> Group:
    """The default process group, started from torchrun's environment if need be."""
    if device.type == "cuda":
        torch.cuda.set_device(device)
    if not dist.is_initialized():
        if "WORLD_SIZE" not in os.environ:
            raise RuntimeError(
                "distributed=True needs torchrun, or a process group that is already initialised"
            )
        dist.init_process_group("nccl" if device.type == "cuda" else "gloo", timeout=_PATIENCE)
    return Group(dist.get_rank(), dist.get_world_size())
