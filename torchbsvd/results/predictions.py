"""What a run predicts of cells, seen or not."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchbsvd.checks import check_count
from torchbsvd.data.labelled import per_cell
from torchbsvd.engines.signal_draws import CellFunction
from torchbsvd.numerics.random import Random
from torchbsvd.results.estimates import Estimates
from torchbsvd.results.model_checks import predictive_statistics
from torchbsvd.results.scores import holdout_scores


class Predictions(Estimates):
    """The part of `Posterior` that is on the scale of the data."""

    def _require_one_matrix(self, what: str) -> None:
        if self._data.batched:
            hint = "pick one from the batch with posterior[index]"
            raise ValueError(f"{what} is for one matrix: {hint}")

    def _random(self, seed: int) -> Random:
        return Random(check_count("seed", seed, 0), self._data.device, torch.float64)

    def predict(self) -> Tensor:
        """[..., m, n]: E[y | data] of a new observation of each cell, the missing ones too.

        With reciprocity, a missing cell is predicted given its mirror, where that is seen.
        """
        return self._out(self._signal.prediction())

    def predict_interval(
        self, level: float = 0.9, *, observation: bool = True, seed: int = 0
    ) -> tuple[Tensor, Tensor]:
        """Bounds [..., m, n] for a new observation, or with `observation=False` for its mean."""
        law, rng = self._signal.law, self._random(seed)
        function: CellFunction = partial(law.observe, rng) if observation else law.mean
        lower, upper = self._cell_interval(function, level, law.uses_mirrors)
        discrete = observation and law.family.discrete
        return (lower.floor(), upper.ceil()) if discrete else (lower, upper)

    def sample_predictive(self, count: int = 1, *, seed: int = 0) -> Tensor:
        """[..., count, m, n]: new data sets from the posterior predictive distribution."""
        draws, order = self._signal.draws, torch.Generator().manual_seed(seed)
        cycle = torch.arange(check_count("count", count, 1)) % draws.count
        chosen = torch.randperm(draws.count, generator=order)[cycle]
        return self._out(self._signal.law.new_data(draws, chosen, self._random(seed)))

    def log_predictive_density(self, Y: Any) -> Tensor:
        """[..., m, n]: log p(Y_ij | data) for new values Y, and NaN where Y is NaN."""
        problem, outline = self._record.problem, self._data.outline
        y = per_cell(Y, outline, "Y")
        replace(outline, values=y).check_values(problem.family.rules(y, self._data.size))
        if problem.family.binary:
            chance = self.predict()
            return self._out((y * chance + (1 - y) * (1 - chance)).log().to(problem.dtype))

        def density(cells: Tensor, eta: Tensor, phi: Tensor) -> Tensor:
            values = y[cells.unbind(1)]
            known, result = ~values.isnan(), torch.full_like(values, math.nan, dtype=torch.float64)
            each = self._signal.law.log_density(cells[known], values[known], eta[known], phi[known])
            result[known] = each.logsumexp(1) - math.log(eta.shape[1])
            return result

        return self._out(self._signal.draws.over_cells(density))

    def holdout_scores(self) -> dict[str, Tensor]:
        """Mean `log_density` and `rmse` of the held-out cells; `log_loss` and `auc` if binary."""
        if not len(self._data.held_cells):
            raise ValueError("no cells were held out: pass holdout= to fit")
        scores = holdout_scores(self._signal)
        return {name: self._out(value) for name, value in scores.items()}

    def likely_links(self, count: int = 10) -> pd.DataFrame:
        """The zero or missing cells with the largest predictions, loops aside."""
        self._require_one_matrix("likely_links")
        y, prediction = self._data.dense()[0], self.predict()
        candidates = ~(y.abs() > 0)
        if self._is_one_mode():
            candidates.fill_diagonal_(False)
        count = min(check_count("count", count, 1), int(candidates.sum()))
        values, places = prediction.masked_fill(~candidates, -math.inf).flatten().topk(count)
        pairs = [divmod(place, y.shape[1]) for place in places.tolist()]
        rows, columns = self.row_labels, self.column_labels
        ends = {"source": [rows[i] for i, _ in pairs], "target": [columns[j] for _, j in pairs]}
        missing = y.flatten()[places].isnan().tolist()
        return pd.DataFrame(ends | {"prediction": values.tolist(), "missing": missing})

    def predictive_check(
        self, count: int = 100, *, seed: int = 0
    ) -> tuple[pd.Series, pd.DataFrame]:
        """Statistics of the data, and of `count` predictive data sets with the same gaps.

        For a one-mode network they are density, spread of degrees, reciprocity and transitivity.
        """
        self._require_one_matrix("predictive_check")
        y, discrete = self._data.dense()[0], self._record.problem.family.discrete
        network = discrete and self._is_one_mode()
        measure = partial(predictive_statistics, network=network, discrete=discrete)
        draws, rng = self._signal.draws, self._random(seed)
        chosen = torch.linspace(0, draws.count - 1, check_count("count", count, 1)).long()
        replicas = (self._signal.law.new_data(draws, index, rng)[0, 0] for index in chosen[:, None])
        replicated = [measure(x.masked_fill(y.isnan(), math.nan)) for x in replicas]
        return pd.Series(measure(y)), pd.DataFrame(replicated)

    def _is_one_mode(self) -> bool:
        data = self._data
        return data.lacks_loops or (data.rows is not None and data.rows == data.columns)
