"""What a run has kept, over all its data sets and chains."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchbsvd.data.observations import EVERY
from torchbsvd.engines.linear.units import Units
from torchbsvd.engines.specify.problem import Problem
from torchbsvd.numerics.trees import join, map_tensors

Pick = Callable[[dict[str, Tensor]], dict[str, Tensor]]


@dataclass(frozen=True)
class Record:
    problem: Problem
    units: Units
    failed: Tensor  # [D, chains]
    traces: dict[str, Tensor]  # [D, chains, draws, ...]
    sums: dict[str, Tensor]  # the engine's own
    snapshot_groups: list[list[list[dict[str, Tensor]]]]  # by data sets, by chains, by draw
    backend: str = "torch"  # the one that made the last scan

    @property
    def draws(self) -> int:
        return self.traces["rank"].shape[2]

    @property
    def snapshot_count(self) -> int:
        """The kept factor draws of a data set."""
        each = min(len(draws) for group in self.snapshot_groups for draws in group)
        return each * self.failed.shape[1]

    @property
    def snapshot_slots(self) -> int:
        return max(x["d"].shape[-1] for group in self.snapshot_groups for xs in group for x in xs)

    def _snapshot(self, k: int, pick: Pick = dict) -> dict[str, Tensor]:
        groups = [[pick(draws[k]) for draws in group] for group in self.snapshot_groups]
        return join([join(group, 1) for group in groups], 0)

    def snapshot_list(self) -> list[dict[str, Tensor]]:
        """The kept factor draws, each [D, chains, 1, ...]."""
        return [self._snapshot(k) for k in range(self.snapshot_count // self.failed.shape[1])]

    def snapshots(self, most: int, part: slice = EVERY, pick: Pick = dict) -> dict[str, Tensor]:
        """Factor draws [D * draws, ...], or a part of them, or what is `pick`ed from each.

        A healthy chain stands in for a failed one.
        """
        datasets, each = len(self.failed), self.snapshot_count // self.failed.shape[1]
        count, device = self.snapshot_count, self.failed.device
        kept = (
            torch.linspace(0, count - 1, min(count, most), device="cpu")
            .round()
            .long()[part]
            .to(device)
        )
        order = self.failed.to(torch.uint8).argsort(dim=1, stable=True)
        healthy = (~self.failed).sum(1, keepdim=True).clamp(min=1)
        chain = order.gather(1, kept // each % healthy)
        times, time = (kept % each).unique(return_inverse=True)
        parts = [self._snapshot(k, pick) for k in times.tolist()]
        place = torch.arange(datasets, device=device)[:, None], chain, time
        return {name: x[place].flatten(0, 1) for name, x in join(parts, 2).items()}

    def masked(self, name: str) -> Tensor:
        """A trace in float64, with NaN for the failed chains."""
        values = self.traces[name].double().clone()
        values[self.failed] = torch.nan
        return values

    def probabilities(self, name: str) -> Tensor:
        """[D, max_rank + 1]: the posterior of the rank or of the detected rank."""
        ranks = self.traces[name]
        healthy = (~self.failed)[..., None].expand_as(ranks).flatten(1).double()
        counts = healthy.new_zeros(len(ranks), self.problem.max_rank + 1)
        counts.scatter_add_(1, ranks.flatten(1), healthy)
        return (counts / counts.sum(1, keepdim=True)).to(self.problem.dtype)

    def select(self, index: int) -> "Record":
        """The record of one data set, as if it had been fitted alone."""

        def one(tensor: Tensor) -> Tensor:
            return tensor[index : index + 1]

        problem, sums = self.problem.select(index, index + 1), map_tensors(self.sums, one)
        sums["held"] = self.sums["held"][self.problem.data.held_cells[:, 0] == index]
        within = index
        for group in self.snapshot_groups:
            if within < (size := len(next(iter(group[0][0].values())))):
                break
            within -= size
        alone = replace(problem, data=replace(problem.data, batched=False))
        snapshots = [[map_tensors(draws, lambda x: x[within : within + 1]) for draws in group]]
        units, traces = map_tensors(self.units, one), map_tensors(self.traces, one)
        return Record(alone, units, one(self.failed), traces, sums, snapshots, self.backend)
