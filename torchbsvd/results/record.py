"""The pieces of a job, joined into one record over all data sets and chains."""

import itertools
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..inputs.problem import Problem
from ..model.units import Units
from ..sampling.job import Job, map_tensors
from ..sampling.recorder import join_snapshots, join_traces


@dataclass(frozen=True)
class Record:
    problem: Problem
    units: Units
    failed: Tensor  # [D, chains]
    traces: dict[str, Tensor]  # [D, chains, draws, ...]
    sums: dict[str, Tensor]  # as a recorder's; `diagonal` is a mean for each chain
    snapshot_groups: list[list[list[dict[str, Tensor]]]]  # by data sets, by chains, by draw

    def snapshots(self) -> dict[str, Tensor]:
        """The kept factor draws as [D, draws, ...]. A healthy chain stands in for a failed one."""
        count = min(len(draws) for group in self.snapshot_groups for draws in group)
        groups = [
            join_snapshots([join_snapshots(x[:count], 2) for x in group], 1)
            for group in self.snapshot_groups
        ]
        order = self.failed.to(torch.uint8).argsort(dim=1, stable=True)
        healthy = (~self.failed).sum(1, keepdim=True).clamp(min=1)
        chain = order.gather(1, torch.arange(order.shape[1], device=order.device) % healthy)
        dataset = torch.arange(len(order), device=order.device)[:, None]
        return {
            name: x[dataset, chain].flatten(1, 2) for name, x in join_snapshots(groups, 0).items()
        }

    def mean(self, values: Tensor) -> Tensor:
        """The mean of [D, chains, ...] over the healthy chains."""
        healthy = ~self.failed.view(*self.failed.shape, *[1] * (values.ndim - 2))
        return torch.where(healthy, values, 0).sum(1) / healthy.sum(1)

    def masked(self, name: str) -> Tensor:
        """A trace in float64, with NaN for the failed chains."""
        values = self.traces[name].double()
        return values.masked_fill(
            self.failed.view(*self.failed.shape, *[1] * (values.ndim - 2)), torch.nan
        )

    def probabilities(self, name: str) -> Tensor:
        """[D, max_rank + 1]: the posterior of the rank or of the detected rank."""
        ranks = self.traces[name]
        counts = torch.zeros(
            len(ranks), self.problem.max_rank + 1, dtype=torch.float64, device=ranks.device
        )
        counts.scatter_add_(
            1, ranks.flatten(1), (~self.failed)[..., None].expand_as(ranks).flatten(1).double()
        )
        return (counts / counts.sum(1, keepdim=True)).to(self.problem.dtype)

    def select(self, index: int) -> "Record":
        """The record of one data set, as if it had been fitted alone."""

        def one(tensor: Tensor) -> Tensor:
            return tensor[index : index + 1]

        sums = map_tensors(self.sums, one) | {
            "held": self.sums["held"][self.problem.held_cells[:, 0] == index]
        }
        within = index
        for group in self.snapshot_groups:
            if within < (size := len(group[0][0]["d"])):
                break
            within -= size
        return Record(
            replace(self.problem.select(index, index + 1), batched=False),
            Units(**map_tensors(vars(self.units), one)),
            one(self.failed),
            map_tensors(self.traces, one),
            sums,
            [[map_tensors(draws, lambda x: x[within : within + 1]) for draws in group]],
        )


def join_pieces(job: Job) -> Record | None:
    """None if there are no draws yet. Data sets that a stopped job left far behind are left out."""
    ordered = sorted(job.pieces, key=lambda piece: piece["start"])
    groups: list[list[dict[str, Any]]] = []
    stop = 0
    for (_, end), pieces in itertools.groupby(
        ordered, lambda piece: (piece["start"], piece["stop"])
    ):
        group = [piece["record"] for piece in pieces if piece.get("record", {"count": 0})["count"]]
        if not group or (groups and 2 * group[0]["count"] < groups[0][0]["count"]):
            break
        if groups and len(group) != len(groups[0]):
            break
        groups.append(group)
        stop = end
    if not groups:
        return None
    count = min(part["count"] for group in groups for part in group)
    traces = [
        _join([{k: x[:, :, :count] for k, x in part["traces"].items()} for part in group], 1)
        for group in groups
    ]
    problem = job.problem.select(0, stop)
    sums = [_join_chain_sums(group) for group in groups]
    units = [{k: x for k, x in group[0]["units"].items() if k != "transposed"} for group in groups]
    return Record(
        problem,
        Units(groups[0][0]["units"]["transposed"], **_join(units, 0)),
        torch.cat([torch.cat([part["failed"] for part in group], 1) for group in groups]),
        _join(traces, 0),
        _join(sums, 0),
        [[part["snapshots"] for part in group] for group in groups],
    )


def _join(parts: list[dict[str, Tensor]], axis: int) -> dict[str, Tensor]:
    return parts[0] if len(parts) == 1 else join_traces(parts, axis)


def _join_chain_sums(group: list[dict[str, Any]]) -> dict[str, Tensor]:
    parts = [part["sums"] for part in group]
    joined = dict(parts[0])
    if "diagonal" in joined:
        joined["diagonal"] = torch.cat(
            [part["sums"]["diagonal"] / part["count"] for part in group], 1
        )
    elif len(parts) > 1:
        joined["weight"] = torch.stack([part["weight"] for part in parts]).sum(0)
        joined["held"] = torch.stack([part["held"] for part in parts]).logsumexp(0)
        for name in {"signal", "response"} & joined.keys():
            shares = [
                (part["weight"] / joined["weight"]).to(part[name].dtype)[:, None, None]
                for part in parts
            ]
            joined[name] = torch.stack(
                [part[name] * share for part, share in zip(parts, shares, strict=True)]
            ).sum(0)
    return joined
