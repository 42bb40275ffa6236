"""What a run predicts of cells, seen or not."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchbsvd.checks import check_count
from torchbsvd.data.conversion import lists_ties
from torchbsvd.data.frames import is_table
from torchbsvd.data.matching import per_cell
from torchbsvd.data.networks import Meaning
from torchbsvd.data.sparse import StoredObservations
from torchbsvd.engines.reading.cell_law import CellLaw
from torchbsvd.engines.reading.signal_draws import CellFunction
from torchbsvd.engines.specify.problem import Problem
from torchbsvd.numerics.precision import shielded_class
from torchbsvd.numerics.random import Random
from torchbsvd.results.estimates import Estimates
from torchbsvd.results.factors import central_interval
from torchbsvd.results.links import best_absent_cells, best_of_rows
from torchbsvd.results.new_rows import new_rows
from torchbsvd.results.other_covariates import prediction_with
from torchbsvd.results.predictive_check import predictive_statistics
from torchbsvd.results.scores import holdout_scores
from torchbsvd.results.tables import as_given, kept_where_seen, rows_of_a_table

_SAMPLES_A_PAIR, _PAIRS_AT_ONCE = 1000, 2**14


@shielded_class
class Predictions(Estimates):
    """The part of `Posterior` that is on the scale of the data."""

    _last_basis: tuple[int | None, Tensor, Tensor] | None = None

    def _random(self, seed: int) -> Random:
        return Random(check_count("seed", seed, 0), self._data.device, torch.float64)

    def predict(
        self, *, covariates: Any = None, row_covariates: Any = None, column_covariates: Any = None
    ) -> Tensor:
        """[..., m, n]: E[y | data] of a new observation of each cell, the missing ones too.

        With reciprocity, a missing cell is predicted given its mirror, where that is seen.
        The keywords give other values of some covariates, in the forms that `fit` takes.
        """
        given = covariates, row_covariates, column_covariates
        if all(x is None for x in given):
            return self._out(self._signal.prediction())
        return self._out(prediction_with(self._signal, *given))

    def predict_interval(
        self, level: float = 0.9, *, observation: bool = True, seed: int = 0
    ) -> tuple[Tensor, Tensor]:
        """Bounds [..., m, n] for a new observation, or with `observation=False` for its mean."""
        law, rng = self._signal.law, self._random(seed)
        function: CellFunction = partial(law.observe, rng) if observation else law.mean
        return self._widened(*self._cell_interval(function, level, law.uses_mirrors), observation)

    def _widened(self, lower: Tensor, upper: Tensor, observation: bool) -> tuple[Tensor, Tensor]:
        """Bounds of a discrete observation go outwards, to values that it can take."""
        problem = self._record.problem
        if not (observation and problem.family.discrete):
            return lower, upper
        if problem.levels is None:
            return lower.floor(), upper.ceil()
        levels = problem.level_table.to(lower).contiguous()
        flat = [x.reshape(len(levels), -1).contiguous() for x in (lower, upper)]
        below = torch.searchsorted(levels[:, 1:].contiguous(), flat[0], right=True)
        above = torch.searchsorted(levels[:, :-1].contiguous(), flat[1])
        return levels.gather(1, below).view_as(lower), levels.gather(1, above).view_as(upper)

    def impute(self, draws: int | None = None, *, seed: int = 0) -> Tensor:
        """[..., m, n]: the data, with `predict` in the cells that are missing or held out.

        With `draws` it is [..., draws, m, n], for multiple imputation: each copy has new
        observations in those cells, from a draw of its own.
        """
        y = self._data.dense()
        if draws is None:
            return self._out(self._signal.filled())
        kept, law, rng = self._signal.draws, self._signal.law, self._random(seed)
        chosen = self._some_draws(check_count("draws", draws, 1), seed)
        copies = law.new_data(kept, chosen, rng)
        if law.uses_mirrors and len(cells := (y.isnan() & ~y.mT.isnan()).nonzero()):
            given_mirrors = kept.at_cells(
                cells, partial(law.observe, rng), True, lambda x: x[:, chosen]
            )
            copies[cells[:, 0], :, cells[:, 1], cells[:, 2]] = given_mirrors.to(copies)
        return self._out(torch.where(y.isnan()[:, None], copies, y[:, None]))

    def complete(self, draws: int | None = None, *, seed: int = 0) -> Any:
        """The data as a table without gaps, with their own labels and kinds of value.

        A gap gets the possible value that is nearest to its prediction, and in a category the
        likeliest level. With `draws` it is a list of so many tables, as `impute` draws them, for
        Rubin's rules.
        """
        if draws is None:
            copies = self._nearest_filled()[..., None, :, :]
        else:
            copies = self.impute(draws, seed=seed)
        tables = [as_given(self._record.problem, self.to_frame(x)) for x in copies.unbind(-3)]
        return tables[0] if draws is None else tables

    def _nearest_filled(self) -> Tensor:
        nearest = self._signal.law.nearest(self._signal.filled())
        return self._out(kept_where_seen(self._data.dense(), nearest))

    def _some_draws(self, count: int, seed: int) -> Tensor:
        """Of the kept ones, which repeat only if they are too few."""
        kept, order = self._signal.draws.count, torch.Generator().manual_seed(seed)
        cycle = torch.arange(count, device="cpu") % kept
        return torch.randperm(kept, generator=order, device="cpu")[cycle]

    def sample_predictive(self, count: int = 1, *, seed: int = 0) -> Tensor:
        """[..., count, m, n]: new data sets from the posterior predictive distribution."""
        chosen = self._some_draws(check_count("count", count, 1), seed)
        return self._out(self._signal.law.new_data(self._signal.draws, chosen, self._random(seed)))

    def log_predictive_density(self, Y: Any) -> Tensor:
        """[..., m, n]: log p(Y_ij | data) for new values Y, and NaN where Y is NaN."""
        problem, outline = self._record.problem, self._data.outline
        if problem.variables and (is_table(Y) or not self._data.batched):
            Y = rows_of_a_table(problem, Y)
        y = per_cell(Y, outline, "Y", meaning_of(problem)._replace(is_scored=True))
        if self._data.lacks_loops and lists_ties(Y):
            y = y.clone()
            y.diagonal(dim1=1, dim2=2).fill_(math.nan)
        replace(outline, values=y).check_values(problem.family.rules(y, self._data.size))
        if problem.family.binary:
            chance = self.predict()
            return self._out((y * chance + (1 - y) * (1 - chance)).log().to(problem.dtype))

        law = self._signal.law

        def density(cells: Tensor, eta: Tensor, parameter: Tensor, *mirror: Tensor) -> Tensor:
            eta = law.conditional(cells, eta, parameter, *mirror)
            values = y[cells.unbind(1)]
            known, result = ~values.isnan(), torch.full_like(values, math.nan, dtype=torch.float64)
            given = values[known], eta[known], parameter[known]
            each = law.log_density(cells[known], *given)
            result[known] = each.logsumexp(1) - math.log(eta.shape[1])
            return result

        return self._out(self._signal.draws.over_cells(density, None, law.uses_mirrors))

    def holdout_scores(self) -> dict[str, Tensor]:
        """Mean `log_density` and `rmse` of the held-out cells; for a table, in its columns' sds.

        Binary data also get `log_loss`, `auc`, `average_precision`, `hits@10` and `mrr`. The last
        two place a held-out tie among 100 held-out zeros, taken at random.
        """
        self._require_held_cells()
        scores = holdout_scores(self._signal)
        return {name: self._out(value) for name, value in scores.items()}

    def holdout_cells(self) -> pd.DataFrame:
        """The held-out cells, with their values and predictions. A symmetric pair is listed once.

        Of a large network's hidden zeros a sample is listed, and each stands for `weight` of them.
        """
        self._require_held_cells()
        data = self._data
        cells = data.held_cells
        listed = ~data.symmetric[cells[:, 0]] | (cells[:, 1] <= cells[:, 2])
        columns = {"value": data.held_values, "prediction": self._signal.held_prediction()}
        columns["weight"] = data.held_weights
        table = pd.DataFrame(self._ends(cells[listed]))
        if data.batched:
            table.insert(0, "dataset", cells[listed, 0].cpu().numpy())
        return table.assign(**{name: x[listed].cpu().numpy() for name, x in columns.items()})

    def _require_held_cells(self) -> None:
        if not len(self._data.held_cells):
            raise ValueError("no cells were held out: pass holdout= to fit")

    def predict_pairs(self, rows: Any, columns: Any) -> Tensor:
        """[..., pairs]: `predict` for these cells alone, which needs no dense matrix.

        `rows` and `columns` list labels, or positions where the data have none. A single one
        goes with each of the others.
        """
        cells = self._pairs(rows, columns)
        return self._out(self._signal.prediction_at(cells.flatten(0, 1)).view(cells.shape[:2]))

    def predict_pairs_interval(
        self,
        rows: Any,
        columns: Any,
        level: float = 0.9,
        *,
        observation: bool = True,
        seed: int = 0,
    ) -> tuple[Tensor, Tensor]:
        """Bounds [..., pairs]: `predict_interval` for the cells of `predict_pairs`."""
        return self._bounds(self._pairs(rows, columns), level, observation, seed)

    def _bounds(
        self, cells: Tensor, level: float, observation: bool, seed: int
    ) -> tuple[Tensor, Tensor]:
        rng = self._random(seed)
        # The quantiles of a few observations would lie too close together.
        repeats = math.ceil(_SAMPLES_A_PAIR / self._signal.kept_draws)

        def function(law: CellLaw) -> CellFunction:
            if not observation:
                return law.mean
            return lambda *x: torch.cat([law.observe(rng, *x) for _ in range(repeats)], 1)

        parts = cells.flatten(0, 1).split(_PAIRS_AT_ONCE)
        bounds = [central_interval(self._signal.draws_at(x, function), level) for x in parts]
        lower, upper = self._out(torch.cat(bounds).view(*cells.shape[:2], 2)).unbind(-1)
        return self._widened(lower, upper, observation)

    def _pairs(self, rows: Any, columns: Any) -> Tensor:
        """[D, pairs, 3]."""
        data = self._data
        i = data.find(rows, 0, "rows")
        j = data.find(columns, 1, "columns")
        if len(i) != len(j) and 1 not in (len(i), len(j)):
            raise ValueError(f"rows has {len(i)} entries, and columns has {len(j)}")
        cells = torch.stack(
            torch.broadcast_tensors(torch.arange(data.datasets, device="cpu")[:, None], i, j), 2
        )
        return cells.to(data.device)

    def fold_in(
        self, Y: Any = None, rank: int | None = None, *, features: Any = None
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The factors and the predictions of new rows or nodes, with no refit.

        `Y` has their cells, a row for each, in any form that `fit` takes. The columns that it does
        not name are as absent cells were in the fit. `features` has theirs, with the columns that
        were fitted. A node may have either, or both. The factors are on the scale of
        `factors(rank).u`. Each row is set to its most probable place in some draws, so the
        results are approximate.
        """
        self._require_one_matrix("fold_in")
        problem = self._record.problem
        new, scores = new_rows(problem, Y, features, meaning_of(problem))
        d, v = self._basis(rank)
        signal, means = self._signal.fold_in(new.values.to(v), scores, v)
        index = None if new.rows is None else pd.Index(new.rows, tupleize_cols=False)
        components = pd.RangeIndex(1, len(d) + 1, name="component")
        return (
            pd.DataFrame((signal / d).cpu().numpy(), index, components),
            pd.DataFrame(means.cpu().numpy(), index, self._axis(1)),
        )

    def _basis(self, rank: int | None) -> tuple[Tensor, Tensor]:
        """The d and the v of `factors(rank)`, of which the last are remembered."""
        if (last := self._last_basis) is None or last[0] != rank:
            factors = self.factors(rank)
            self._last_basis = last = rank, factors.d, factors.v
        return last[1:]

    def likely_links(
        self, count: int = 10, *, per_row: bool = False, rows: Any = None
    ) -> pd.DataFrame:
        """The zero or missing cells with the largest predictions, loops and ratings aside.

        `per_row` gives `count` for each row, and `rows` for each of those. Otherwise an undirected
        pair is listed once.
        """
        self._require_one_matrix("likely_links")
        check_count("count", count, 1)
        data = self._data
        if rows is None:
            cells, values = best_absent_cells(self._signal, count, per_row)
        else:
            cells, values = best_of_rows(self._signal, count, data.find(rows, 0, "rows"))
        missing = data.at(cells).isnan().cpu().numpy()
        predictions = values.double().cpu().numpy()
        return pd.DataFrame(self._ends(cells) | {"prediction": predictions, "missing": missing})

    def _ends(self, cells: Tensor) -> dict[str, list[Any]]:
        rows, columns = (
            x[k.cpu().numpy()] for x, k in zip(self._data.indices, cells.T[1:], strict=True)
        )
        return {"source": rows.tolist(), "target": columns.tolist()}

    def predictive_check(
        self, count: int = 100, *, seed: int = 0
    ) -> tuple[pd.Series, pd.DataFrame]:
        """Statistics of the data, and of `count` predictive data sets with the same gaps.

        For a network they cover its density, degrees, reciprocity, shared partners and distances,
        and for valued ties the dependence within pairs and triads.
        """
        self._require_one_matrix("predictive_check")
        chosen = torch.linspace(
            0, self._signal.draws.count - 1, check_count("count", count, 1), device="cpu"
        )
        observed, replicated = predictive_statistics(
            self._signal, chosen.long(), self._random(seed)
        )
        return pd.Series(observed), pd.DataFrame(replicated)


def meaning_of(problem: Problem) -> Meaning:
    """How further data of the fitted kind are read."""
    listed = isinstance(problem.data, StoredObservations)
    return Meaning(valued=not problem.family.binary, absent="missing" if listed else None)
