"""A whole problem, checked: the data, and the options with their defaults filled in."""

from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from torchbsvd.data.features import Features
from torchbsvd.data.layers.axes import Layers
from torchbsvd.data.observations import Observations
from torchbsvd.data.sparse_covariates import CellCovariates
from torchbsvd.families.family import Family
from torchbsvd.families.likelihood import Likelihood, Setting
from torchbsvd.families.mixed import Variable
from torchbsvd.families.theta import ThetaFamily


@dataclass(frozen=True, kw_only=True)
class PaperSettings:
    """What only the spectral and the latent engine read."""

    u_prior: Tensor | None  # [m, rank]
    v_prior: Tensor | None
    rank_move: str
    theta_proposal: str
    leapfrog_steps: int


@dataclass(frozen=True, kw_only=True)
class FactorSettings:
    first_slots: int | None = None  # where warm-up starts
    most_slots: int | None = None
    sampled_zeros: bool = False
    may_narrow: bool = False  # whether kernels may work in float32, whatever the dtype


@dataclass(frozen=True, kw_only=True)
class Problem:
    """In the user's orientation and units.

    The fields after `method` are saved by name, and so are those of the engines' settings.
    """

    data: Observations
    family: Family
    method: str  # the engine's name
    effects: str
    reciprocity: bool
    row_covariates: Tensor  # [covariates, m]
    column_covariates: Tensor  # [covariates, n]
    cell_covariates: CellCovariates  # [D or 1, covariates, m, n]
    coefficient_names: list[str]  # the intercept, the three kinds in that order, and any others
    ranks: Tensor | None  # [D], if fixed
    rank_prior: Tensor  # [max_rank + 1]
    prior: str
    hyperparameters: dict[str, float]
    scaled_noise: bool
    row_scales: Tensor | None  # [D, m], if known
    column_scales: Tensor | None
    paper: PaperSettings
    factor: FactorSettings
    dtype: torch.dtype
    undirected: bool = False  # each pair of nodes counts once
    levels: Tensor | None = None  # of an ordered family: [L], or [D, L] if the data sets differ
    parameters_vary: bool = False  # as in `Setting`
    layers: Layers | None = None  # with them, the data sets are the matrices of one posterior
    correlated_pairs: bool = False  # the reciprocity of measurements
    # [1 + P, P], if the data sets share them: the means that are taken from the covariates of
    # cells, and the matrix by which those are then multiplied.
    cell_scaling: Tensor | None = None
    row_features: Features | None = None  # in a network, those of its nodes
    column_features: Features | None = None
    variables: list[Variable] = field(default_factory=list)  # if each column has its own family
    slope_names: list[str] = field(default_factory=list)  # if each column has its own slopes
    # These describe the input, and have no part in the model.
    choice: str = ""  # why this model was chosen, if the data chose it
    notes: list[str] = field(default_factory=list)
    axis_names: list[list[Any]] = field(default_factory=lambda: [[None], [None]])  # by level
    first_levels: dict[str, str] = field(default_factory=dict)  # of categorical node covariates

    @property
    def theta_family(self) -> ThetaFamily:
        """For the engines of the paper, which `choose` gives no other."""
        assert isinstance(self.family, ThetaFamily)
        return self.family

    @property
    def fits(self) -> int:
        """How many separate posteriors there are, each with its own chains."""
        return 1 if self.layers else self.data.datasets

    @property
    def couples_mirrors(self) -> bool:
        """Whether a cell depends on its mirror, given eta."""
        return self.reciprocity or self.correlated_pairs

    @property
    def listed(self) -> list[int]:
        """The coefficients to show. An undirected network's node covariate is shown once."""
        first = 1 + len(self.row_covariates)
        twice = range(first, first + len(self.column_covariates) * (self.undirected and first > 1))
        return [k for k in range(len(self.coefficient_names)) if k not in twice]

    @property
    def node_names(self) -> tuple[list[str], list[str]]:
        """Of the covariates of rows, and of those of columns, as the user's tables have them."""
        middle = 1 + len(self.row_covariates)
        end = middle + len(self.column_covariates)
        return (
            [name.removeprefix("row:") for name in self.coefficient_names[1:middle]],
            [name.removeprefix("column:") for name in self.coefficient_names[middle:end]],
        )

    @property
    def cell_names(self) -> list[str]:
        """Of the covariates of cells."""
        first = 1 + len(self.row_covariates) + len(self.column_covariates)
        return self.coefficient_names[first : first + self.cell_covariates.shape[1]]

    @property
    def has_two_roles(self) -> bool:
        """Whether each node is both a row and a column, with values of its own as each."""
        return not self.undirected and (self.couples_mirrors or self.data.is_one_mode)

    @property
    def likelihood(self) -> Likelihood:
        _, m, n = self.data.shape
        levels = None if self.levels is None else self.level_table
        return self.family.likelihood(
            Setting((m, n), self.parameters_vary, levels, self.correlated_pairs)
        )

    @property
    def level_table(self) -> Tensor:
        """[D, L], rising. A data set with fewer levels repeats its highest."""
        assert self.levels is not None
        return self.levels.expand(self.data.datasets, -1)

    @property
    def family_traces(self) -> list[str]:
        """The entries of the draws that only this family has."""
        if self.family.by_column:
            return []
        likelihood = self.likelihood
        return [
            x
            for x in likelihood.traces(likelihood.first_parameters()[None, None])
            if x != "noise_sd"
        ]

    @property
    def max_rank(self) -> int:
        return len(self.rank_prior) - 1

    @property
    def interior(self) -> tuple[int, int]:
        return interior_shape(self.data, self.effects)

    def select(self, start: int, stop: int) -> "Problem":
        """The same problem for a run of its separate posteriors."""
        if (start, stop) == (0, self.fits):
            return self
        names = ["ranks", "row_scales", "column_scales"]
        if len(self.cell_covariates) > 1:
            names.append("cell_covariates")
        if self.levels is not None and self.levels.ndim > 1:
            names.append("levels")
        parts = {k: getattr(self, k)[start:stop] for k in names if getattr(self, k) is not None}
        return replace(self, data=self.data.select(start, stop), **parts)

    def matrices(self, start: int, stop: int) -> "Problem":
        """A run of the layers and steps, as if each were a data set."""
        ranks = None if self.ranks is None else self.ranks.expand(self.data.datasets)
        some = replace(self, layers=None, ranks=ranks).select(start, stop)
        return replace(some, data=replace(some.data, batched=stop - start > 1))


# The fields of a problem that hold some engines' own settings, and their classes.
ENGINE_SETTINGS = {
    k: x for k, x in Problem.__annotations__.items() if x in (PaperSettings, FactorSettings)
}

FEATURE_FIELDS = "row_features", "column_features"


def interior_shape(data: Observations, effects: str) -> tuple[int, int]:
    """The shape that effects leave to U D V'."""
    _, m, n = data.shape
    return m - (effects in ("columns", "both")), n - (effects in ("rows", "both"))
