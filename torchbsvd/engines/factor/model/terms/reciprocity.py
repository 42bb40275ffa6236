"""rho, the log odds ratio between a tie and its mirror. Without reciprocity it stays at 0."""

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from torchbsvd.engines.factor.model.priors.scalars import Normal
from torchbsvd.engines.factor.model.state import Block, Kind, State
from torchbsvd.engines.factor.model.terms.interface import Information, Term
from torchbsvd.engines.factor.sums.interface import NodeGradient, NodeTerms


@dataclass(frozen=True)
class Reciprocity(Term):
    mutual: Tensor  # [B, 1]: the pairs that are tied both ways
    is_present: bool
    variance: float = 9.0

    def block(self) -> Block:
        ones = torch.ones_like(self.mutual)
        return Block("rho", Kind.LINEAR, Normal(ones / self.variance), ones * self.is_present)

    def add(self, eta: NodeTerms, blocks: Mapping[str, Tensor]) -> NodeTerms:
        return eta._replace(rho=blocks["rho"])

    def pull_back(self, gradient: NodeGradient) -> list[Tensor]:
        return [gradient.rho]

    def mass(self, information: Information) -> Tensor:
        return 2 * self.mutual + 2

    def kept(self, state: State) -> dict[str, Tensor]:
        return {"rho": state["rho"][:, 0].clone()}

    def restored(self, kept: Mapping[str, Tensor]) -> dict[str, Tensor]:
        return {"rho": kept["rho"][:, None]}
