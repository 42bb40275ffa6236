"""The law of y given eta, for an engine that keeps nothing for each cell.

A likelihood may have `parameters`, such as a dispersion. They are [C, D, count] for C chains or
draws, and unconstrained. Tensors of cells are [C, ...].
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchbsvd.families.groups import GroupPrior, step_groups
from torchbsvd.numerics.elementwise import Formula
from torchbsvd.numerics.random import Random

Given = tuple[Tensor, ...]  # what a likelihood needs of some cells, besides eta and y


@dataclass(frozen=True)
class Setting:
    shape: tuple[int, int]
    varies: bool  # whether the parameters differ by column, and a noise also by row
    levels: Tensor | None = None  # of an ordered family: [D, L], rising, and then repeating
    correlated_pairs: bool = False  # whether the errors of a cell and of its mirror correlate


class Cells(NamedTuple):
    """Tensors that broadcast against each other. Where y is not known, any valid value does."""

    dataset: Tensor
    row: Tensor
    column: Tensor
    y: Tensor
    size: Tensor


class Formulas(NamedTuple):
    """The law of a cell, for every back end to compile; see `numerics/elementwise.py`.

    Both take eta, y and the first two things `given`, or the only one twice.

    Those of a pair take eta, y and whether y is seen, each for the cell and then for its mirror;
    rho; the first thing given; and the `pair_correlation`, or else 1, which is 0 on a loop.
    Their `score` is in eta, in the mirror's eta and in rho. A y that is not seen is 0.
    """

    score: Formula
    log_kernel: Formula


class Evidence(NamedTuple):
    """The cells at a fixed eta, as functions of the parameters [B, count].

    Totals are in float64: by data set [B, 1] (axis 0), by row [B, m] (1) or by column [B, n] (2).
    """

    # [B, groups]. It is not for a likelihood that differs `by_row`.
    log_likelihood: Callable[[Tensor], Tensor]
    # The totals along an axis, and the cells in them, of which one data set has only one row.
    # They are not for a likelihood with a `zero`.
    log_kernels: Callable[[Tensor, int], Tensor]
    counts: Callable[[int], Tensor]
    pairs: Tensor  # [B, 1]: those that are seen both ways, if cells depend on their mirrors


class Likelihood(ABC):
    """Unless a family says otherwise, `parameters` holds `kinds` runs of one value for each group.

    A group is a column, or the whole matrix. The values of a kind are normal with sd `spread`,
    around a centre that is normal with the mean and sd in `centre`.
    """

    kinds = 0
    centre, spread = (0.0, 1.0), 1.0
    formulas: Formulas
    pair_formulas: Formulas  # if a cell can depend on its mirror
    # One term of `mean`, from eta and a weight and a shift in `mean_terms`.
    mean_formula: Formula
    has_log_link = False

    def __init__(self, setting: Setting) -> None:
        self.setting, self.groups = setting, setting.shape[1] if setting.varies else 1

    @property
    def group_prior(self) -> GroupPrior:
        return GroupPrior(self.kinds, self.groups, *self.centre, self.spread)

    def by_row(self, parameters: Tensor) -> tuple[Tensor, Tensor] | None:
        """If the first thing given is a precision with a factor for each row, this takes that out.

        It gives parameters under which all rows are alike, and the factors [C, D, m].
        """
        return None

    def first_parameters(self) -> Tensor:
        return torch.full(
            (self.kinds * self.groups,), self.centre[0], dtype=torch.float64, device="cpu"
        )

    def group_of(self, cells: Cells) -> Tensor:
        column = cells.column
        return column if self.groups > 1 else column.new_zeros((1,) * column.ndim)

    @abstractmethod
    def at(self, parameters: Tensor, cells: Cells) -> Given: ...

    def log_kernel(self, eta: Tensor, y: Tensor, given: Given) -> Tensor:
        """log p(y | eta), less `log_constant`."""
        return self.formulas.log_kernel(eta, y, *first_two(given))

    @abstractmethod
    def log_constant(self, y: Tensor, given: Given) -> Tensor:
        """In float64. It is 0 where y is 0, if there is a `zero`."""

    def score(self, eta: Tensor, y: Tensor, given: Given) -> Tensor:
        return self.formulas.score(eta, y, *first_two(given))

    @abstractmethod
    def information(self, eta: Tensor, y: Tensor, given: Given) -> Tensor:
        """Minus the derivative of the score; or its expectation, where that could be negative."""

    @abstractmethod
    def mean(self, eta: Tensor, given: Given) -> Tensor: ...

    @abstractmethod
    def sample(self, eta: Tensor, given: Given, rng: Random) -> Tensor: ...

    @abstractmethod
    def rough(self, total: Tensor, size: Tensor) -> tuple[Tensor, Tensor]:
        """A finite eta and the information about it, from the sums of y and w over some cells."""

    def mean_terms(self, given: Given) -> tuple[Tensor, Tensor]:
        """The weights and the shifts of `mean_formula`, with the terms along a last axis."""
        return given[0][..., None], given[-1][..., None]

    def zero(self, given: Given) -> tuple[Tensor, Tensor]:
        """The weight and the shift in log p(0 | eta) = -weight softplus(eta + shift)."""
        raise TypeError("a zero of this family is no simpler than any other value")

    def log_odds(self, eta: Tensor, y: Tensor, given: Given) -> tuple[Tensor, Tensor] | None:
        """If it is made of logistic curves: their log odds and successes, along a last axis."""
        return None

    def pair_correlation(self, parameters: Tensor) -> Tensor | None:
        """Of the errors of a cell and of its mirror, if they have one."""
        return None

    def for_a_new_row(self, parameters: Tensor) -> Tensor:
        """The parameters, with those of a typical row in the place of the first row's."""
        return parameters

    def update(
        self, parameters: Tensor, evidence: Evidence, steps: Tensor, rng: Random
    ) -> tuple[Tensor, Tensor | None]:
        """A Markov move of `parameters` [B, count], and the acceptance of each entry's step.

        Warm-up tunes the sizes of these Metropolis `steps` by that.
        """
        return step_groups(parameters, evidence.log_likelihood, self.group_prior, steps, rng)

    def traces(self, parameters: Tensor) -> dict[str, Tensor]:
        """[C, D] each, under the names of `Posterior.draws`."""
        return {"noise_sd": self.noise_sd(parameters)}

    def noise_sd(self, parameters: Tensor) -> Tensor:
        """[C, D]: of the noise around eta. By default it is logistic."""
        return parameters.new_full(parameters.shape[:2], math.pi / math.sqrt(3))

    def noise_scales(self, parameters: Tensor) -> tuple[Tensor, Tensor]:
        """Factors of the noise variance: [C, D, m] and [C, D, n]."""
        rows, columns = (
            parameters.new_ones(*parameters.shape[:2], size) for size in self.setting.shape
        )
        return rows, columns


def first_two(given: Given) -> tuple[Tensor, Tensor]:
    return given[0], given[min(1, len(given) - 1)]


def logistic_information(z: Tensor) -> Tensor:
    return z.sigmoid() * (-z).sigmoid()
