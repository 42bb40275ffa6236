"""The numba back end, put together."""

import functools

import torch

from torchbsvd.engines.factor.kernels.choice import Unfit
from torchbsvd.engines.factor.kernels.interface import Backend, CellKernels, NodeKernels


def load(device: torch.device, dtype: torch.dtype, insist: bool) -> Backend:
    if device.type != "cpu":
        raise Unfit(f"its kernels are for the CPU, and the data are on {device}", is_fault=False)
    try:
        return _working(dtype)
    except Exception as error:  # numba and LLVM have errors of their own
        raise Unfit(f"numba is installed but fails: {error}") from error


@functools.cache
def _working(dtype: torch.dtype) -> Backend:
    """It tries the smallest kernel, so that a broken compiler shows before a run begins."""
    from torchbsvd.engines.factor.kernels.cpu import dealing, launch, memory, nodes, sums, tables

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
            recording=launch.recording,
        ),
    )
