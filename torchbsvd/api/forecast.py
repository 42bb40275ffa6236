"""`Forecast`: a step after the last that was fitted."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import cached_property, reduce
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
    """Of signals with the same matrices."""

    def __init__(
        self, parts: Sequence[Signal], data: Observations, shares: Sequence[float] | None = None
    ) -> None:
        """`data` say which cells already hold a tie. By default the parts are equally likely."""
        first = parts[0].record
        super().__init__(replace(first, problem=replace(first.problem, data=data)))
        self.parts = parts
        self.shares = shares or [1 / len(parts)] * len(parts)

    def _mean(self, of_part: Callable[[Signal], Tensor]) -> Tensor:
        terms = (share * of_part(x) for share, x in zip(self.shares, self.parts, strict=True))
        return reduce(Tensor.add_, terms)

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
        """Each part's draws are thinned or repeated to its share."""
        each = [part.draws_at(cells, function) for part in self.parts]
        total = sum(x.shape[1] for x in each)
        chosen = []
        for share, x in zip(self.shares, each, strict=True):
            count = max(1, round(share * total))
            chosen.append(x[:, torch.arange(count, device=x.device) * x.shape[1] // count])
        return torch.cat(chosen, 1)


@shielded_class
class Forecast:
    """The predictions of one later step. Get one from `Posterior.forecast`.

    Shapes written [..., m, n] have a first axis of layers if the data had one. `layer` is as in
    `Posterior.predict_pairs`.

    Attributes:
        posterior_share: the weight of the posterior's own forecast. The rest is that of a model
            without components.
    """

    def __init__(
        self,
        posterior: "LayeredPosterior",
        steps: int,
        covariates: Tensor | None,
        seed: int,
        blend: bool,
    ) -> None:
        self._origin = posterior, steps, covariates, seed, blend
        runs = posterior._blend if blend else [(1.0, posterior._run)]
        self.posterior_share = runs[0][0]
        self._models = [(x, run.forecast(steps, covariates, seed)) for x, run in runs if x]
        self._last = [problem.data for problem in posterior._last_steps]
        self._layers = posterior._layers.without_time()
        self._matrices = Matrices(self._layers, self._of_layer)

    def __getstate__(self) -> dict[str, Any]:
        posterior, steps, covariates, *others = self._origin
        covariates = None if covariates is None else covariates.cpu()
        return {"version": _VERSION, "origin": (posterior, steps, covariates, *others)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        schema.check_known("the forecast", "format version", state["version"], _VERSION)
        Forecast.__init__(self, *state["origin"])

    def _of_layer(self, layer: int, new_only: bool = False) -> Predictions:
        models = [[signal_of(x.record.select(layer)) for x in parts] for _, parts in self._models]
        data = self._last[layer] if new_only else models[0][0].problem.data
        shares = [share for share, _ in self._models]
        mixture = _Mixture([_Mixture(parts, data) for parts in models], data, shares)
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
