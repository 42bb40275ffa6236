"""A whole problem, checked: the data, and the options with their defaults filled in."""

import math
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from . import observations
from .covariates import cell_covariates, node_covariates
from .labelled import Labelled, Labels, as_tensor, labels_of, own_labels, positions
from .options import Options, Prior, check_count, check_device
from .ranks import fixed_ranks, rank_probabilities

_FLOAT32_FROM_CELLS = 100_000
_LEAPFROG_STEPS = 16


@dataclass(frozen=True, kw_only=True)
class Problem:
    """Plain values and tensors in the user's orientation and units. Saved files hold this."""

    values: Tensor  # [D, m, n], NaN where missing or held out
    size: Tensor | None  # [D, m, n]: trials, exposure or replicates
    within: Tensor | None  # [D, m, n]: sums of squares between the replicates of a cell
    held_cells: Tensor  # [count, 3]: data set, row and column
    held_values: Tensor  # [count]
    batched: bool
    rows: Labels
    columns: Labels
    family: str
    effects: str
    reciprocity: bool
    reciprocity_is_default: bool  # if so, a saved run that is resumed keeps its own setting
    row_covariates: Tensor  # [covariates, m]
    column_covariates: Tensor  # [covariates, n]
    cell_covariates: Tensor  # [D or 1, covariates, m, n]
    coefficient_names: list[str]  # the intercept, then the three kinds in that order
    ranks: Tensor | None  # [D], if fixed
    rank_prior: Tensor  # [max_rank + 1]
    prior: str
    hyperparameters: dict[str, float]
    scaled_noise: bool
    row_scales: Tensor | None  # [D, m], if known
    column_scales: Tensor | None
    u_prior: Tensor | None  # [m, rank]
    v_prior: Tensor | None
    rank_move: str
    theta_proposal: str
    leapfrog_steps: int
    dtype: torch.dtype
    needs_theta: bool  # false for complete Gaussian data, which one SVD reduces to singular values

    @property
    def max_rank(self) -> int:
        return len(self.rank_prior) - 1

    @property
    def largest_rank(self) -> int:
        return min(interior_shape(self.values.shape[1], self.values.shape[2], self.effects))

    def select(self, start: int, stop: int) -> "Problem":
        """The same problem for a run of its data sets."""
        if (start, stop) == (0, len(self.values)):
            return self
        names = ["values", "size", "within", "ranks", "row_scales", "column_scales"]
        names += ["cell_covariates"] * (len(self.cell_covariates) > 1)
        parts = {k: getattr(self, k)[start:stop] for k in names if getattr(self, k) is not None}
        inside = (start <= self.held_cells[:, 0]) & (self.held_cells[:, 0] < stop)
        cells = self.held_cells[inside] - self.held_cells.new_tensor([start, 0, 0])
        return replace(self, held_cells=cells, held_values=self.held_values[inside], **parts)


def interior_shape(m: int, n: int, effects: str) -> tuple[int, int]:
    """The shape that effects leave to U D V'."""
    return m - (effects in ("columns", "both")), n - (effects in ("rows", "both"))


def make_problem(data: Any, options: Options) -> Problem:
    matrix, family = observations.read_matrix(data, options.family)
    options.check_family(family)
    stacked = options.replicates is True
    observations.check_shape(matrix.values, stacked)
    batched = matrix.values.ndim == 3 + stacked
    values = matrix.values.to(check_device(options.device or matrix.values.device))
    matrix = replace(matrix, values=values if batched else values[None])
    dtype = options.dtype or _default_dtype(data, matrix.values, family)

    matrix, size, within = _with_sizes(matrix, family, options)
    symmetric = observations.is_symmetric(matrix)
    if symmetric.any():
        observations.warn_of_symmetry()
    datasets, m, n = matrix.values.shape
    cells, cell_names = cell_covariates(options.covariates, matrix)
    by_row, row_names = node_covariates(options.row_covariates, matrix.rows, m, "row_covariates")
    by_column, column_names = node_covariates(
        options.column_covariates, matrix.columns, n, "column_covariates"
    )

    # A copy, so that later changes to the caller's array cannot reach the results.
    values = matrix.values.to(torch.float64 if family == "gaussian" else dtype, copy=True)
    held_cells = torch.zeros(0, 3, dtype=torch.long, device=values.device)
    if options.holdout is not None:
        held_cells = observations.holdout_mask(options.holdout, matrix, symmetric).nonzero()
    held_values = values[held_cells.unbind(1)]
    values[held_cells.unbind(1)] = math.nan
    if values.isnan().flatten(1).all(1).any():
        raise ValueError("Y has no observed cell" + " in one of its matrices" * batched)

    effects = options.effects or ("none" if family == "gaussian" else "both")
    largest = min(interior_shape(m, n, effects))
    if largest < 1:
        raise ValueError(
            f"effects={effects!r} leaves nothing of a {m} x {n} matrix; use effects='none'"
        )
    names = _coefficient_names(
        row_names, column_names, cell_names, family != "gaussian" or effects != "none"
    )
    ranks = fixed_ranks(options, datasets, largest)
    row_scales, column_scales = _known_scales(options.noise_scales, matrix)
    paper = options.prior == "paper"
    informative = not paper and (family == "poisson" or size is not None)
    steps = options.leapfrog_steps
    complete = not values.isnan().any() and (size is None or bool((size == size[:, :1, :1]).all()))
    invariant = options.u_prior is None and options.v_prior is None and len(names) <= 1
    return Problem(
        values=values,
        size=size,
        within=within,
        held_cells=held_cells,
        held_values=held_values,
        batched=batched,
        rows=own_labels(matrix.rows),
        columns=own_labels(matrix.columns),
        family=family,
        effects=effects,
        reciprocity=_has_reciprocity(options, matrix, family, bool(symmetric.all())),
        reciprocity_is_default=options.reciprocity is None,
        row_covariates=by_row,
        column_covariates=by_column,
        cell_covariates=cells.clone(),
        coefficient_names=names,
        ranks=ranks,
        rank_prior=rank_probabilities(options, ranks, largest),
        prior=options.prior if isinstance(options.prior, str) else "default",
        hyperparameters=_hyperparameters(options),
        scaled_noise=options.noise == "scaled" or row_scales is not None,
        row_scales=row_scales,
        column_scales=column_scales,
        u_prior=_vmf_parameter(options.u_prior, m, ranks, "u_prior"),
        v_prior=_vmf_parameter(options.v_prior, n, ranks, "v_prior"),
        rank_move=options.rank_move,
        theta_proposal=options.theta_proposal or ("laplace" if informative else "prior"),
        leapfrog_steps=check_count(
            "leapfrog_steps", (0 if paper else _LEAPFROG_STEPS) if steps is None else steps, 0
        ),
        dtype=dtype,
        needs_theta=not (family == "gaussian" and complete and invariant),
    )


