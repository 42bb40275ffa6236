"""`Forecast`: a step after the last that was fitted."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd
import torch
from torch import Tensor

from torchbsvd.data.memory import check_result_size
from torchbsvd.data.observations import Observations
from torchbsvd.engines.reading.cell_law import CellLaw
from torchbsvd.engines.reading.signal import Signal
from torchbsvd.engines.reading.signal_draws import CellFunction
from torchbsvd.engines.table import signal_of
from torchbsvd.numerics.precision import shielded_class
from torchbsvd.results.matrices import Matrices
from torchbsvd.results.predictions import Predictions
from torchbsvd.runtime import schema

if TYPE_CHECKING:
    from torchbsvd.api.layered import LayeredPosterior

_VERSION = 1  # of its pickle


class _Mixture(Signal):
    """Of equally likely signals with the same matrices."""

    def __init__(self, parts: Sequence[Signal], data: Observations) -> None:
        """`data` say which cells already hold a tie."""
        first = parts[0].record
        super().__init__(replace(first, problem=replace(first.problem, data=data)))
        self.parts = parts

    def _mean(self, of_part: Callable[[Signal], Tensor]) -> Tensor:
        return sum(map(of_part, self.parts[1:]), of_part(self.parts[0])) / len(self.parts)

    @cached_property
    def mean(self) -> Tensor:
        return self._mean(lambda part: part.mean)

    @property
    def kept_draws(self) -> int:
        return sum(part.kept_draws for part in self.parts)

    def prediction(self) -> Tensor:
        return self._mean(lambda part: part.prediction())

    def prediction_of_rows(self, rows: slice | Tensor) -> Tensor:
        return self._mean(lambda part: part.prediction_of_rows(rows))

    @property
    def has_a_quicker_ordering(self) -> bool:
        return self.parts[0].has_a_quicker_ordering

    def ordering_of_rows(self, rows: slice | Tensor) -> Tensor:
        return self._mean(lambda part: part.ordering_of_rows(rows))

    def prediction_at(self, cells: Tensor) -> Tensor:
        return self._mean(lambda part: part.prediction_at(cells))

    def draws_at(self, cells: Tensor, function: Callable[[CellLaw], CellFunction]) -> Tensor:
        return torch.cat([part.draws_at(cells, function) for part in self.parts], 1)


@shielded_class
class Forecast:
    """The predictions of one later step. Get one from `Posterior.forecast`.

    Shapes written [..., m, n] have a first axis of layers if the data had one. `layer` is as in
    `Posterior.predict_pairs`.
    """

    def __init__(
        self, posterior: "LayeredPosterior", steps: int, covariates: Tensor | None, seed: int
    ) -> None:
        self._origin = posterior, steps, covariates, seed
        self._parts = posterior._run.forecast(steps, covariates, seed)
        self._last = [problem.data for problem in posterior._last_steps]
        self._layers = posterior._layers.without_time()
        self._matrices = Matrices(self._layers, self._of_layer)

    def __getstate__(self) -> dict[str, Any]:
        posterior, steps, covariates, seed = self._origin
        covariates = None if covariates is None else covariates.cpu()
        return {"version": _VERSION, "origin": (posterior, steps, covariates, seed)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        schema.check_known("the forecast", "format version", state["version"], _VERSION)
        Forecast.__init__(self, *state["origin"])

    def _of_layer(self, layer: int, new_only: bool = False) -> Predictions:
        parts = [signal_of(x.record.select(layer)) for x in self._parts]
        mixture = _Mixture(parts, self._last[layer] if new_only else parts[0].problem.data)
        predictions = Predictions(mixture.record)
        vars(predictions)["_signal"] = mixture
        return predictions

    @property
    def row_labels(self) -> list[Hashable]:
        """The data's row labels, or the row numbers."""
        return self._matrices[0].row_labels

    @property
    def column_labels(self) -> list[Hashable]:
        """The data's column labels, or the column numbers."""
        return self._matrices[0].column_labels

    def predict(self) -> Tensor:
        """[..., m, n]: E[y | data] of each cell."""
        return self._matrices.stacked(lambda x: (x.predict(),))[0]

    def predict_interval(
        self, level: float = 0.9, *, observation: bool = True, seed: int = 0
    ) -> tuple[Tensor, Tensor]:
        """Bounds [..., m, n] for each cell, or with `observation=False` for its mean."""
        data = self._last[0]
        _, m, n = data.shape
        check_result_size(
            (8, math.prod(self._layers.shape), m, n), data.values, "predict_pairs_interval"
        )
        cells = torch.cartesian_prod(*(torch.arange(k, device=data.device) for k in data.shape))

        def bounds(layer: Predictions) -> tuple[Tensor, ...]:
            return tuple(x.view(m, n) for x in layer._bounds(cells[None], level, observation, seed))

        lower, upper = self._matrices.stacked(bounds)
        return lower, upper

    def predict_pairs(self, rows: Any, columns: Any, *, layer: Any = None) -> Tensor:
        """[pairs]: `predict` for these cells alone, by label."""
        return self._matrices.predict_pairs(rows, columns, layer, None)

    def predict_pairs_interval(
        self,
        rows: Any,
        columns: Any,
        level: float = 0.9,
        *,
        observation: bool = True,
        seed: int = 0,
        layer: Any = None,
    ) -> tuple[Tensor, Tensor]:
        """Bounds [pairs]: `predict_interval` for the cells of `predict_pairs`."""
        return self._matrices.bounds_of_pairs(rows, columns, layer, None, level, observation, seed)

    def likely_links(
        self,
        count: int = 10,
        *,
        per_row: bool = False,
        rows: Any = None,
        new_only: bool = True,
        layer: Any = None,
    ) -> pd.DataFrame:
        """As `Posterior.likely_links`. `new_only` leaves out the ties of the last step."""
        links = self._of_layer(self._matrices.one(layer, None), new_only).likely_links(
            count, per_row=per_row, rows=rows
        )
        return links.drop(columns="missing")

    def __repr__(self) -> str:
        return f"Forecast(shape={(*self._layers.given_shape, *self._last[0].shape[1:])})"
