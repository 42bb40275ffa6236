"""The draws of a step after the last, with one matrix for each layer.

The weights and the intercepts walk on, and the step gets effects of its own. With the past as a
covariate, a later step depends on the data between. Each of some draws then simulates those.
"""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchbsvd.data.layers.past import Past
from torchbsvd.data.sparse import SparseObservations
from torchbsvd.data.sparse_covariates import CellCovariates, SparseCovariates
from torchbsvd.engines.factor.model.terms import make_eta
from torchbsvd.engines.factor.results.signal import FactorSignal
from torchbsvd.engines.factor.results.views import DrawReader, as_snapshot, view_of
from torchbsvd.engines.reading.record import Record
from torchbsvd.engines.reading.signal import Signal
from torchbsvd.engines.sampling.base import Tensors
from torchbsvd.engines.specify.layered import (
    beside,
    lag_covariates,
    lags_of_nodes,
    last_covariates,
    pasts_of,
)
from torchbsvd.engines.specify.problem import Problem
from torchbsvd.numerics.random import Random

_PATHS = 8, 200  # the fewest and the most
_CELLS_OF_ALL_PATHS = 2**23


def forecast(
    record: Record, steps: int, covariates: CellCovariates | None, seed: int
) -> list[Signal]:
    """Parts with equally many draws. `covariates` replace the user's own of the last step."""
    problem = record.problem
    layers = problem.layers
    assert layers is not None
    pasts = [line[-1] for line in pasts_of(problem, layers)] if layers.has_lags else []
    if steps == 1 or not pasts:
        return [_step(record, steps, pasts, covariates, [seed])]
    cells = layers.shape[0] * problem.data.cell_count
    count = min(record.snapshot_count, max(_PATHS[0], min(_PATHS[1], _CELLS_OF_ALL_PATHS // cells)))
    return [
        _path(_one_draw(record, count, k), steps, pasts, covariates, [seed, k])
        for k in range(count)
    ]


def _one_draw(record: Record, count: int, number: int) -> Record:
    draw = record.snapshots(count, slice(number, number + 1))
    traces = {name: x[:, :1] for name, x in record.traces.items()}
    groups = [[[{name: x[None, None] for name, x in draw.items()}]]]
    return replace(
        record, failed=record.failed.all(1, keepdim=True), traces=traces, snapshot_groups=groups
    )


def _path(
    record: Record,
    steps: int,
    pasts: list[Past],
    covariates: CellCovariates | None,
    seeds: list[int],
) -> Signal:
    rng = _stream(record.problem, [*seeds, 0])
    for step in range(1, steps):
        signal = _step(record, step, pasts, covariates, seeds)
        cells, values = signal.law.new_entries(*signal.few_draws(1)[:1], 0, rng)
        if signal.problem.data.lacks_loops:
            values = values.masked_fill(cells[:, 1] == cells[:, 2], math.nan)
        pasts = [
            _after(x, cells[cells[:, 0] == k, 1:], values[cells[:, 0] == k])
            for k, x in enumerate(pasts)
        ]
    return _step(record, steps, pasts, covariates, seeds)


def _after(past: Past, cells: Tensor, values: Tensor) -> Past:
    """The cells that are not listed hold zeros, which count if values have another centre."""
    if not past.centre:
        return past.then(cells, values)
    matrix = values.new_zeros(past.last.shape).index_put_(cells.unbind(1), values)
    return past.then(torch.ones_like(matrix).nonzero(), matrix.flatten())


def _stream(problem: Problem, seeds: list[int]) -> Random:
    state = np.random.SeedSequence(seeds[0], spawn_key=seeds[1:]).generate_state(1, np.uint64)
    return Random(int(state[0]), problem.data.device, problem.dtype)


def _step(
    record: Record,
    steps: int,
    pasts: list[Past],
    covariates: CellCovariates | None,
    seeds: list[int],
) -> FactorSignal:
    problem = record.problem
    assert problem.layers is not None
    count, length = problem.layers.shape
    last = slice(length - 1, None, length)
    of_nodes = problem.layers.node_covariates
    if of_nodes is not None:
        lags = [x.to(of_nodes)[None] for x in lags_of_nodes(pasts).values()] if pasts else []
        of_nodes = torch.cat([of_nodes[: len(of_nodes) - len(lags), last], *lags])
    reader = DrawReader(problem)

    def convert(number: int, draw: Tensors) -> Tensors:
        values = reader.values(draw)
        terms = []
        for k, term in enumerate(reader.terms_of(draw), 1):
            if term.grid[1] > 1:
                # A stream of its own, so that each step of a path goes on from the one before.
                rng = _stream(problem, [*seeds, k, number])
                free = term.free.expand(len(draw["d"]), -1)[:, None, None]
                values[term.name] = term.prior.ahead(values[term.name], free, steps, rng)
            if term.whitening is not None and of_nodes is not None:
                term = replace(term, design=term.whitening.applied(of_nodes))
            terms.append(replace(term, grid=(term.grid[0], 1)))
        effects = draw["nodes"][:, :1].to(problem.dtype)
        eta = make_eta(effects, draw["d"], terms, values, (count, 1))
        return as_snapshot(draw, eta.offsets, eta.weights, eta.rho, draw["parameters"][:, last])

    sums = {"weight": record.sums["weight"][:count], "held": record.sums["held"][:0]}
    future = replace(problem.matrices(0, count), data=_without_ties(problem, last))
    future = replace(future, cell_covariates=_covariates(problem, pasts, covariates))
    return FactorSignal(view_of(record, future, sums, convert))


def _without_ties(problem: Problem, last: slice) -> SparseObservations:
    """Nothing is known of the step, so no cell is predicted given its mirror."""
    data = problem.data
    shape = len(range(data.datasets)[last]), *data.shape[1:]
    size = None if data.size is None else data.size[last]
    none = data.held_cells[:0], data.held_values[:0]
    empty = SparseObservations(
        none[1], size, None, *none, True, data.rows, data.columns, none[0][:, 0], shape
    )
    return empty.setting(empty.loops(), math.nan) if data.lacks_loops else empty


def _covariates(
    problem: Problem, pasts: list[Past], given: CellCovariates | None
) -> CellCovariates:
    lags = lag_covariates(pasts, problem.data.device)[0] if pasts else None
    own = last_covariates(problem) if given is None else given
    return (
        own
        if lags is None
        else beside(own, lags, isinstance(problem.cell_covariates, SparseCovariates))
    )
