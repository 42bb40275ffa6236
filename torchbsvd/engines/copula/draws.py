"""Draws of a table's model, and the law of a cell given them."""

import math
from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from torchbsvd.data.memory import check_result_size
from torchbsvd.engines.copula.bounds import Layout
from torchbsvd.engines.copula.identified import Counting
from torchbsvd.engines.copula.margins import STEPS, Margins
from torchbsvd.engines.linear.units import Units
from torchbsvd.engines.reading.cell_law import CellLaw
from torchbsvd.engines.reading.signal_draws import CellFunction, SignalDraws
from torchbsvd.engines.specify.problem import Problem
from torchbsvd.numerics.eigen import eigh
from torchbsvd.numerics.random import Random
from torchbsvd.numerics.special import normal_cdf

_NUMBERS_AT_ONCE = 2**18  # of cells times draws
_WINDOW = 0.1  # on the latent scale, to each side: the levels over which a density is averaged
_LEAST_CHANCE = 1e-30


def chances_of_winning(eta: Tensor) -> Tensor:
    """[..., levels]: that eta plus standard normal noise is largest there. By quadrature."""
    gaps = eta.amax(-1, keepdim=True) - eta
    total = torch.zeros_like(eta)
    for node in range(-6, 7):
        distance = gaps + 0.6 * node
        below = normal_cdf(distance)
        total += distance.square_().mul_(-0.5).exp_().div_(below).mul_(below.prod(-1, keepdim=True))
    return total / total.sum(-1, keepdim=True)


class TableLaw(CellLaw):
    """The parameter of a cell is the sd of its noise, and that of a category's level its chance."""

    def __init__(self, problem: Problem, units: Units, margins: Margins, layout: Layout) -> None:
        super().__init__(problem, units)
        self.margins, self.layout = margins, layout
        is_number = torch.tensor([x.is_number for x in problem.variables], device="cpu")
        self.is_number = is_number.to(layout.variable.device)[layout.variable]

    def signal(self, cells: Tensor, eta: Tensor, parameter: Tensor, /) -> Tensor:
        return self.mean(cells, eta, parameter)

    def mean(self, cells: Tensor, eta: Tensor, parameter: Tensor, /, *_: Tensor) -> Tensor:
        at = cells[:, 0], cells[:, 2]
        steps = self.margins.level_count[at].clamp(max=STEPS) * ~self.layout.is_level[at[1]]
        mean = parameter.to(torch.float64, copy=True)
        for count in steps[steps > 0].unique().tolist():
            some = steps == count
            own = at[0][some], at[1][some]
            cuts, rises = self.margins.step_cuts[own].to(eta), self.margins.rises[own]
            height = rises[:, 1:].sum(1, keepdim=True).clamp(min=1e-300)
            shares = (rises / height).to(eta)
            x, inverse = eta[some], 1 / parameter[some]
            total = torch.zeros_like(x)
            for k in range(1, count):
                total.addcmul_(normal_cdf((x - cuts[:, k, None]).mul_(inverse)), shares[:, k, None])
            mean[some] = rises[:, :1] + height * total.clamp_(max=1)
        return mean

    def observe(
        self, rng: Random, cells: Tensor, eta: Tensor, parameter: Tensor, /, *_: Tensor
    ) -> Tensor:
        """Each level of a category by itself. `observations` gives a row just one of them."""
        at = cells[:, :1], cells[:, 2:]
        level = self.margins.level_at(at, eta + parameter * rng.normal(*eta.shape))
        wins = (rng.uniform(*eta.shape) < parameter).double()
        return torch.where(self.layout.is_level[at[1]], wins, self.margins.levels[*at, level])

    def observations(self, draws: SignalDraws, chosen: Tensor, rng: Random) -> Tensor:
        def observed(cells: Tensor, eta: Tensor, parameter: Tensor) -> Tensor:
            noisy = eta + rng.normal(*eta.shape)
            return noisy.where(
                self.layout.is_level[cells[:, 2:]], self.observe(rng, cells, eta, parameter)
            )

        y = draws.over_cells(observed, chosen).movedim(-1, 1)
        for part in self.layout.categories:
            levels = torch.arange(part.stop - part.start, device=y.device)
            y[..., part] = (y[..., part].argmax(-1, keepdim=True) == levels).to(y)
        return y

    def log_density(self, cells: Tensor, y: Tensor, eta: Tensor, parameter: Tensor, /) -> Tensor:
        """A category has all of it at its level. That of a number is even over nearby levels."""
        margins, at = self.margins, (cells[:, :1], cells[:, 2:])
        y = y.double().view(len(y), -1) if len(y) else y[:, None].double()
        level, last = margins.level_of(at, y), margins.level_count[at] - 1
        is_number = self.is_number[at[1]]
        ends = (normal_cdf(margins.cuts[*at, level + k]) for k in (0, 1))
        middle = torch.special.ndtri(torch.add(*ends) / 2)
        low, high = (
            margins.level_at(at, middle + x).where(is_number, level) for x in (-_WINDOW, _WINDOW)
        )
        lower, upper = ((margins.cuts[*at, k] - eta) / parameter for k in (low, high + 1))
        sign = torch.where(lower > -upper, -1, 1)
        mass = (normal_cdf(sign * upper) - normal_cdf(sign * lower)).abs()

        def value(k: Tensor) -> Tensor:
            return margins.levels[*at, k.clamp(min=0).minimum(last)]

        width = (value(high + 1) + value(high) - value(low) - value(low - 1)) / 2
        # An outermost level reaches as far out as in, and beyond that the density falls off.
        width = width * (1 + ((low == 0) | (high == last)))
        width = width.where(is_number & (last > 0), 1)
        beyond = (torch.maximum(value(0 * last) - y, y - value(last)) / width - 0.5).clamp(min=0)
        ordered = mass.clamp(min=_LEAST_CHANCE).log() - width.log() - beyond
        of_level = y * parameter.double().clamp(min=_LEAST_CHANCE).log()
        return torch.where(self.layout.is_level[at[1]], of_level, ordered)

    def nearest(self, y: Tensor) -> Tensor:
        margins = self.margins
        datasets, columns = (torch.arange(k, device=y.device) for k in margins.level_count.shape)
        at = datasets.view(-1, *[1] * (y.ndim - 1)), columns
        of_numbers = y.round().where((margins.levels % 1 == 0).all(2)[at], y)
        of_levels = margins.levels[*at, margins.level_of(at, y)].where(~self.layout.is_level, y)
        return torch.where(self.is_number, of_numbers, of_levels)


