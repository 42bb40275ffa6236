"""What layers and time add to a problem: one posterior for all its matrices, and their past."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchbsvd.data import limits
from torchbsvd.data.covariates import NODE_KEYWORDS
from torchbsvd.data.layers.axes import Layers
from torchbsvd.data.layers.beside import (
    by_matrix,
    changing_node_covariates,
    covariates_by_matrix,
    differs_by_matrix,
)
from torchbsvd.data.layers.past import Past, ValuedPast
from torchbsvd.data.layers.stacking import Stacking
from torchbsvd.data.observations import Observations
from torchbsvd.data.sparse_covariates import CellCovariates, SparseCovariates
from torchbsvd.engines.linear.standardise import shared_scaling, whitening
from torchbsvd.engines.specify import defaults
from torchbsvd.engines.specify.options import Options
from torchbsvd.engines.specify.problem import Problem

_MOST_NODES_FOR_PATHS = 3000
_MOST_WHITENING_CELLS = 2**17
# Steps. Without a bound each would list every earlier pair. By then a tie counts 3% of a new one.
_SPARSE_MEMORY = 10


def stacking_of(options: Options, one_mode: bool) -> Stacking:
    reading = options.family_name, options.absent, options.trials is not None
    how = Stacking(options.layers, options.time, options.time_step, *reading, one_mode)
    if options.lags is not None and "time" not in how.keys:
        raise ValueError("lags makes the past a covariate, so it needs time=")
    return how


def options_by_matrix(options: Options, layers: Layers, data: Observations) -> Options:
    """In the forms that a batch takes. Covariates of nodes that change are left for later."""
    if options.replicates is not None:
        raise ValueError("layers and time do not take replicates")
    changed = {
        x: by_matrix(getattr(options, x), layers, x) for x in ("holdout", "offset", "trials")
    }
    changed["covariates"] = covariates_by_matrix(
        options.covariates, layers, (data.shape[1], data.shape[2])
    )
    changed |= {x: None for x in NODE_KEYWORDS if differs_by_matrix(getattr(options, x), layers)}
    return replace(options, **changed, layers=options.layers if layers.names is None else True)


def with_layers(problem: Problem, layers: Layers, options: Options) -> Problem:
    """From the problem of a batch, and the options as the user gave them."""
    data = problem.data
    of_nodes = _changing(problem, layers, options)
    cells = problem.cell_covariates
    names = problem.coefficient_names or ["intercept"]
    if layers.shape[1] > 1 and options.lags is not False:
        is_sparse = defaults.keeps_covariates_sparse(data, options)
        is_small = not is_sparse and sum(data.shape[1:]) <= _MOST_NODES_FOR_PATHS * (
            1 + data.is_one_mode
        )
        centre = 0.0 if data.absent == 0 else float(data.values.nanmean())
        layers = replace(layers, has_paths=is_small and not _is_valued(problem), lag_centre=centre)
        layers = replace(layers, memory=_SPARSE_MEMORY if is_sparse else None)
        pasts = [past for line in pasts_of(problem, layers) for past in line[:-1]]
        lags, lag_names = lag_covariates(pasts, data.device)
        layers = replace(layers, cell_lags=len(lag_names))
        cells = beside(cells, lags, is_sparse)
        names = names + lag_names
        of_nodes |= lags_of_nodes(pasts)
    if of_nodes:
        values = torch.stack([x.to(data.device, problem.dtype) for x in of_nodes.values()])
        layers = replace(layers, node_covariates=values, node_covariate_names=list(of_nodes))
    return replace(
        problem,
        data=replace(data, batched=False),
        layers=layers,
        cell_covariates=cells,
        cell_scaling=_scaling(cells, layers.cell_lags, data),
        coefficient_names=names + list(of_nodes),
        levels=None if problem.levels is None else problem.levels.unique(),
    )


def _scaling(cells: CellCovariates, lags: int, data: Observations) -> Tensor:
    """Lags are nearly collinear where the information lies: in the ties, or the listed values.

    So they are made uncorrelated there, or their coefficients would hardly move.
    """
    scaling = shared_scaling(cells)
    listed, y = data.coordinates()
    listed = listed[~y.isnan()]
    if lags and len(listed):
        dataset, i, j = listed[:: 1 + len(listed) // _MOST_WHITENING_CELLS].unbind(1)
        values = cells[dataset, :, i, j][:, -lags:].double()
        if isinstance(cells, Tensor):
            scaling[0, -lags:] = values.mean(0)
        scaling[-lags:, -lags:] = whitening(values - scaling[0, -lags:])
    return scaling


def _changing(problem: Problem, layers: Layers, options: Options) -> dict[str, Tensor]:
    """[D, N] by name. In an undirected network a node's covariate counts at both ends."""
    data = problem.data
    _, m, n = data.shape
    found: dict[str, Tensor] = {}
    for name, labels, size, gaps in zip(
        NODE_KEYWORDS, (data.rows, data.columns), (m, n), ((0, n), (m, 0)), strict=True
    ):
        if differs_by_matrix(table := getattr(options, name), layers):
            values, names = changing_node_covariates(
                table, layers, labels, size, name, problem.notes
            )
            values = values if problem.undirected else torch.nn.functional.pad(values, gaps)
            kind = "" if problem.undirected else name.removesuffix("_covariates") + ":"
            found |= {kind + k: x for k, x in zip(names, values, strict=True)}
    return found


