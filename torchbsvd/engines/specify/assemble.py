"""From what a user passes to a checked `Problem`."""

import math
import os
import warnings
from dataclasses import replace
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchbsvd.data.arrays import as_tensor, is_sparse
from torchbsvd.data.conversion import as_observations, is_batch, read_matrix
from torchbsvd.data.covariates import cell_covariates, coefficient_names, node_covariates
from torchbsvd.data.files.dialect import Reading
from torchbsvd.data.files.for_fit import read_for_fit
from torchbsvd.data.holdout import by_entry, hold_out
from torchbsvd.data.labelled import Labelled, caution, labels_of, own_labels, positions
from torchbsvd.data.layers.joining import stacked_observations
from torchbsvd.data.layers.stacking import Stack, Stacking, read_stack, with_kinds_as_layers
from torchbsvd.data.listed import Listed
from torchbsvd.data.matching import per_cell
from torchbsvd.data.networks import is_graph, two_modes
from torchbsvd.data.observations import Observations
from torchbsvd.data.sparse import SparseObservations, as_dense, as_sparse
from torchbsvd.data.sparse_covariates import CellCovariates, SparseCovariates
from torchbsvd.data.undirected import as_undirected, from_seen_side, is_symmetric
from torchbsvd.engines import choose, plain_call
from torchbsvd.engines.specify import defaults, meanings, tables
from torchbsvd.engines.specify.layered import options_by_matrix, stacking_of, with_layers
from torchbsvd.engines.specify.node_features import with_features
from torchbsvd.engines.specify.options import Options
from torchbsvd.engines.specify.problem import (
    FactorSettings,
    PaperSettings,
    Problem,
    interior_shape,
)
from torchbsvd.engines.specify.ranks import fixed_ranks, rank_probabilities
from torchbsvd.engines.specify.resolution import float32_drowns
from torchbsvd.engines.table import engine_of
from torchbsvd.families import family_of
from torchbsvd.families.family import Family
from torchbsvd.numerics.precision import shielded
from torchbsvd.numerics.trees import compact, map_tensors


@shielded
def make_problem(given: Any, options: Options) -> Problem:
    """`given` may be the path of a file."""
    if not is_graph(given) or options.symmetric or two_modes(given) is None:
        return assemble(given, options, options.says_one_mode)
    try:
        return assemble(given, options, one_mode=False)
    except ValueError as error:
        # Covariates and masks may have been made for the square matrix of all the nodes.
        try:
            return assemble(given, options, one_mode=True)
        except ValueError:
            raise error from None


def read_observations(
    given: Any, options: Options, one_mode: bool
) -> tuple[Observations, Labelled | Listed, Any, str]:
    """Also the matrix that they come from, what was given or its file held, and the family.

    For layers or steps that is a `Stack`.
    """
    name = options.family_name
    variables = list(options.column_families) if plain_call.may_be_a_table(options) else None
    trials = options.trials is not None
    stacked = options.replicates is True
    device = options.device or (given.device if isinstance(given, Tensor) else None)
    how = stacking_of(options, one_mode)
    if isinstance(given, str | os.PathLike):
        reading = Reading(family=name, absent=options.absent, trials=trials, replicates=stacked)
        reading.variables = None if variables is None else list(map(str, variables))
        given, name = read_for_fit(given, reading, how)
        how = Stacking(layers=False)

    def read(how: Stacking) -> tuple[Any, str]:
        if how.keys or isinstance(given, Stack):
            stack = given if isinstance(given, Stack) else read_stack(given, how)
            return stack, stack.family
        meaning = options.absent, trials, stacked
        return read_matrix(given, name, one_mode, *meaning, variables=variables)

    matrix, family = with_kinds_as_layers(read, how)
    if isinstance(matrix, Stack):
        return *stacked_observations(matrix, device), matrix, family
    return as_observations(matrix, stacked, device), matrix, given, family


def assemble(given: Any, options: Options, one_mode: bool) -> Problem:
    data, matrix, given, name = read_observations(given, options, one_mode)
    is_one_table = not (isinstance(given, Stack) or is_sparse(given) or is_batch(given))
    if is_one_table and isinstance(matrix, Labelled) and plain_call.may_be_answers(options):
        data, matrix = meanings.without_codes(data, matrix)
    choice = None
    if not isinstance(given, Stack) and not family_of(name).discrete:
        choice = plain_call.choice_for(data, matrix, options)
    if choice is not None:
        options, name = choice.applied(options), choice.family
        if isinstance(matrix, Listed) or is_sparse(given):
            # Whether the diagonal of a sparse matrix counts depends on the family.
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                data, matrix, *_ = read_observations(given, options, one_mode)
    has_values = family_of(name).has_unit or family_of(name).ordered
    if has_values and options.absent is None and meanings.lacks_cells(given, matrix):
        meanings.check_are_ratings(data)
        problem = assemble(given, replace(options, absent="missing"), one_mode)
        note = "these are ratings, so a cell that is not listed is missing"
        caution(problem.notes, f"{note}; absent='zero' (--absent zero) makes it 0")
        return problem
    if family_of(name).by_column:
        problem = _of_a_table(data, matrix, given, name, options)
    elif isinstance(given, Stack):
        options.check_family(family_of(name))
        by_matrix = options_by_matrix(options, given.layers, data)
        problem = with_layers(
            _of_matrices(data, matrix, given, name, by_matrix), given.layers, options
        )
    else:
        options.check_family(family_of(name))
        problem = _of_matrices(data, matrix, given, name, options)
    problem = replace(problem, choice=choice.reason if choice else "")
    return engine_of(problem).completed(with_features(problem, options), options)


