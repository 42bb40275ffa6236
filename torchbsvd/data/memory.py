"""How much memory there is, so that what cannot fit is refused before it starts."""

import ctypes
import math
import sys
from pathlib import Path

import psutil
import torch
from torch import Tensor

# The least that fitting needs, in float32 with one chain.
_LEAST_BYTES_A_CELL = 16
_LEAST_BYTES_A_NODE = 600


def available_bytes(device: torch.device) -> int:
    """Free memory of the device, within any cap on this process or its container."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    process = psutil.Process()
    usage = process.memory_info()
    limits = [psutil.virtual_memory().available]
    if hasattr(psutil, "RLIMIT_AS"):
        for kind, used in ((psutil.RLIMIT_AS, usage.vms), (psutil.RLIMIT_DATA, usage.data)):
            cap = process.rlimit(kind)[0]
            if cap != psutil.RLIM_INFINITY:
                limits.append(cap - used)
    container = Path("/sys/fs/cgroup/memory.max")
    if container.is_file() and (text := container.read_text().strip()).isdigit():
        limits.append(int(text) - usage.rss)
    return max(0, min(limits))


def release_freed_memory() -> None:
    """Hand the holes in the host's heap back to the system, which glibc does only on request."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(ctypes.c_size_t(0))


def gigabytes(count: float) -> str:
    return f"{count / 1e9:,.2f} GB"


def check_dense_size(shape: tuple[int, ...], name: str) -> None:
    """Refuse a sparse input whose dense form could not be fitted."""
    needed, free = math.prod(shape) * _LEAST_BYTES_A_CELL, available_bytes(torch.device("cpu"))
    if needed > free:
        raise MemoryError(
            f"{name} is too large: as a dense {' x '.join(f'{size:,}' for size in shape)} matrix "
            f"it needs at least {gigabytes(needed)} of memory, and {gigabytes(free)} is free. "
            "fit needs no dense matrix for a sparse one, an edge list or a file, if it uses the "
            "factor engine"
        )


def check_copies(count: int, shape: tuple[int, ...], option: str) -> None:
    needed = count * math.prod(shape) * _LEAST_BYTES_A_CELL
    if needed > (free := available_bytes(torch.device("cpu"))):
        raise MemoryError(
            f"{option} asks for {count:,} copies of the data, which need {gigabytes(needed)} of "
            f"memory, and {gigabytes(free)} is free"
        )


def check_result_size(shape: tuple[int, ...], like: Tensor, instead: str) -> None:
    """Refuse a dense result that cannot fit, and name the call that needs none."""
    needed, free = 2 * math.prod(shape) * like.element_size(), available_bytes(like.device)
    if needed > free:
        raise MemoryError(
            f"this result has {math.prod(shape):,} numbers and needs about {gigabytes(needed)} of "
            f"memory, but {gigabytes(free)} is free. Use {instead}, which needs no dense matrix"
        )


def check_node_count(count: int) -> None:
    """Refuse a file that declares more nodes, rows or columns than could be fitted."""
    free = available_bytes(torch.device("cpu"))
    if count * _LEAST_BYTES_A_NODE > free:
        allowed = f"the {gigabytes(free)} of free memory allow {free // _LEAST_BYTES_A_NODE:,}"
        raise MemoryError(f"it is too large: it declares {count:,} nodes or rows, and {allowed}")


def check_file_size(size: int, factor: int) -> None:
    """Refuse a file that takes so many times its size in memory, if that is not free."""
    free = available_bytes(torch.device("cpu"))
    if size * factor > free:
        needs = f"in this format it needs {gigabytes(size * factor)} of memory or more"
        raise MemoryError(f"it is too large: {needs}, and {gigabytes(free)} is free")
