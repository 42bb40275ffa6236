"""Launch the passes between the state and the tables."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from torchbsvd.engines.factor.kernels.cpu.launch import Tasks, by_rows, launch
from torchbsvd.engines.factor.kernels.cpu.processor import host
from torchbsvd.engines.factor.kernels.cpu.sizes import RUN
from torchbsvd.engines.factor.kernels.interface import Part

_TWO_SQUARES = 2 * 16**2


class _Part(NamedTuple):
    products: Tensor
    margins: Tensor
    weights: Tensor
    length: int


def width(slots: int, like: Tensor) -> int:
    lanes = host().lanes(like.itemsize)
    return lanes * max(1, math.ceil(slots / lanes))


def pack(factors: Tensor, weights: Tensor, table: Tensor) -> None:
    batch, slots, nodes = factors.shape
    each = math.ceil(nodes / RUN)
    launch(
        "tables.pack",
        Tasks(batch, each, 4 * table.numel()),
        table.dtype,
        _TWO_SQUARES,
        source=by_rows(factors),
        weights=weights,
        table=table,
        slots=slots,
        width=table.shape[2],
        nodes=nodes,
        each=each,
    )


def unpack(parts: Sequence[Part], out: Tensor) -> None:
    batch, terms, nodes = out.shape
    each = math.ceil(nodes / RUN)
    launch(
        "tables.unpack",
        Tasks(batch, each, 4 * out.numel()),
        out.dtype,
        _TWO_SQUARES,
        parts=tuple(_Part(*parts[k], parts[k].margins.shape[1]) for k in (0, -1)),
        part_count=len(parts),
        out=by_rows(out),
        slots=terms - 1,
        width=parts[0].products.shape[2],
        nodes=nodes,
        each=each,
    )


def clear(values: Tensor) -> None:
    count = values.numel()
    length = 32 * RUN
    tasks = Tasks(1, math.ceil(count / length), count)
    launch("tables.clear", tasks, values.dtype, values=values, count=count, length=length)