def _of_a_table(
    data: Observations, matrix: Labelled | Listed, given: Any, name: str, options: Options
) -> Problem:
    if isinstance(given, Stack):
        raise ValueError("a family for each column does not go with layers or time")
    matrix = matrix.dense() if isinstance(matrix, Listed) else matrix
    data, variables = tables.coded(as_dense(data), matrix, options)
    own = replace(options, effects=options.effects or "columns", dtype=torch.float64)
    return tables.with_variables(_of_matrices(data, matrix, given, name, own), variables, options)


def _of_matrices(
    data: Observations, matrix: Labelled | Listed, given: Any, name: str, options: Options
) -> Problem:
    is_layered = isinstance(given, Stack)
    notes = list(matrix.notes)
    data, family = _with_sizes(data, family_of(name), options)
    datasets, m, n = data.shape
    cells, cell_names = cell_covariates(
        options.covariates, data, defaults.keeps_covariates_sparse(data, options)
    )
    by_row, row_names, first_levels = node_covariates(
        options.row_covariates, data.rows, m, "row_covariates", notes
    )
    by_column, column_names, of_columns = node_covariates(
        options.column_covariates, data.columns, n, "column_covariates", notes
    )
    is_open = options.symmetric is None and options.reciprocity is None
    once = is_open and meanings.gives_each_tie_once(data, given, matrix)
    undirected = once or defaults.is_undirected(data, options)
    lopsided = _lopsided_part(data, options, cells, by_row, by_column) if undirected else None
    if once:
        options = _as_undirected(options, lopsided, notes)
    factor = choose.takes_factor_engine(data, family, options, lopsided)
    if isinstance(cells, SparseCovariates) and not factor:
        cells = cell_covariates(options.covariates, data)[0]
    dtype = options.dtype or defaults.dtype(
        given, data, family, factor, datasets if is_layered else 1
    )
    if factor and family.has_unit and dtype == torch.float32 and float32_drowns(data):
        caution(notes, "float32 cannot tell these values apart, so the run is in float64")
        dtype = torch.float64
    undirected = undirected and factor
    holdout = options.holdout
    pairs = factor and not undirected and defaults.correlates_pairs(data, family, options)
    ratings = factor and defaults.are_ratings(data, family)
    # The other engines hide the same share of a long table as of its matrix.
    is_by_entry = factor or options.absent or not isinstance(holdout, float)
    if isinstance(matrix, Listed) and matrix.absent != 0 and is_by_entry:
        holdout = by_entry(matrix, holdout)
    data = (
        as_sparse(data, defaults.listed_form(data, family, options)) if factor else as_dense(data)
    )
    if undirected:
        is_whole = isinstance(given.parts[0] if is_layered else matrix, Labelled)
        cells = from_seen_side(cells, data) if isinstance(cells, Tensor) else cells
        size = None if data.size is None else from_seen_side(data.size, data)
        data = as_undirected(replace(as_sparse(data), size=size), is_whole)
    elif data.is_all_symmetric if is_layered else data.symmetric.any():
        if lopsided and not choose.obstacle_to_undirected(options):
            raise ValueError(
                f"the matrix is symmetric, which {lopsided} is not. Leave that out; or pass "
                "symmetric=False, which counts each tie twice"
            )
        warnings.warn(
            "the matrix is symmetric, but the model is not: each tie is counted twice, so the "
            "posterior is too sure of itself and the rank may be too high",
            stacklevel=5,
        )
    stored = torch.float64 if family.has_unit else dtype
    period = defaults.holdout_period(data)
    fitted = hold_out(data, holdout, stored, period, is_layered)

    effects = options.effects or defaults.effects(data, family, ratings or pairs)
    largest = min(interior_shape(data, effects))
    if largest < 1:
        raise ValueError(
            f"effects={effects!r} leaves nothing of a {m} x {n} matrix; use effects='none'"
        )
    intercept = family.discrete or effects != "none"
    names = coefficient_names(row_names, column_names, cell_names, intercept)
    is_table = (factor or family.by_column) and not (is_layered or undirected or pairs)
    slope_names = row_names if defaults.slopes_by_column(data, options, is_table, row_names) else []
    names += [f"{x}:{trait}" for x in slope_names for trait in column_names]
    ranks = fixed_ranks(options, 1 if is_layered else datasets, largest)
    row_scales, column_scales = _known_scales(options.noise_scales, data)
    noise = options.noise or ("scaled" if ratings and not (undirected or pairs) else "even")
    varies = noise == "scaled" or family.varies_by_column(data.has_many_gaps)
    return Problem(
        data=replace(fitted, rows=own_labels(data.rows), columns=own_labels(data.columns)),
        family=family,
        method=choose.method(fitted, family, options, factor, has_covariates=len(names) > 1),
        effects=effects,
        reciprocity=not undirected and defaults.reciprocity(data, family, options),
        row_covariates=by_row,
        column_covariates=by_column,
        cell_covariates=map_tensors(cells, Tensor.clone),
        coefficient_names=names,
        ranks=ranks,
        rank_prior=rank_probabilities(options, ranks, largest),
        prior=options.prior if isinstance(options.prior, str) else "default",
        hyperparameters=options.hyperparameters,
        scaled_noise=noise == "scaled" or row_scales is not None,
        row_scales=row_scales,
        column_scales=column_scales,
        paper=PaperSettings(
            u_prior=_vmf_parameter(options.u_prior, m, ranks, "u_prior"),
            v_prior=_vmf_parameter(options.v_prior, n, ranks, "v_prior"),
            rank_move=options.rank_move,
            theta_proposal=options.theta_proposal or defaults.theta_proposal(data, family, options),
            leapfrog_steps=defaults.leapfrog_steps(options),
        ),
        factor=FactorSettings(first_slots=options.slots),
        dtype=dtype,
        undirected=undirected,
        correlated_pairs=pairs,
        levels=defaults.levels(data) if family.ordered else None,
        parameters_vary=factor and varies and not undirected,
        slope_names=slope_names,
        notes=notes,
        axis_names=matrix.axis_names,
        first_levels=of_columns | first_levels,
    )