def _is_valued(problem: Problem) -> bool:
    return problem.family.has_unit or problem.family.ordered


def pasts_of(problem: Problem, layers: Layers) -> Iterator[list[Past]]:
    """Of each layer: before each of its steps, and after the last."""
    data = problem.data
    cells, values = data.coordinates()
    counts = cells[:, 0].bincount(minlength=data.datasets).tolist()
    steps = zip(cells[:, 1:].split(counts), values.split(counts), strict=True)
    empty = scipy.sparse.csr_array(tuple(data.shape[1:]))
    one_mode = problem.undirected or problem.has_two_roles
    kind = ValuedPast if _is_valued(problem) else Past
    settings = one_mode, problem.undirected, layers.has_paths, layers.lag_centre, layers.memory
    gaps = [*(layers.gaps or [1] * layers.shape[1])[: layers.shape[1] - 1], 1]
    for _ in range(layers.shape[0]):
        line = [kind(empty, empty, *settings)]
        for gap in gaps:
            line.append(line[-1].then(*next(steps), gap))
        yield line


def lag_covariates(
    pasts: Sequence[Past], device: torch.device
) -> tuple[SparseCovariates, list[str]]:
    """For a matrix after each past; and their names."""
    each = [past.of_cells() for past in pasts]
    return SparseCovariates.of([[x[name] for x in each] for name in each[0]], device), list(each[0])


def lags_of_nodes(pasts: Sequence[Past]) -> dict[str, Tensor]:
    each = [past.of_nodes() for past in pasts]
    return {name: torch.from_numpy(np.stack([x[name] for x in each])) for name in each[0]}


def beside(given: CellCovariates, lags: SparseCovariates, is_sparse: bool) -> CellCovariates:
    """The user's covariates, and then the past."""
    if isinstance(given, SparseCovariates):
        return given.beside(lags)
    if not given.shape[1] and (is_sparse or math.prod(lags.extent) > limits.HUGE_CELLS):
        return lags
    return torch.cat([given.expand(len(lags), -1, -1, -1), lags.dense()], 1)


def last_covariates(problem: Problem) -> CellCovariates:
    """The user's covariates of cells, in the last step of each layer."""
    layers = problem.layers
    assert layers is not None
    last = slice(layers.shape[1] - 1, None, layers.shape[1])
    cells = problem.cell_covariates
    count = len(problem.cell_names) - layers.cell_lags
    if not isinstance(cells, SparseCovariates):
        return cells[last if len(cells) > 1 else slice(None), :count]
    if not count:
        return cells.values.new_zeros(1, 0, *cells.extent[1:])
    return cells.for_datasets(problem.data.datasets).of_some(last, count)
