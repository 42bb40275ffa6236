"""Answers about the matrices of layered data, put together from those about each."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchbsvd.data.layers.axes import Layers
from torchbsvd.data.memory import check_result_size
from torchbsvd.results.predictions import Predictions


class Matrices:
    """It remembers the last matrix that was asked for, since each holds copies of its draws."""

    def __init__(self, layers: Layers, make: Callable[[int], Predictions]) -> None:
        self.layers = layers
        self.make = make
        self.last: tuple[int, Predictions] | None = None

    def __getitem__(self, number: int) -> Predictions:
        # Read once, since another thread may ask for another matrix.
        if (last := self.last) is None or last[0] != number:
            self.last = last = number, self.make(number)
        return last[1]

    def one(self, layer: Any, time: Any) -> int:
        numbers = self.layers.find(layer, time)
        if len(numbers) != 1:
            raise ValueError("this takes one layer and one time, not several")
        return int(numbers[0])

    def stacked(self, of_one: Callable[[Predictions], Sequence[Tensor]]) -> list[Tensor]:
        """Each result with the data's axes of layers and steps in front."""
        count = math.prod(self.layers.shape)
        data = self[0]._data
        check_result_size((count, *data.shape[1:]), data.values, "predict_pairs or likely_links")
        each = zip(*(of_one(self[number]) for number in range(count)), strict=True)
        return [torch.stack(x).reshape(*self.layers.given_shape, *x[0].shape) for x in each]

    def _of_pairs(
        self,
        rows: Any,
        columns: Any,
        layer: Any,
        time: Any,
        of_cells: Callable[..., Sequence[Tensor]],
    ) -> list[Tensor]:
        numbers = torch.from_numpy(self.layers.find(layer, time))
        cells = self[self.last[0] if self.last else 0]._pairs(rows, columns)
        if cells.shape[1] != len(numbers) and 1 not in (cells.shape[1], len(numbers)):
            raise ValueError(
                f"there are {cells.shape[1]} pairs, and {len(numbers)} layers or times"
            )
        matrix, cells = torch.broadcast_tensors(numbers.to(cells.device)[:, None], cells[0])
        order = matrix[:, 0].argsort(stable=True)
        distinct = matrix[:, 0].unique().tolist() or [0]
        found = [of_cells(self[k], cells[matrix[:, 0] == k][None]) for k in distinct]
        return [torch.cat(x)[order.argsort()] for x in zip(*found, strict=True)]

    def predict_pairs(self, rows: Any, columns: Any, layer: Any, time: Any) -> Tensor:
        return self._of_pairs(
            rows, columns, layer, time, lambda x, cells: [x._signal.prediction_at(cells[0])]
        )[0]

    def bounds_of_pairs(
        self, rows: Any, columns: Any, layer: Any, time: Any, *options: Any
    ) -> tuple[Tensor, Tensor]:
        lower, upper = self._of_pairs(
            rows, columns, layer, time, lambda x, cells: x._bounds(cells, *options)
        )
        return lower, upper
