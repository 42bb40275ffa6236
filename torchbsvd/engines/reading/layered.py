"""What the results know of a run on layers or steps, besides what its matrices have in common."""

from abc import ABC, abstractmethod

from torch import Tensor

from torchbsvd.data.sparse_covariates import CellCovariates
from torchbsvd.engines.reading.record import Record
from torchbsvd.engines.reading.signal import Signal


class LayeredRun(ABC):
    @abstractmethod
    def record_of(self, matrix: int) -> Record:
        """One matrix, as if it had been fitted alone."""

    @abstractmethod
    def cores(self, u: Tensor, v: Tensor) -> Tensor:
        """[draws, D, rank, rank]: each matrix's product of factors, between these two bases."""

    @abstractmethod
    def forecast(self, steps: int, covariates: CellCovariates | None, seed: int) -> list[Signal]:
        """A later step, as signals with a matrix for each layer, which are equally likely."""
