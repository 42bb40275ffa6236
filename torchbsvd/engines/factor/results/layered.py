"""A layered run, as the results read it."""

from functools import cached_property

import torch
from torch import Tensor

from torchbsvd.data.sparse_covariates import CellCovariates
from torchbsvd.engines.factor.model.rows import sides_of
from torchbsvd.engines.factor.results.forecast import forecast
from torchbsvd.engines.factor.results.signal import FactorSignal
from torchbsvd.engines.factor.results.views import common_view, matrices_view
from torchbsvd.engines.reading.layered import LayeredRun
from torchbsvd.engines.reading.record import Record
from torchbsvd.engines.reading.signal import Signal
from torchbsvd.engines.reading.signal_draws import SignalDraws


class LayeredSignal(FactorSignal, LayeredRun):
    """By itself it is the signal of what the matrices have in common."""

    meaning = "the rank counts the components that stand clearly above the noise, over all matrices"

    def __init__(self, record: Record) -> None:
        self.common = common_view(record)
        super().__init__(self.common)
        self.whole = record

    @cached_property
    def of_cells(self) -> Signal:
        return FactorSignal(matrices_view(self.whole, 0, self.whole.problem.data.datasets))

    def live_draws(self, snapshot: dict[str, Tensor], seed: int) -> SignalDraws:
        parts = self.common.convert(0, snapshot)
        return self.draws_of({name: x[:, 0].clone() for name, x in parts.items()}, seed)

    def record_of(self, matrix: int) -> Record:
        return matrices_view(self.whole, matrix, matrix + 1)

    def cores(self, u: Tensor, v: Tensor) -> Tensor:
        problem = self.whole.problem
        sides = sides_of(problem.data.shape, problem.undirected)
        draws = self.whole.snapshot_count
        found = []
        for start in range(0, draws, self._batch_size):
            draw = self.whole.snapshots(draws, slice(start, start + self._batch_size))
            factors = draw["nodes"][:, 1:].to(u)
            weights = draw["layer_weights"] * draw["d"][:, None]
            left, right = factors[..., sides[0]] @ u, factors[..., sides[-1]] @ v
            found.append(torch.einsum("bsk,bds,bsl->bdkl", left, weights.to(u), right))
        return torch.cat(found) * self.units.unit.to(u)

    def forecast(self, steps: int, covariates: CellCovariates | None, seed: int) -> list[Signal]:
        return forecast(self.whole, steps, covariates, seed)