class TableDraws(SignalDraws):
    """Its components are those that count, of latent values with a variance of 1.

    Its cells have all the slots. `parts` are snapshots, perhaps with the factors of other rows.
    """

    def __init__(self, law: TableLaw, counting: Counting, parts: dict[str, Tensor]) -> None:
        self.law, self.counting, self.parts = law, counting, parts
        self.problem, self.units = law.problem, law.units
        self.datasets = self.problem.data.datasets
        self.count = len(parts["d"]) // self.datasets
        self.shape = self.datasets, self.count
        self.own = {name: x.unflatten(0, self.shape) for name, x in parts.items()}
        self.slots = parts["d"].shape[1]
        self.beta = parts["noise"][:, :0]

    @property
    def _of_columns(self) -> list[Tensor]:
        loadings = self.own["loadings"][..., : self.slots]
        return [loadings, self.own["noise"], self.own["covariance"]]

    def standard_slopes(self) -> tuple[Tensor, Tensor]:
        """In sds of what the covariates leave; and those sds [D, draws, P, 1]."""
        sds = self.counting.sds(*self._of_columns)
        return self.counting.contrasts @ self.own["loadings"][..., self.slots :] / sds, sds

    def centred_matrices(self) -> tuple[Tensor, Tensor]:
        right = self.counting.standardised(*self._of_columns).flatten(0, 1)
        factors = self.parts["factors"][..., : self.slots]
        return (factors - self.parts["centre"][:, None].to(factors)).mT, right.mT

    @cached_property
    def _components(self) -> tuple[Tensor, Tensor, Tensor]:
        loadings = self.counting(*self._of_columns).loadings.flatten(0, 1)
        left, right = self.centred_matrices()
        sizes = loadings.norm(dim=1)
        weights = loadings / (1 - loadings.square().sum(2, keepdim=True)).clamp(min=0.01)
        maps = right @ weights @ torch.linalg.pinv(loadings.mT @ weights, hermitian=True)
        scores = maps.mT.to(left) @ left
        values, axes = eigh((scores @ scores.mT).double())
        inverse = values.clamp(min=1e-6).rsqrt() * (values > 1e-6)
        u = ((axes * inverse[:, None]) @ axes.mT).to(scores) @ scores
        v = loadings.mT / sizes.clamp(min=1e-12)[..., None]
        return u, (sizes * math.sqrt(left.shape[2])).to(u), v.to(u)

    u = property(lambda self: self._components[0])
    d = property(lambda self: self._components[1])
    v = property(lambda self: self._components[2])

    def at(self, cells: Tensor, draws: Tensor | slice = slice(None)) -> tuple[Tensor, Tensor]:
        """[cells, draws]: eta, and the parameter of the law."""
        factors = self.own["factors"]
        noise = self.own["noise"][:, draws]
        parameter = noise[cells[:, 0], :, cells[:, 2]].sqrt().to(factors)
        eta = torch.empty_like(parameter)
        for dataset in cells[:, 0].unique().tolist():
            places = (cells[:, 0] == dataset).nonzero()[:, 0]
            rows, row = cells[places, 1].unique(return_inverse=True)
            column = cells[places, 2]
            loadings, intercepts = (
                self.own[k][dataset, draws].to(factors) for k in ("loadings", "intercepts")
            )
            block = factors[dataset][:, rows][draws] @ loadings.mT + intercepts[:, None]
            eta[places] = block[:, row, column].T
            for part in self.law.layout.categories:
                inside = (part.start <= column) & (column < part.stop)
                asked, place = row[inside].unique(return_inverse=True)
                chances = chances_of_winning(block[..., part][:, asked])
                parameter[places[inside]] = chances[:, place, column[inside] - part.start].T
        return eta, parameter

    def at_cells(
        self,
        cells: Tensor,
        function: CellFunction,
        with_mirrors: bool,
        reduce: Callable[[Tensor], Tensor],
        draws: Tensor | slice = slice(None),
    ) -> Tensor:
        count = len(self.own["d"][0, draws])
        parts = cells.split(max(self.own["noise"].shape[2], _NUMBERS_AT_ONCE // count))
        found = [reduce(function(x, *self.at(x, draws))).to(self.problem.dtype) for x in parts]
        return torch.cat(found)

    def over_cells(
        self, function: CellFunction, draws: Tensor | None = None, with_mirrors: bool = False
    ) -> Tensor:
        noise = self.own["noise"]
        shape = self.datasets, self.own["factors"].shape[2], noise.shape[2]
        check_result_size((5, *shape), noise, "predict_pairs")
        cells = torch.cartesian_prod(*(torch.arange(k, device=noise.device) for k in shape))
        chosen = slice(None) if draws is None else draws.to(noise.device)
        found: Tensor = self.at_cells(cells, function, False, lambda x: x, chosen).unflatten(
            0, shape
        )
        return found
