"""A back end's sums held against plain torch's, on one problem: their error and their speed."""

import math
import time
from typing import NamedTuple

import torch
from torch import Tensor

from torchbsvd.engines.factor import rules
from torchbsvd.engines.factor.backend import Backend
from torchbsvd.engines.factor.cells.likelihood import CellLikelihood
from torchbsvd.engines.factor.cells.table import CellTable, make_table
from torchbsvd.engines.factor.model.assembly import Covariates
from torchbsvd.engines.factor.model.terms import Eta
from torchbsvd.engines.factor.model.units import factor_units, for_each_matrix
from torchbsvd.engines.specify.problem import Problem
from torchbsvd.numerics.precision import shielded
from torchbsvd.numerics.random import Random
from torchbsvd.numerics.team import ALONE

_TOLERANCES = {torch.float32: 2e-4, torch.float64: 1e-10}


class Trial(NamedTuple):
    error: float  # the largest, as a share of the largest number in the same result
    matches: bool
    speed_up: float  # of a gradient
    seconds: float = math.nan  # likewise


@shielded
def hold_trial(
    problem: Problem,
    kind: type[Backend],
    chains: int = 1,
    slots: int | None = None,
    timings: int = 3,
) -> Trial:
    """At a random state. Random tiles are the same for both."""
    slots = slots or rules.first_slots(problem)
    device = problem.data.device
    units = factor_units(problem)
    covariates = Covariates.of(problem, units).design.cells
    table = make_table(
        problem, for_each_matrix(units, problem).unit, covariates, problem.dtype, ALONE
    )
    rng = Random(0, device, problem.dtype)
    batch = problem.fits * chains
    first = problem.likelihood.first_parameters().to(device, problem.dtype)
    parameters = first + 0.3 * rng.normal(batch, table.parts, len(first))
    draws = [_random_eta(table, batch, x, covariates.shape[1], rng) for x in (slots, slots + 1)]
    ours, plain = (
        CellLikelihood(
            table, problem.likelihood, x(table).add_up, Random(1, device, problem.dtype), parameters
        )
        for x in (kind, Backend)
    )
    results = (_results(likelihood, problem, *draws) for likelihood in (ours, plain))
    errors = [_error(*pair) for pair in zip(*results, strict=True) if pair[1].numel()]
    error = float(torch.stack(errors).max())
    times = [[_seconds(x, draws[0]) for x in (plain, ours)] for _ in range(timings)]
    theirs, own = map(min, zip(*times, strict=True)) if timings else (math.nan, math.nan)
    return Trial(error, error <= _TOLERANCES[problem.dtype], theirs / own, own)


def _random_eta(table: CellTable, batch: int, slots: int, covariates: int, rng: Random) -> Eta:
    nodes = table.first_column + table.shape[2]
    return Eta(
        nodes=rng.normal(batch, 1 + slots, nodes) * slots**-0.25,
        offsets=rng.normal(batch, table.parts, nodes) / 2 - 1,
        weights=rng.normal(batch, table.parts, slots),
        slopes=rng.normal(batch, covariates) / 2,
        rho=rng.normal(batch, table.parts, 1),
    )


def _results(likelihood: CellLikelihood, problem: Problem, one: Eta, other: Eta) -> list[Tensor]:
    """All that the moves and warm-up ask of a sum."""
    found = [*likelihood.gradient(one, with_value=True), *likelihood.gradient(other)[:3]]
    for second in (one, other):
        found += likelihood.score_products(one, second, one.nodes[:, :4].square())[:2]
    assert likelihood.parameters is not None
    if likelihood.parameters.numel():
        evidence = likelihood.evidence(one)
        parameters = likelihood.parameters.flatten(0, 1) + 0.1
        found += [
            evidence.log_kernels(parameters, axis) for axis in range(3 - 2 * problem.undirected)
        ]
    return found


def _error(found: Tensor, wanted: Tensor) -> Tensor:
    return ((found - wanted).abs().max() / wanted.abs().max().clamp(min=1)).double()


def _seconds(likelihood: CellLikelihood, eta: Eta) -> float:
    start = time.perf_counter()
    # Reading a number waits for the device.
    float(likelihood.gradient(eta).products[0, 0, 0, 0])
    return time.perf_counter() - start
