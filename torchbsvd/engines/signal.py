"""What the results know of an engine: the signal that a record describes."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import ClassVar

import torch
from torch import Tensor

from torchbsvd.data.observations import Observations
from torchbsvd.engines import choose
from torchbsvd.engines.cell_law import CellLaw
from torchbsvd.engines.linear.design import Design
from torchbsvd.engines.linear.standardise import make_design
from torchbsvd.engines.record import Record
from torchbsvd.engines.signal_draws import SignalDraws


class Signal(ABC):
    """Reads one engine's record. Everything is lazy, and in the user's orientation and units."""

    meaning: ClassVar[str] = "the rank is K, the number of components, seen by the data or not"

    def __init__(self, record: Record) -> None:
        self.record, self.problem, self.units = record, record.problem, record.units

    @cached_property
    def design(self) -> Design:
        return make_design(self.problem, self.units, self.problem.dtype)

    @cached_property
    def law(self) -> CellLaw:
        return CellLaw(self.problem, self.units)

    @cached_property
    def draws(self) -> SignalDraws:
        """The kept factor draws, thinned to what a pass over them can afford."""
        datasets, m, n = self.problem.data.shape
        slots = max(each["d"].shape[-1] for each in self.record.snapshot_list())
        affordable = choose.RESULT_FACTOR_NUMBERS // (datasets * slots * (m + n))
        return self.draws_of(self.record.snapshots(max(affordable, 50)), 0)

    def draws_of(self, parts: dict[str, Tensor], seed: int) -> SignalDraws:
        """From snapshots [D * draws, ...], which it may overwrite."""
        design = self.design.for_chains(len(parts["d"]) // self.problem.data.datasets)
        return SignalDraws(self.problem, self.units, design, self.in_full(parts, design, seed))

    @abstractmethod
    def in_full(self, parts: dict[str, Tensor], design: Design, seed: int) -> dict[str, Tensor]:
        """Snapshots as `SignalDraws` takes them. `seed` draws whatever they leave out."""

    @cached_property
    @abstractmethod
    def mean(self) -> Tensor:
        """[D, m, n]: of the linear predictor."""

    def prediction(self) -> Tensor:
        """[D, m, n]: E[y | data]."""
        return self.mean

    def prediction_of_rows(self, rows: slice) -> Tensor:
        return self._prediction[:, rows]

    def prediction_at(self, cells: Tensor) -> Tensor:
        return self._prediction[cells.unbind(1)]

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

    def to_user(self, working: Tensor) -> Tensor:
        matrix = self.units.turn(working)
        if self.problem.family.conjugate:
            matrix = matrix * self.units.cell_units()
        return matrix.to(self.problem.dtype).contiguous()

    def _unless_lost(self, mean: Tensor) -> Tensor:
        """NaN for a data set whose chains have all failed."""
        lost = self.record.failed.all(1)
        return mean.masked_fill(lost[:, None, None], torch.nan) if lost.any() else mean


def row_blocks(data: Observations) -> list[slice]:
    datasets, m, n = data.shape
    step = choose.block_rows(datasets * n, data.device)
    return [slice(start, min(m, start + step)) for start in range(0, m, step)]
