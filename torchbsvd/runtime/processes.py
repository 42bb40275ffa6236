"""Share the pieces of a job over the processes of torch.distributed."""

import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist

from torchbsvd.engines.problem import Problem
from torchbsvd.numerics.trees import map_tensors
from torchbsvd.runtime.job import Job
from torchbsvd.runtime.pieces import plan_pieces
from torchbsvd.runtime.settings import Settings
from torchbsvd.runtime.storage import FilePath


@dataclass(frozen=True)
class Group:
    """This process among those that share a job. The default is a process on its own."""

    rank: int = 0
    size: int = 1

    def everyones(self, value: Any) -> list[Any]:
        if self.size == 1:
            return [value]
        values: list[Any] = [None] * self.size
        dist.all_gather_object(values, value)
        return values

    def new_job(self, problem: Problem, settings: Settings) -> Job:
        """All take the first process's seed and pieces, which would otherwise differ."""
        seed, pieces = self.everyones((settings.seed, plan_pieces(problem, settings, self.size)))[0]
        return Job(problem, replace(settings, seed=seed), pieces)

    def own(self, job: Job) -> list[int]:
        return [k for k, x in enumerate(job.pieces) if x["process"] % self.size == self.rank]

    def own_file(self, checkpoint: FilePath) -> Path:
        """Processes do not wait for each other, so each has a file of its own until the end."""
        return Path(checkpoint if self.size == 1 else f"{checkpoint}.process{self.rank}")

    def gather(self, job: Job) -> None:
        """Give every process every piece."""
        if self.size == 1:
            return
        mine = {index: map_tensors(job.pieces[index], torch.Tensor.cpu) for index in self.own(job)}
        for pieces in self.everyones(mine):
            for index, piece in pieces.items():
                job.pieces[index] = map_tensors(piece, lambda x: x.to(job.problem.data.device))


def join_group(device: torch.device) -> Group:
    """The default process group, started from torchrun's environment if need be."""
    if not dist.is_initialized():
        if "WORLD_SIZE" not in os.environ:
            raise RuntimeError(
                "distributed=True needs torchrun, or a process group that is already initialised"
            )
        dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
    if device.type == "cuda":
        torch.cuda.set_device(device)
    return Group(dist.get_rank(), dist.get_world_size())
