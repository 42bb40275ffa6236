"""What a term of eta must say."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import NamedTuple

from torch import Tensor

from torchbsvd.engines.factor.model.state import Block, State
from torchbsvd.engines.factor.sums.interface import NodeGradient, NodeTerms


class Information(NamedTuple):
    """What warm-up has measured of the data."""

    nodes: Tensor  # [B, 2, N]: about an effect, and about a factor of variance 1
    cells: Tensor  # [B, covariates]: about the coefficients of the cells' covariates
    matrices: Tensor | None = None  # [B, D, N + 1]: about what each layer and step has of its own


class Term(ABC):
    """A part of eta besides the nodes' own. It is linear in one block."""

    @abstractmethod
    def block(self) -> Block: ...

    @abstractmethod
    def add(self, eta: NodeTerms, blocks: Mapping[str, Tensor]) -> NodeTerms: ...

    def of_some(self, nodes: Tensor) -> "Term":
        """The term that adds to the eta of these nodes alone."""
        return self

    @abstractmethod
    def pull_back(self, gradient: NodeGradient) -> list[Tensor]:
        """From the gradient in eta to that in its block, in consecutive pieces [B, ...]."""

    @abstractmethod
    def mass(self, information: Information) -> Tensor:
        """[B, size]."""

    @abstractmethod
    def kept(self, state: State) -> dict[str, Tensor]:
        """What a draw holds of it, as new tensors."""

    @abstractmethod
    def restored(self, kept: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """Its block by name, from what a draw holds."""