def _has_reciprocity(options: Options, matrix: Labelled, family: str, symmetric: bool) -> bool:
    """By default, for a directed binary network: one whose diagonal is missing."""
    if options.reciprocity is False:
        return False
    needs = {
        "binary data, without trials": family == "bernoulli" and options.trials is None,
        "the same nodes as rows and as columns": observations.could_be_one_mode(matrix),
        "a fixed noise variance": math.isinf(_hyperparameters(options).get("noise_df", math.inf)),
    }
    unmet = [need for need, met in needs.items() if not met]
    if options.reciprocity:
        if unmet:
            raise ValueError(f"reciprocity needs {unmet[0]}")
        return True
    if unmet or symmetric or options.prior == "paper":
        return False
    seen = ~matrix.values.isnan()
    return not seen.diagonal(dim1=1, dim2=2).any() and bool((seen & seen.mT).any())


def _default_dtype(data: Any, values: Tensor, family: str) -> torch.dtype:
    given_float32 = str(getattr(data, "dtype", "")).endswith("float32")
    large_binary = family == "bernoulli" and math.prod(values.shape[-2:]) > _FLOAT32_FROM_CELLS
    return torch.float32 if given_float32 or large_binary else torch.float64


def _with_sizes(
    matrix: Labelled, family: str, options: Options
) -> tuple[Labelled, Tensor | None, Tensor | None]:
    """Check the values; give them with each cell's size and within-cell sum of squares."""
    if options.replicates is True:
        observations.check_values(replace(matrix, values=matrix.values.flatten(0, 1)), family, None)
        means, counts, squares = observations.pool_replicates(matrix.values)
        return replace(matrix, values=means), counts, squares
    name = {"gaussian": "replicates", "bernoulli": "trials", "poisson": "offset"}[family]
    given = getattr(options, name)
    size = None if given is None or given is False else observations.cell_sizes(given, matrix, name)
    observations.check_values(matrix, family, size)
    if size is not None:
        matrix = replace(matrix, values=matrix.values.masked_fill(size == 0, math.nan))
    return matrix, size, None


def _coefficient_names(
    rows: list[str], columns: list[str], cells: list[str], intercept: bool
) -> list[str]:
    if not (intercept or rows or columns or cells):
        return []
    plain = ["intercept", *rows, *columns, *cells]
    kinds = [""] + ["row:"] * len(rows) + ["column:"] * len(columns) + ["cell:"] * len(cells)
    return [
        kind + name if plain.count(name) > 1 else name
        for kind, name in zip(kinds, plain, strict=True)
    ]


def _hyperparameters(options: Options) -> dict[str, float]:
    given = options.prior.given() if isinstance(options.prior, Prior) else {}
    if options.noise_variance is not None:
        given |= {"noise_df": math.inf, "noise_variance": float(options.noise_variance)}
    return given


def _known_scales(given: Any, data: Labelled) -> tuple[Tensor | None, Tensor | None]:
    if given is None:
        return None, None
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise ValueError(
            "noise_scales must be a pair (row scales, column scales); either may be None"
        )
    datasets, m, n = data.values.shape
    result = []
    for scales, labels, size in zip(given, (data.rows, data.columns), (m, n), strict=True):
        values = torch.ones(size) if scales is None else as_tensor(scales, "noise_scales")
        if values.shape[:-1] not in ((), (datasets,)) or values.ndim == 0:
            raise ValueError(f"noise_scales must be vectors, not of shape {tuple(values.shape)}")
        have = labels_of(scales.index) if isinstance(scales, pd.Series) else None
        values = values[..., positions(have, labels, values.shape[-1], size, "noise_scales")]
        if not ((values > 0) & values.isfinite()).all():
            raise ValueError("noise_scales must be positive and finite")
        result.append(values.to(data.values.device, torch.float64).expand(datasets, size).clone())
    return result[0], result[1]


def _vmf_parameter(given: Any, size: int, ranks: Tensor | None, name: str) -> Tensor | None:
    if given is None or ranks is None:
        return None
    values = as_tensor(given, name)
    if (
        (ranks != ranks[0]).any()
        or values.shape != (size, int(ranks[0]))
        or not values.isfinite().all()
    ):
        raise ValueError(
            f"{name} must be finite, of shape [{size}, rank] for one rank, not "
            f"{tuple(values.shape)}"
        )
    return values.clone()
