"""A sum of which each process of a team holds some tiles."""

from dataclasses import dataclass

from torch import Tensor

from torchbsvd.engines.factor.sums.interface import Terms, ZeroSums
from torchbsvd.numerics.team import Team


@dataclass(frozen=True)
class Shared(ZeroSums):
    part: ZeroSums
    team: Team

    def gradient(self, terms: Terms, with_value: bool = False) -> tuple[Terms, Tensor]:
        gradient, value = self.part.gradient(terms, with_value)
        gradient = Terms(*self.team.add_up(gradient))
        if with_value:
            [value] = self.team.add_up([value])
        return gradient, value

    def score_products(self, one: Terms, other: Terms | None, weights: Terms) -> list[Tensor]:
        return self.team.add_up(self.part.score_products(one, other, weights))

    def weighted(self, by_column: Tensor) -> "Shared":
        return Shared(self.part.weighted(by_column), self.team)

    def column_totals(self, terms: Terms) -> Tensor:
        return self.team.add_up([self.part.column_totals(terms)])[0]

    def drawn(self) -> "Shared":
        return Shared(self.part.drawn(), self.team)

    def times_counted(self, rows: Tensor, columns: Tensor) -> Tensor | None:
        return self.part.times_counted(rows, columns)
