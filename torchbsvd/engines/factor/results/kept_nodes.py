"""All kept draws of a few nodes of a large network."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchbsvd.data.memory import available_bytes
from torchbsvd.engines.factor.results.draws import NUMBERS_AT_ONCE
from torchbsvd.engines.reading.record import Record

_MOST_OF_THE_FREE_MEMORY = 0.25


@dataclass(frozen=True)
class KeptNodes:
    """Both ways give [D * draws, 1 + S, nodes]."""

    record: Record

    def gathered(self, nodes: Tensor) -> Tensor:
        return self.record.snapshots(
            self.record.snapshot_count, pick=lambda x: {"nodes": x["nodes"].index_select(4, nodes)}
        )["nodes"]

    def served(self, nodes: Tensor) -> Tensor:
        """For a small question. Those come in numbers, so a copy in the order of the nodes pays."""
        if self.by_node is None:
            return self.gathered(nodes)
        return self.by_node[nodes].permute(1, 2, 0)

    @cached_property
    def by_node(self) -> Tensor | None:
        """[nodes, D * draws, 1 + S], unless memory is short."""
        problem = self.record.problem
        _, m, n = problem.data.shape
        nodes = torch.arange(m if problem.undirected else m + n, device=problem.data.device)
        first = self.gathered(nodes[:1])
        if len(nodes) * first.nbytes > _MOST_OF_THE_FREE_MEMORY * available_bytes(nodes.device):
            return None
        copy = first.new_empty(len(nodes), *first.shape[:2])
        for part in nodes.split(1 + NUMBERS_AT_ONCE // first.numel()):
            copy[part] = self.gathered(part).permute(2, 0, 1)
        return copy