def _as_undirected(options: Options, lopsided: str | None, notes: list[str]) -> Options:
    """For a list that gives each tie once."""
    if obstacle := lopsided or choose.obstacle_to_undirected(options):
        raise ValueError(
            f"no tie is returned, as in a list of undirected ties, but {obstacle} does not go with "
            "that. List both directions; or, if the ties are directed, pass symmetric=False"
        )
    caution(
        notes,
        "no tie is returned, so the ties are fitted as undirected; "
        "if they have a direction, pass symmetric=False",
    )
    return replace(options, symmetric=True)


def _lopsided_part(
    data: Observations, options: Options, cells: CellCovariates, by_row: Tensor, by_column: Tensor
) -> str | None:
    """What would tell the two ends of a tie apart, if the network were undirected."""
    if not data.could_be_one_mode:
        return None
    two_tables = len(by_row) and len(by_column) and not torch.equal(by_row, by_column)
    parts = {
        "reciprocity": options.reciprocity,
        "noise='scaled'": options.noise == "scaled",
        f"effects={options.effects!r}": options.effects in ("rows", "columns"),
        "row_covariates that differ from column_covariates": two_tables,
        "an asymmetric covariate": not (
            is_symmetric(cells, data) if isinstance(cells, Tensor) else cells.is_symmetric
        ),
        "asymmetric trials or offset": data.size is not None and not is_symmetric(data.size, data),
    }
    return next(filter(parts.get, parts), None)


def _with_sizes(
    data: Observations, family: Family, options: Options
) -> tuple[Observations, Family]:
    """Take in each cell's trials, exposure or replicates, and check the values against them."""
    name = family.size_option or ""
    given = getattr(options, name, None)
    given = None if data.size is not None or given is False else given
    values = None if given is None else compact(per_cell(given, data.outline, name)).double()
    if isinstance(data, SparseObservations) and (values is None or 1 in values.shape[1:]):
        size, (bad, _) = family.sizes(data.values.new_ones(1) if values is None else values)
        # Sizes by row or by column take no dense matrix, unless they make cells missing.
        if not (bad | (size == 0)).any():
            if values is not None:
                data, family = replace(data, size=size.expand(data.shape)), family.with_sizes()
            cells, y = data.coordinates()
            data.check_values(family.rules(y, None if values is None else data.size_at(cells)))
            return data, family
    data = as_dense(data)
    matrix, known = Labelled(data.dense(), data.rows, data.columns), data.size
    if values is not None:
        size, (bad, rule) = family.sizes(values)
        replace(matrix, values=values).refuse(bad & data.seen(), rule)
        known, family = size.masked_fill(bad, 1.0).expand(data.shape), family.with_sizes()
        data = replace(data, values=matrix.values.masked_fill(known == 0, math.nan), size=known)
    matrix.check_values(family.rules(matrix.values, known))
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
        values = (
            torch.ones(size, device="cpu") if scales is None else as_tensor(scales, "noise_scales")
        )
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
