"""From what a user passes to a checked `Problem`."""

import math
import os
import warnings
from dataclasses import replace
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchbsvd.data.conversion import as_observations, read_matrix
from torchbsvd.data.covariates import cell_covariates, coefficient_names, node_covariates
from torchbsvd.data.files.loading import read_for_family
from torchbsvd.data.holdout import cells_to_hide
from torchbsvd.data.labelled import Labelled, as_tensor, labels_of, own_labels, per_cell, positions
from torchbsvd.data.observations import Observations
from torchbsvd.engines import choose
from torchbsvd.engines.options import Options
from torchbsvd.engines.problem import Problem, interior_shape
from torchbsvd.engines.ranks import fixed_ranks, rank_probabilities
from torchbsvd.families import family_of
from torchbsvd.families.family import Family


def make_problem(given: Any, options: Options) -> Problem:
    """`given` may be the path of a file."""
    name = options.family
    if isinstance(given, str | os.PathLike):
        given, name = read_for_family(given, name)
    matrix, name = read_matrix(given, name)
    options.check_family(family_of(name))
    data = as_observations(matrix, options.replicates is True, options.device)
    data, family = _with_sizes(data, family_of(name), options)
    if data.symmetric.any():
        warnings.warn(
            "the matrix is symmetric, but the model is not: each tie is counted twice, so the "
            "posterior is too sure of itself and the rank may be too high",
            stacklevel=3,
        )
    datasets, m, n = data.shape
    cells, cell_names = cell_covariates(options.covariates, data)
    by_row, row_names = node_covariates(options.row_covariates, data.rows, m, "row_covariates")
    by_column, column_names = node_covariates(
        options.column_covariates, data.columns, n, "column_covariates"
    )
    dtype = options.dtype or choose.dtype(given, data, family)
    hidden = data.held_cells if options.holdout is None else cells_to_hide(options.holdout, data)
    fitted = data.hiding(hidden, torch.float64 if family.conjugate else dtype)

    effects = options.effects or choose.effects(family)
    largest = min(interior_shape(data, effects))
    if largest < 1:
        raise ValueError(
            f"effects={effects!r} leaves nothing of a {m} x {n} matrix; use effects='none'"
        )
    intercept = family.discrete or effects != "none"
    names = coefficient_names(row_names, column_names, cell_names, intercept)
    ranks = fixed_ranks(options, datasets, largest)
    row_scales, column_scales = _known_scales(options.noise_scales, data)
    return Problem(
        data=replace(fitted, rows=own_labels(data.rows), columns=own_labels(data.columns)),
        family=family,
        method=choose.method(fitted, family, options, has_covariates=len(names) > 1),
        effects=effects,
        reciprocity=choose.reciprocity(data, family, options),
        reciprocity_is_default=options.reciprocity is None,
        row_covariates=by_row,
        column_covariates=by_column,
        cell_covariates=cells.clone(),
        coefficient_names=names,
        ranks=ranks,
        rank_prior=rank_probabilities(options, ranks, largest),
        prior=options.prior if isinstance(options.prior, str) else "default",
        hyperparameters=options.hyperparameters,
        scaled_noise=options.noise == "scaled" or row_scales is not None,
        row_scales=row_scales,
        column_scales=column_scales,
        u_prior=_vmf_parameter(options.u_prior, m, ranks, "u_prior"),
        v_prior=_vmf_parameter(options.v_prior, n, ranks, "v_prior"),
        rank_move=options.rank_move,
        theta_proposal=options.theta_proposal or choose.theta_proposal(data, family, options),
        leapfrog_steps=choose.leapfrog_steps(options),
        dtype=dtype,
    )


def _with_sizes(
    data: Observations, family: Family, options: Options
) -> tuple[Observations, Family]:
    """Take in each cell's trials, exposure or replicates, and check the values against them."""
    given, size = getattr(options, family.size_option), data.size
    matrix = Labelled(data.dense(), data.rows, data.columns)
    if size is None and given is not None and given is not False:
        values = per_cell(given, matrix, family.size_option).double()
        size, (bad, rule) = family.sizes(values)
        replace(matrix, values=values).refuse(bad & data.seen(), rule)
        size = size.masked_fill(bad, 1.0)
        family = family.with_sizes()
        data = replace(data, values=matrix.values.masked_fill(size == 0, math.nan), size=size)
    matrix.check_values(family.rules(matrix.values, size))
    return data, family


def _known_scales(given: Any, data: Observations) -> tuple[Tensor | None, Tensor | None]:
    if given is None:
        return None, None
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise ValueError(
            "noise_scales must be a pair (row scales, column scales); either may be None"
        )
    datasets, m, n = data.shape
    result = []
    for scales, labels, size in zip(given, (data.rows, data.columns), (m, n), strict=True):
        values = torch.ones(size) if scales is None else as_tensor(scales, "noise_scales")
        if values.shape[:-1] not in ((), (datasets,)) or values.ndim == 0:
            raise ValueError(f"noise_scales must be vectors, not of shape {tuple(values.shape)}")
        have = labels_of(scales.index) if isinstance(scales, pd.Series) else None
        values = values[..., positions(have, labels, values.shape[-1], size, "noise_scales")]
        if not ((values > 0) & values.isfinite()).all():
            raise ValueError("noise_scales must be positive and finite")
        result.append(values.to(data.device, torch.float64).expand(datasets, size).clone())
    return result[0], result[1]


def _vmf_parameter(given: Any, size: int, ranks: Tensor | None, name: str) -> Tensor | None:
    if given is None or ranks is None:
        return None
    values = as_tensor(given, name)
    shape = tuple(values.shape)
    if (ranks != ranks[0]).any() or shape != (size, int(ranks[0])) or not values.isfinite().all():
        raise ValueError(
            f"{name} must be finite, of shape [{size}, rank] for one rank, not {shape}"
        )
    return values.clone()
