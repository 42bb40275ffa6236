"""The numba back end, put together."""

import functools

import torch

from torchbsvd.engines.factor.kernels.cpu import dealing, means, memory, nodes, replay, sums, tables
from torchbsvd.engines.factor.kernels.interface import Backend, CellKernels, NodeKernels


def serves(device: torch.device) -> bool:
    return device.type == "cpu"


@functools.cache
def load(dtype: torch.dtype) -> Backend:
    """It tries the smallest kernel, so that a broken compiler shows before a run begins."""
    tables.clear(torch.ones(1, dtype=dtype, device="cpu"))
    return Backend(
        "numba",
        NodeKernels(
            arranged=nodes.arranged,
            gram=nodes.gram,
            scales=nodes.scales,
            moments=nodes.moments,
            kick_and_drift=nodes.kick_and_drift,
            langevin_step=nodes.langevin_step,
            record=replay.record,
        ),
        CellKernels(
            empty=memory.empty,
            width=tables.width,
            pack=tables.pack,
            unpack=tables.unpack,
            clear=tables.clear,
            deal=dealing.deal,
            spare=dealing.spare,
            times_counted=dealing.times_counted,
            plan_tiles=sums.plan_tiles,
            sum_tiles=sums.sum_tiles,
            plan_cells=sums.plan_cells,
            sum_cells=sums.sum_cells,
        ),
        means.sum_of_means,
    )
