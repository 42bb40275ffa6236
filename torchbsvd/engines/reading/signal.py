"""What the results know of an engine: the signal that a record describes."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import ClassVar

import torch
from torch import Tensor

from torchbsvd.data.observations import Observations
from torchbsvd.engines.linear.design import Design
from torchbsvd.engines.linear.standardise import make_design
from torchbsvd.engines.reading.cell_law import CellLaw
from torchbsvd.engines.reading.placed import PlacedRows, place
from torchbsvd.engines.reading.record import Record
from torchbsvd.engines.reading.signal_draws import CellFunction, SignalDraws
from torchbsvd.engines.sampling import budgets
from torchbsvd.numerics.random import Random
from torchbsvd.numerics.trees import compact

_DRAWS_FOR_NEW_ROWS = 100, 400
_NUMBERS_FOR_NEW_ROWS = 2**20


class Signal(ABC):
    """Reads one engine's record. Everything is lazy, and in the user's orientation and units."""

    meaning: ClassVar[str] = "the rank is K, the number of components, seen by the data or not"
    counts_weak_components: ClassVar[bool] = True

    def __init__(self, record: Record) -> None:
        self.record, self.problem, self.units = record, record.problem, record.units

    @property
    def of_cells(self) -> "Signal":
        """That of the cells as they were given. For layers and steps it has a data set for each."""
        return self

    @property
    def kept_draws(self) -> int:
        return self.record.snapshot_count

    @cached_property
    def design(self) -> Design:
        return make_design(self.problem, self.units, self.problem.dtype)

    @cached_property
    def law(self) -> CellLaw:
        return CellLaw(self.problem, self.units)

    @cached_property
    def draws(self) -> SignalDraws:
        """The kept factor draws, thinned to what a pass over them can afford."""
        return self.draws_of(self.record.snapshots(self.most_draws), 0)

    def few_draws(self, count: int) -> tuple[SignalDraws, CellLaw]:
        """Spread over the chains and the run, with their law. It is not for reciprocity."""
        return self.draws_of(self.record.snapshots(count), 0), self.law

    @property
    def most_draws(self) -> int:
        affordable = budgets.RESULT_FACTOR_NUMBERS // self._numbers_a_draw
        return max(affordable, budgets.least_result_draws(self.problem))

    @property
    def _numbers_a_draw(self) -> int:
        datasets, m, n = self.problem.data.shape
        return datasets * self.record.snapshot_slots * (m + n)

    def draws_of(self, parts: dict[str, Tensor], seed: int) -> SignalDraws:
        """From snapshots [D * draws, ...], which it may overwrite."""
        design = self.design.for_chains(len(parts["d"]) // self.problem.data.datasets)
        return SignalDraws(self.problem, self.units, design, self.in_full(parts, design, seed))

    def live_draws(self, snapshot: dict[str, Tensor], seed: int) -> SignalDraws:
        """Likewise, from a snapshot as an engine has just made it."""
        return self.draws_of(snapshot, seed)

    def in_full(self, parts: dict[str, Tensor], design: Design, seed: int) -> dict[str, Tensor]:
        """Snapshots as `SignalDraws` takes them. `seed` draws whatever they leave out."""
        return parts

    @cached_property
    @abstractmethod
    def mean(self) -> Tensor:
        """[D, m, n]: of the linear predictor."""

    def prediction(self) -> Tensor:
        """[D, m, n]: E[y | data]."""
        return self.mean

    def prediction_of_rows(self, rows: slice | Tensor) -> Tensor:
        """Of a run of rows, or of a rising list."""
        return self._prediction[:, rows]

    def rough_means(self, rows: Tensor) -> Tensor:
        """A new tensor of their predictions, from as few draws as their sums need."""
        return self.prediction_of_rows(rows).clone()

    @property
    def has_a_quicker_ordering(self) -> bool:
        """Whether only the cells that `ordering_of_rows` ranks high are worth scoring in full."""
        return False

    def ordering_of_rows(self, rows: slice | Tensor) -> Tensor:
        """A new tensor that puts cells in roughly the order of their predictions, at less cost."""
        return self.prediction_of_rows(rows).clone()

    def mean_of(self, rows: slice, columns: slice) -> Tensor:
        return self.mean[:, rows, columns]

    def noise_scales(self) -> tuple[Tensor, Tensor]:
        return self.units.row_scales, self.units.column_scales

    def effect_draws(self) -> list[Tensor]:
        """[D, draws, m] and [D, draws, n], in working units and orientation."""
        return [x.unflatten(0, self.draws.shape) for x in self.draws.effects]

    def standard_slopes(self) -> Tensor:
        """[D, draws, n, covariates], for one sd of each, if the problem has `slope_names`."""
        raise NotImplementedError

    def slope_units(self) -> Tensor:
        """[D, n]: from the scale of the components to that in which slopes are shown."""
        return torch.ones_like(self.units.column_scales)

    def fold_in(self, y: Tensor, scores: Tensor | None, basis: Tensor) -> tuple[Tensor, Tensor]:
        """For new rows [count, n], perhaps with the scores of their features: their signal against
        a `basis` [n, rank], and their predictions."""
        raise ValueError(f"fold_in needs a fit with method='factor', not {self.problem.method!r}")

    def placed(self, y: Tensor, x: Tensor | None, rng: Random) -> PlacedRows:
        """New rows [count, n] of one matrix, with their standardised covariates, if known."""
        problem, size = self.problem, self.problem.data.size
        if problem.undirected or problem.couples_mirrors or problem.layers is not None:
            raise ValueError("new_rows is for tables; fold_in places the new nodes of a network")
        if problem.cell_covariates.shape[1] or (size is not None and compact(size).shape[1] > 1):
            raise ValueError("new_rows cannot know a new row's cell covariates, trials or offset")
        typical = int(self.noise_scales()[0][0].argsort()[problem.data.shape[1] // 2])
        least, most = _DRAWS_FOR_NEW_ROWS
        count = min(self.most_draws, max(least, min(most, _NUMBERS_FOR_NEW_ROWS // y.numel())))
        return place(*self.few_draws(count), typical, y, x, rng)

    def filled(self) -> Tensor:
        """[D, m, n]: the data, with the predictions in their gaps."""
        y = self.problem.data.dense()
        return torch.where(y.isnan(), self.prediction(), y)

    def stabilised_at(self, cells: Tensor) -> Tensor:
        """[cells, draws]: predictions, on a scale on which an observation has an sd of about 1."""
        problem = self.problem
        eta = self.draws_at(cells, lambda _: lambda _, eta, *__: eta).double()
        if problem.family.has_unit:
            noise = self.record.masked("noise_sd").nanmean((1, 2)) / self.units.unit
            return eta / noise[cells[:, :1]]
        return problem.family.stabilised(eta) * problem.data.size_at(cells)[:, None].sqrt()

    def error_units(self, cells: Tensor) -> Tensor | float:
        """In which the errors of these cells are added up."""
        return 1.0

    def column_variances(self) -> Tensor:
        """[n], of one matrix: those of its components and its noise together."""
        draws = self.draws
        sizes = draws.d[..., None] * self.units.order(draws.u, draws.v)[1] * self.units.unit
        common = (
            sizes.square().sum(1).mean(0) * self.units.column_scales[0] / self.problem.data.shape[1]
        )
        return (
            common + self.record.masked("noise_sd").square().nanmean() * self.noise_scales()[1][0]
        )

    def score_weights(self, loadings: Tensor) -> Tensor:
        """[n]: how much each column counts where a row is projected on these [n, rank]."""
        return loadings.new_ones(len(loadings))

    def prediction_at(self, cells: Tensor) -> Tensor:
        return self._prediction[cells.unbind(1)]

    def draws_at(self, cells: Tensor, function: Callable[[CellLaw], CellFunction]) -> Tensor:
        """[cells, draws]: a function of the law, such as its mean."""
        return self.draws.at_cells(cells, function(self.law), self.law.uses_mirrors, lambda x: x)

    @cached_property
    def _prediction(self) -> Tensor:
        return self.prediction()

    def held_prediction(self) -> Tensor:
        return self.prediction()[self.problem.data.held_cells.unbind(1)]

    def held_log_density(self) -> Tensor:
        """The log predictive density of each held-out cell."""
        return self.record.sums["held"]

    def mean_vectors(self, rank: int) -> tuple[Tensor, Tensor] | None:
        """The leading singular vectors [D, rank, ...] of the mean, if no draws are needed."""
        return None

    def data_spectrum(self) -> Tensor | None:
        """[D, n]: the singular values of the data, if the components are those shrunk."""
        return None

    @property
    def starts_above_the_rank(self) -> bool:
        return False

    @property
    def has_inflated_coefficients(self) -> bool:
        return False

    def rank_shifts(self) -> list[Tensor]:
        """For each estimate that the run has frozen: how one standard error in it would change the
        probabilities [D, max_rank + 1] of the rank."""
        return []

    def to_user(self, working: Tensor) -> Tensor:
        matrix = self.units.turn(working)
        if self.problem.family.has_unit:
            matrix = matrix * self.units.cell_units()
        return matrix.to(self.problem.dtype).contiguous()

    def _unless_lost(self, mean: Tensor) -> Tensor:
        """NaN for a data set whose chains have all failed."""
        lost = self.record.failed.all(1)
        return mean.masked_fill(lost[:, None, None], torch.nan) if lost.any() else mean


def rows_a_block(data: Observations) -> int:
    datasets, _, n = data.shape
    return budgets.block_rows(1 + datasets * n // 4, data.device)


def row_blocks(data: Observations) -> list[slice]:
    m = data.shape[1]
    step = rows_a_block(data)
    return [slice(start, min(m, start + step)) for start in range(0, m, step)]
