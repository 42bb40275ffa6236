"""What a run predicts of cells, seen or not."""

import math
from functools import partial
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from ..inputs.labelled import Labelled, per_cell
from ..inputs.observations import check_values
from ..inputs.options import check_count
from ..model import predictive
from ..model.reciprocity import draw_ties
from ..numerics.random import Random
from .checks import predictive_statistics
from .estimates import Estimates
from .scores import holdout_scores
from .signal import CellFunction


class Predictions(Estimates):
    """The part of `Posterior` that is on the scale of the data."""

    def _require_one_matrix(self, what: str) -> None:
        if self._record.problem.batched:
            raise ValueError(
                f"{what} is for one matrix: pick one from the batch with posterior[index]"
            )

    def _random(self, seed: int) -> Random:
        device = self._record.problem.values.device
        return Random(check_count("seed", seed, 0), device, torch.float64)

    def _new_data(self, chosen: Tensor, rng: Random) -> Tensor:
        """[D, chosen, m, n]: a data set from each chosen draw."""
        problem, draws = self._record.problem, self._signal_draws
        if draws.coupling is None:
            observe = partial(predictive.new_observation, problem, self._record.units, rng=rng)
            return draws.over_cells(observe, chosen).movedim(-1, 1)
        chances = draws.over_cells(
            lambda _, eta, phi: (eta + rng.normal(*eta.shape) * phi.rsqrt()).sigmoid(), chosen
        ).movedim(-1, 1)
        for chance, draw in zip(chances.unbind(1), chosen.tolist(), strict=True):
            coupling = draws.coupling[:, draw, None, None]
            chance.copy_(draw_ties(chance, coupling, rng.uniform(*chance.shape)))
        return chances

    def _of_each_cell(self, observation: bool, rng: Random) -> CellFunction:
        """Draws of a cell's new observation, or of its mean."""
        problem, units = self._record.problem, self._record.units
        coupling = self._signal_draws.coupling
        if coupling is None:
            if observation:
                return partial(predictive.new_observation, problem, units, rng=rng)
            return partial(predictive.expected_value, problem, units)

        def tie(cells: Tensor, eta: Tensor, phi: Tensor, mirror_eta: Tensor) -> Tensor:
            chance = predictive.tie_chance(problem, cells, eta, phi, mirror_eta, coupling)
            return (rng.uniform(*chance.shape) < chance).to(chance) if observation else chance

        return tie

    def predict(self) -> Tensor:
        """[..., m, n]: E[y | data] of a new observation of each cell, the missing ones too.

        With reciprocity, a missing cell is predicted given its mirror, where that is seen.
        """
        record, size = self._record, self._record.problem.size
        if record.problem.family == "gaussian":
            return self.mean
        response = record.units.turn(record.sums["response"])
        if size is not None:
            response = response * size.masked_fill(size == 0, 1.0).to(response.dtype)
        return self._out(
            response.masked_fill(record.failed.all(1)[:, None, None], torch.nan).contiguous()
        )

    def predict_interval(
        self, level: float = 0.9, *, observation: bool = True, seed: int = 0
    ) -> tuple[Tensor, Tensor]:
        """Bounds [..., m, n] for a new observation, or with `observation=False` for its mean."""
        function = self._of_each_cell(observation, self._random(seed))
        lower, upper = self._cell_interval(function, level, self._record.problem.reciprocity)
        discrete = observation and self._record.problem.family != "gaussian"
        return (lower.floor(), upper.ceil()) if discrete else (lower, upper)

    def sample_predictive(self, count: int = 1, *, seed: int = 0) -> Tensor:
        """[..., count, m, n]: new data sets from the posterior predictive distribution."""
        draws, order = self._signal_draws, torch.Generator().manual_seed(seed)
        chosen = torch.randperm(draws.count, generator=order)[
            torch.arange(check_count("count", count, 1)) % draws.count
        ]
        return self._out(self._new_data(chosen, self._random(seed)))

    def log_predictive_density(self, Y: Any) -> Tensor:
        """[..., m, n]: log p(Y_ij | data) for new values Y, and NaN where Y is NaN."""
        problem, units = self._record.problem, self._record.units
        y = per_cell(Y, Labelled(problem.values, problem.rows, problem.columns), "Y")
        check_values(Labelled(y, problem.rows, problem.columns), problem.family, problem.size)
        if problem.family == "bernoulli" and problem.size is None:
            chance = self.predict()
            return self._out((y * chance + (1 - y) * (1 - chance)).log().to(problem.dtype))

        def density(cells: Tensor, eta: Tensor, phi: Tensor) -> Tensor:
            values = y[cells.unbind(1)]
            known, result = ~values.isnan(), torch.full_like(values, math.nan, dtype=torch.float64)
            each = predictive.log_density(
                problem, units, cells[known], values[known], eta[known], phi[known]
            )
            result[known] = each.logsumexp(1) - math.log(eta.shape[1])
            return result

        return self._out(self._signal_draws.over_cells(density))

    def holdout_scores(self) -> dict[str, Tensor]:
        """Mean `log_density` and `rmse` of the held-out cells; `log_loss` and `auc` if binary."""
        problem = self._record.problem
        if not len(problem.held_cells):
            raise ValueError("no cells were held out: pass holdout= to fit")
        scores = holdout_scores(self._record, self.predict().reshape(problem.values.shape))
        return {name: self._out(value) for name, value in scores.items()}

    def likely_links(self, count: int = 10) -> pd.DataFrame:
        """The zero or missing cells with the largest predictions, loops aside."""
        self._require_one_matrix("likely_links")
        y, prediction = self._record.problem.values[0], self.predict()
        candidates = ~(y.abs() > 0)
        if self._is_one_mode():
            candidates.fill_diagonal_(False)
        count = min(check_count("count", count, 1), int(candidates.sum()))
        values, places = prediction.masked_fill(~candidates, -math.inf).flatten().topk(count)
        pairs = [divmod(place, y.shape[1]) for place in places.tolist()]
        rows, columns = self.row_labels, self.column_labels
        return pd.DataFrame(
            {
                "source": [rows[i] for i, _ in pairs],
                "target": [columns[j] for _, j in pairs],
                "prediction": values.tolist(),
                "missing": y.flatten()[places].isnan().tolist(),
            }
        )

    def predictive_check(
        self, count: int = 100, *, seed: int = 0
    ) -> tuple[pd.Series, pd.DataFrame]:
        """Statistics of the data, and of `count` predictive data sets with the same gaps.

        For a one-mode network they are density, spread of degrees, reciprocity and transitivity.
        """
        self._require_one_matrix("predictive_check")
        y, discrete = self._record.problem.values[0], self._record.problem.family != "gaussian"
        measure = partial(
            predictive_statistics, network=discrete and self._is_one_mode(), discrete=discrete
        )
        draws, rng = self._signal_draws, self._random(seed)
        chosen = torch.linspace(0, draws.count - 1, check_count("count", count, 1)).long()
        replicas = (self._new_data(index, rng)[0, 0] for index in chosen[:, None])
        return pd.Series(measure(y)), pd.DataFrame(
            [measure(x.masked_fill(y.isnan(), math.nan)) for x in replicas]
        )

    def _is_one_mode(self) -> bool:
        problem = self._record.problem
        _, m, n = problem.values.shape
        same_labels = problem.rows is not None and problem.rows == problem.columns
        return m == n and (same_labels or bool(problem.values[0].diagonal().isnan().all()))
