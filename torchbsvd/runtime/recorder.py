"""What a run keeps: scalar traces, running sums, and a bounded number of factor draws."""

from typing import Any

import torch
from torch import Tensor

from torchbsvd.data.memory import release_freed_memory
from torchbsvd.engines.reading.record import Record
from torchbsvd.engines.sampling import budgets
from torchbsvd.engines.sampling.base import Engine, Tensors
from torchbsvd.numerics.trees import join, map_tensors


def trimmed(traces: Tensors) -> Tensors:
    """Without the singular values beyond the highest rank, which it reads on the host."""
    values = traces["singular_values"][..., : int(traces["rank"].max())]
    return traces | {"singular_values": values.clone()}


class Recorder:
    """Keeps the draws of one engine. Only the traces grow with their number."""

    def __init__(self, engine: Engine, most_snapshots: int, saved: dict[str, Any] | None) -> None:
        self.engine, self.most_snapshots = engine, most_snapshots
        data = engine.problem.data
        if saved is None:
            failed = torch.zeros(
                engine.problem.fits, engine.chains, dtype=torch.bool, device=data.device
            )
            saved = {"count": 0, "stride": 1, "failed": failed, "traces": {}, "snapshots": []}
        self.count, self.stride = saved["count"], saved["stride"]
        self.failed = saved["failed"].flatten()
        self.chunks: list[Tensors] = [saved["traces"]] if saved["traces"] else []
        self.pending: list[Tensors] = []  # draws that are not yet traces
        self.snapshots: list[Tensors] = list(saved["snapshots"])
        self.sums: Tensors = map_tensors(saved.get("sums"), Tensor.clone) or engine.new_sums()
        self.bytes_since_release = 0

    def check(self, info: Tensors) -> None:
        """Mark the chains that have gone non-finite; the mark is for good."""
        self.failed = self.failed | ~self.engine.finite(info)

    def add(self, info: Tensors) -> None:
        self.pending.append(self.engine.draw(info))
        self.engine.accumulate(self.sums, self.failed)
        if self.count % self.stride == 0:
            self._keep(self.engine.snapshot())
        self.count += 1

    def _keep(self, snapshot: Tensors) -> None:
        axes = self.engine.problem.fits, self.engine.chains, 1
        self.snapshots.append({name: x.unflatten(0, axes) for name, x in snapshot.items()})
        if len(self.snapshots) > self.most_snapshots:
            # Halving keeps the snapshots evenly spread, however long the run becomes.
            self.snapshots, self.stride = self.snapshots[::2], 2 * self.stride
        # What is kept splits the holes that a scan's temporaries leave. They are then too small
        # for the next scan's, and the heap grows by several times what it holds.
        self.bytes_since_release += sum(x.nbytes for x in snapshot.values() if x.is_cpu)
        if self.bytes_since_release >= budgets.BYTES_BETWEEN_RELEASES:
            release_freed_memory()
            self.bytes_since_release = 0

    def record(self) -> Record:
        """The draws so far. The sums are live, not copies."""
        self.flush()
        traces, engine = join(self.chunks, 2), self.engine
        self.chunks = [traces] if traces else []
        failed, snapshots = self.failed.view(-1, engine.chains), [[list(self.snapshots)]]
        return Record(
            engine.problem, engine.units, failed, traces, dict(self.sums), snapshots, engine.backend
        )

    def state_dict(self) -> dict[str, Any]:
        return plain_record(self.record(), self.count) | {"stride": self.stride}

    def flush(self, least: int = 1) -> None:
        """Turn the pending draws into traces, if there are so many."""
        if len(self.pending) >= least:
            self.chunks.append(trimmed(self.engine.traces(self.pending)))
            self.pending = []


def plain_record(record: Record, count: int) -> dict[str, Any]:
    """As a piece holds it: tensors whose leading axes are [D, chains]."""
    kept = {"count": count, "failed": record.failed, "traces": record.traces, "sums": record.sums}
    kept["backend"] = record.backend
    return kept | {"snapshots": record.snapshot_list(), "units": dict(vars(record.units))}
