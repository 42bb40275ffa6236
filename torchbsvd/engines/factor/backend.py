"""What does the arithmetic on one table of cells. This one is plain torch, and the reference."""

from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from torchbsvd.engines.factor.cells.likelihood import Law, Request, Totals
from torchbsvd.engines.factor.cells.reference import TorchSum
from torchbsvd.engines.factor.cells.table import CellTable
from torchbsvd.engines.factor.model.model import Model, State
from torchbsvd.engines.factor.moves.hamiltonian import hamiltonian
from torchbsvd.engines.factor.moves.langevin import langevin
from torchbsvd.engines.factor.moves.shear import gram, shear
from torchbsvd.numerics.elementwise import Formula


class MeanBlock(NamedTuple):
    """Some cells at many draws. Their mean is the sum of the formula over some terms."""

    formula: Formula
    lefts: tuple[Tensor, ...]  # for each half [D * draws, K, rows]
    rights: tuple[Tensor, ...]  # likewise, for all columns
    first_column: int
    covariates: Tensor  # [halves, D, covariates, rows, columns]
    slopes: Tensor  # [D * draws, covariates]
    given: tuple[Tensor, Tensor]  # they broadcast to [D, draws, terms, rows, columns]


class Backend:
    """Another replaces the sum, and may replace any move by one that gives the same."""

    name: ClassVar[str] = "torch"
    holds_threads: ClassVar[bool] = False  # whether it uses the threads in torch's place
    can_narrow: ClassVar[bool] = False  # whether it can work in float32 on a state in float64
    # From a `MeanBlock` to the sum of each cell's mean over the draws, if it has a kernel for that.
    sum_of_means: ClassVar[Any] = None

    hamiltonian = staticmethod(hamiltonian)
    langevin = staticmethod(langevin)
    shear = staticmethod(shear)

    @staticmethod
    def serves(device: torch.device) -> bool:
        return True

    def __init__(self, table: CellTable) -> None:
        self.table = table

    @cached_property
    def _sum(self) -> TorchSum:
        return TorchSum(self.table)

    def add_up(self, law: Law, request: Request) -> Totals:
        return self._sum(law, request)

    def grams(self, state: State, model: Model) -> Tensor:
        """[B, sides, R, R], in float64: of ones and the factors."""
        sides = (state.nodes[..., side] for side in model.rows.sides)
        return torch.stack([gram(torch.ones_like(x[:, :1]), x[:, 1:]) for x in sides], 1)
