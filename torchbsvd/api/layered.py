"""The result of `fit` on layers or steps."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchbsvd.api.blend import blended_runs
from torchbsvd.api.forecast import Forecast
from torchbsvd.api.posterior import Posterior
from torchbsvd.api.ranker import LinkRanker
from torchbsvd.checks import check_count
from torchbsvd.data.covariates import other_cell_covariates
from torchbsvd.data.layers.axes import Layers
from torchbsvd.data.layers.beside import by_matrix, covariates_by_matrix
from torchbsvd.data.observations import EVERY
from torchbsvd.engines.reading.layered import LayeredRun
from torchbsvd.engines.specify.problem import Problem
from torchbsvd.numerics.precision import shielded_class
from torchbsvd.results.components_by_layer import by_layer
from torchbsvd.results.factors import Factors
from torchbsvd.results.matrices import Matrices
from torchbsvd.results.other_covariates import prediction_with
from torchbsvd.results.predictions import Predictions


@shielded_class
class LayeredPosterior(Posterior):
    """A `Posterior` of several matrices, which share the rank, the positions and the coefficients.

    Results for every cell have the data's axes of layers and of steps in front. Those for one
    matrix take `layer` and `time`, by label. `matrix` gives every other result of one matrix.
    """

    @property
    def _layers(self) -> Layers:
        layers = self._record.problem.layers
        assert layers is not None
        return layers

    @property
    def _run(self) -> LayeredRun:
        assert isinstance(self._signal, LayeredRun)
        return self._signal

    @cached_property
    def _matrices(self) -> Matrices:
        return Matrices(self._layers, lambda number: Posterior(None, self._run.record_of(number)))

    def _each(self, of_one: Callable[[Predictions], Tensor]) -> Tensor:
        return self._matrices.stacked(lambda x: [of_one(x)])[0]

    def _nearest_filled(self) -> Tensor:
        return self._each(Predictions._nearest_filled)

    def _each_pair(
        self, of_one: Callable[[Predictions], tuple[Tensor, Tensor]]
    ) -> tuple[Tensor, Tensor]:
        first, second = self._matrices.stacked(of_one)
        return first, second

    @property
    def shape(self) -> tuple[int, ...]:
        return *self._layers.given_shape, *self._data.shape[1:]

    @property
    def layer_labels(self) -> list[Any] | None:
        """Of the layers, if the data have them."""
        return self._layers.names and list(self._layers.names)

    @property
    def time_labels(self) -> list[Any] | None:
        """Of the steps, if the data have them. A step of dates is named by its start."""
        return self._layers.times and list(self._layers.times)

    def matrix(self, *, layer: Any = None, time: Any = None) -> Posterior:
        """The results for one layer and step, as for one matrix."""
        return Posterior(None, self._run.record_of(self._matrices.one(layer, time)))

    def _index(self, inner: pd.Index) -> pd.Index:
        axes = {name: pd.Index(x, tupleize_cols=False) for name, x in self._layers.axes.items()}
        return pd.MultiIndex.from_product([*axes.values(), inner], names=[*axes, inner.name])

    def _by_layer(self, rank: int | None, level: float) -> tuple[Factors, Tensor]:
        factors = super().factors(rank, level)
        cores = self._run.cores(factors.u, factors.v)
        return by_layer(factors, cores, self._record.problem.undirected, level)

    def factors(self, rank: int | None = None, level: float = 0.9) -> Factors:
        """The components that the matrices share. d is the root mean square of `layer_weights`."""
        return self._by_layer(rank, level)[0]

    def layer_weights(self, rank: int | None = None, level: float = 0.9) -> pd.DataFrame:
        """The size of each component of `factors(rank)` in each layer and step, with its interval.

        It is a singular value with a sign: 0 where the component plays no part, and negative where
        it acts the other way round.
        """
        sizes = self._by_layer(rank, level)[1]
        components = pd.RangeIndex(1, sizes.shape[2] + 1, name="component")
        return self._interval_table(sizes.flatten(1)[None], self._index(components), level)

    def forecast(
        self, steps: int = 1, *, covariates: Any = None, blend: bool = True, seed: int = 0
    ) -> Forecast:
        """The step that lies so many after the last, with the uncertainty of those between.

        `covariates` gives the values of covariates of cells from now on. Others, and those of
        nodes, trials and offsets, stay as they were at the last step.

        Components that describe the past need not last. So with lags, a free rank and three steps
        or more, the posterior's forecast is blended with that of the same model at rank 0, as far
        as that was better on the last step. The first call makes three short fits for this, and
        the blend is no posterior. `blend=False` gives the posterior's own forecast.
        """
        layers = self._layers
        if layers.times is None:
            raise ValueError("a forecast needs a fit with time=")
        if covariates is not None:
            last = self._last_steps
            names = last[0].cell_names[: len(last[0].cell_names) - layers.cell_lags]
            old = torch.cat([x.cell_covariates[:, :, EVERY, EVERY][:, : len(names)] for x in last])
            shape = self.shape[-2], self.shape[-1]
            given = covariates_by_matrix(covariates, layers.without_time(), shape)
            covariates = other_cell_covariates(given, last[0].data.repeated(len(last)), old, names)
        steps = check_count("steps", steps, 1)
        return Forecast(self, steps, covariates, check_count("seed", seed, 0), bool(blend))

    @cached_property
    def _blend(self) -> list[tuple[float, LayeredRun]]:
        return blended_runs(self._run, self._job)

    @property
    def _last_steps(self) -> list[Problem]:
        """Of each layer."""
        count, length = self._layers.shape
        return [
            self._record.problem.matrices(k, k + 1)
            for k in range(length - 1, count * length, length)
        ]

    @property
    def mean(self) -> Tensor:
        return self._each(lambda x: x.mean)

    @property
    def noise_scales(self) -> tuple[Tensor, Tensor]:
        return self._each_pair(lambda x: x.noise_scales)

    def interval(self, level: float = 0.9) -> tuple[Tensor, Tensor]:
        return self._each_pair(lambda x: x.interval(level))

    def predict(
        self, *, covariates: Any = None, row_covariates: Any = None, column_covariates: Any = None
    ) -> Tensor:
        of_cells = covariates_by_matrix(covariates, self._layers, (self.shape[-2], self.shape[-1]))
        given = of_cells, row_covariates, column_covariates
        if all(x is None for x in given):
            return self._each(lambda x: x.predict())
        return prediction_with(self._signal.of_cells, *given).view(self.shape)

    def predict_interval(
        self, level: float = 0.9, *, observation: bool = True, seed: int = 0
    ) -> tuple[Tensor, Tensor]:
        return self._each_pair(
            lambda x: x.predict_interval(level, observation=observation, seed=seed)
        )

    def impute(self, draws: int | None = None, *, seed: int = 0) -> Tensor:
        if draws is None:
            return self._each(lambda x: x.impute())
        copies = self._as_a_batch().impute(draws, seed=seed)
        return copies.reshape(*self._layers.given_shape, draws, *self.shape[-2:])

    def _as_a_batch(self) -> Predictions:
        return Predictions(self._signal.of_cells.record)

    def sample_predictive(self, count: int = 1, *, seed: int = 0) -> Tensor:
        new = self._as_a_batch().sample_predictive(count, seed=seed)
        return new.reshape(*self._layers.given_shape, count, *self.shape[-2:])

    def log_predictive_density(self, Y: Any) -> Tensor:
        return (
            self._as_a_batch()
            .log_predictive_density(by_matrix(Y, self._layers, "Y"))
            .view(self.shape)
        )

    def holdout_cells(self) -> pd.DataFrame:
        table = self._as_a_batch().holdout_cells()
        numbers = table.pop("dataset") if "dataset" in table else np.zeros(len(table), int)
        labels = self._index(pd.RangeIndex(1)).to_frame(index=False).iloc[numbers, :-1]
        return pd.concat([labels.reset_index(drop=True), table], axis=1)

    def predict_pairs(
        self, rows: Any, columns: Any, *, layer: Any = None, time: Any = None
    ) -> Tensor:
        """[pairs]. `layer` and `time` are each one label, or one for each pair."""
        return self._matrices.predict_pairs(rows, columns, layer, time)

    def predict_pairs_interval(
        self,
        rows: Any,
        columns: Any,
        level: float = 0.9,
        *,
        observation: bool = True,
        seed: int = 0,
        layer: Any = None,
        time: Any = None,
    ) -> tuple[Tensor, Tensor]:
        return self._matrices.bounds_of_pairs(rows, columns, layer, time, level, observation, seed)

    def likely_links(
        self,
        count: int = 10,
        *,
        per_row: bool = False,
        rows: Any = None,
        layer: Any = None,
        time: Any = None,
    ) -> pd.DataFrame:
        matrix = self._matrices[self._matrices.one(layer, time)]
        return matrix.likely_links(count, per_row=per_row, rows=rows)

    def fold_in(
        self,
        Y: Any = None,
        rank: int | None = None,
        *,
        features: Any = None,
        layer: Any = None,
        time: Any = None,
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        return self._matrices[self._matrices.one(layer, time)].fold_in(Y, rank, features=features)

    def predictive_check(
        self, count: int = 100, *, seed: int = 0, layer: Any = None, time: Any = None
    ) -> tuple[pd.Series, pd.DataFrame]:
        """Of the last matrix, unless another is named."""
        number = (
            self._data.datasets - 1
            if layer is None and time is None
            else self._matrices.one(layer, time)
        )
        return self._matrices[number].predictive_check(count, seed=seed)

    def link_ranker(self, *, seed: int = 0, time_limit: float | None = None) -> LinkRanker:
        raise ValueError("link_ranker is for one matrix, and this fit has layers or steps")

    def to_frame(self, values: Any = None) -> pd.DataFrame:
        values = self.mean if values is None else values
        if tuple(np.shape(values)) != self.shape:
            return self._matrices[0].to_frame(values)
        array = values.detach().cpu().numpy() if isinstance(values, Tensor) else np.asarray(values)
        index = self._index(self._axis(0, "row").to_flat_index())
        return pd.DataFrame(array.reshape(len(index), -1), index, self._axis(1), copy=True)
