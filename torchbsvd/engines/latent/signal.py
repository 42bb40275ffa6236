"""The latent engine's means and draws, as the results read them."""

from functools import cached_property

import torch
from torch import Tensor

from torchbsvd.engines.latent.reciprocity import draw_ties, mean_given_mirror
from torchbsvd.engines.linear.design import Design
from torchbsvd.engines.reading.cell_law import CellLaw
from torchbsvd.engines.reading.signal import Signal
from torchbsvd.engines.reading.signal_draws import SignalDraws
from torchbsvd.numerics.random import Random


class LatentSignal(Signal):
    @cached_property
    def law(self) -> CellLaw:
        return ReciprocalLaw(self.draws) if self.problem.reciprocity else super().law

    def in_full(self, parts: dict[str, Tensor], design: Design, seed: int) -> dict[str, Tensor]:
        return parts | {"u": design.embed_left(parts["u"]), "v": design.embed_right(parts["v"])}

    @cached_property
    def mean(self) -> Tensor:
        return self.to_user(self._unless_lost(self.record.sums["signal"]))

    def prediction(self) -> Tensor:
        if self.problem.theta_family.conjugate:
            return self.mean
        rate = self.to_user(self._unless_lost(self.record.sums["response"]))
        size = self.problem.data.size
        if size is None:
            return rate.clone()
        return self.problem.theta_family.mean(rate, size.masked_fill(size == 0, 1.0).to(rate.dtype))

    def held_log_density(self) -> Tensor:
        data, sums = self.problem.data, self.record.sums
        if not self.problem.family.binary:
            return sums["held"] - sums["weight"][data.held_cells[:, 0]].log()
        chance = self.units.turn(sums["response"])[data.held_cells.unbind(1)].double()
        return torch.where(data.held_values == 1, chance, 1 - chance).clamp(min=1e-30).log()

    @property
    def starts_above_the_rank(self) -> bool:
        return not self.problem.theta_family.conjugate


class ReciprocalLaw(CellLaw):
    """Ties with reciprocity, where a missing cell learns from a mirror that is seen."""

    uses_mirrors = True

    def __init__(self, draws: SignalDraws) -> None:
        super().__init__(draws.problem, draws.units)
        self.coupling = draws.parts["coupling"].view(draws.shape)

    def mean(self, cells: Tensor, eta: Tensor, phi: Tensor, *mirror: Tensor) -> Tensor:
        return self._chance(cells, eta, phi, mirror[0], self.data.at(cells).isnan())

    def log_likelihood(self, cells: Tensor, eta: Tensor, phi: Tensor, *mirror: Tensor) -> Tensor:
        chance = self._chance(cells, eta, phi, mirror[0], cells[:, 1] != cells[:, 2])
        return torch.where(self.data.at(cells)[:, None] == 1, chance, 1 - chance).log()

    def _chance(
        self, cells: Tensor, eta: Tensor, phi: Tensor, mirror: Tensor, learns: Tensor
    ) -> Tensor:
        chance, returned = self.family.rate(eta, phi), self.data.at(cells[:, [0, 2, 1]])
        told = learns & ~returned.isnan()
        coupling = self.coupling[cells[told, 0]]
        given = mirror[told], returned[told, None]
        chance[told] = mean_given_mirror(eta[told], *given, phi[told], coupling)
        return chance

    def observe(
        self, rng: Random, cells: Tensor, eta: Tensor, phi: Tensor, *mirror: Tensor
    ) -> Tensor:
        chance = self.mean(cells, eta, phi, *mirror)
        return (rng.uniform(*chance.shape) < chance).to(chance)

    def new_data(self, draws: SignalDraws, chosen: Tensor, rng: Random) -> Tensor:
        chances = draws.over_cells(
            lambda _, eta, phi: (eta + rng.normal(*eta.shape) * phi.rsqrt()).sigmoid(), chosen
        ).movedim(-1, 1)
        for chance, draw in zip(chances.unbind(1), chosen.tolist(), strict=True):
            coupling = self.coupling[:, draw, None, None]
            chance.copy_(draw_ties(chance, coupling, rng.uniform(*chance.shape)))
        return chances
