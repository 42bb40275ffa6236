"""The Triton back end, put together. Its passes over the nodes are plain torch."""

from collections.abc import Sequence

import torch
import triton
from torch import Tensor

from torchbsvd.engines.factor.kernels import dealing, reference
from torchbsvd.engines.factor.kernels.cuda import sums
from torchbsvd.engines.factor.kernels.interface import Backend, CellKernels, Deck, Part


def serves(device: torch.device) -> bool:
    """With TRITON_INTERPRET=1 the kernels run on the CPU, which is slow and meant for tests."""
    return device.type == ("cpu" if triton.knobs.runtime.interpret else "cuda")


def _empty(shape: Sequence[int], like: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    return like.new_empty(shape, dtype=dtype)


def _width(slots: int, _: Tensor) -> int:
    return max(sums.LEAST_WIDTH, int(triton.next_power_of_2(max(1, slots))))


def _pack(factors: Tensor, weights: Tensor, table: Tensor) -> None:
    slots = factors.shape[1]
    torch.mul(factors.mT, weights[:, None], out=table[..., :slots])
    table[..., slots:] = 0


def _unpack(parts: Sequence[Part], out: Tensor) -> None:
    _, terms, nodes = out.shape
    out.zero_()
    for products, margins, weights in parts:
        out[:, 0] += margins[:, :nodes]
        out[:, 1:].addcmul_(products[:, :nodes, : terms - 1].mT, weights[..., None])


def _clear(values: Tensor) -> None:
    values.zero_()


def _spare(deck: Deck, side: int) -> int:
    return deck.tiles * deck.sizes[side]


def load(dtype: torch.dtype) -> Backend:
    cells = CellKernels(
        empty=_empty,
        width=_width,
        pack=_pack,
        unpack=_unpack,
        clear=_clear,
        deal=dealing.deal,
        spare=_spare,
        times_counted=dealing.times_counted,
        plan_tiles=sums.plan_tiles,
        sum_tiles=sums.sum_tiles,
        plan_cells=sums.plan_cells,
        sum_cells=sums.sum_cells,
    )
    return Backend("triton", reference.NODES, cells)
