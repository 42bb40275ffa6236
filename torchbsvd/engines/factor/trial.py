"""A back end's sums held against plain torch's, on one problem: their error and their speed."""

import time
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchbsvd.engines.factor import rules
from torchbsvd.engines.factor.kernels.interface import CellKernels
from torchbsvd.engines.factor.model.terms.covariates import tied_design
from torchbsvd.engines.factor.model.units import factor_units, for_each_matrix
from torchbsvd.engines.factor.sums.choice import make_cell_sums
from torchbsvd.engines.factor.sums.interface import CellSums, NodeTerms
from torchbsvd.engines.factor.sums.sampled import SampledZeros
from torchbsvd.engines.factor.sums.split import ZerosAndStored
from torchbsvd.engines.factor.sums.support import RestAndSupport
from torchbsvd.engines.specify.problem import Problem
from torchbsvd.numerics.precision import shielded
from torchbsvd.numerics.random import Random
from torchbsvd.numerics.team import ALONE

_TOLERANCES = {torch.float32: 2e-4, torch.float64: 1e-10}


class Trial(NamedTuple):
    error: float  # the largest, as a share of the largest number in the same result
    matches: bool
    speed_up: float  # of a gradient


@shielded
def hold_trial(
    problem: Problem,
    kernels: CellKernels,
    chains: int = 1,
    slots: int | None = None,
    timings: int = 3,
) -> Trial:
    """At a random state. Random tiles are the same for both, as the back end deals them."""
    slots = slots or rules.first_slots(problem)
    units = for_each_matrix(factor_units(problem), problem)
    covariates = tied_design(problem, units)[0].cells
    rng = Random(0, problem.data.device, problem.dtype)
    batch = problem.data.datasets * chains
    own = problem.likelihood.first_own().to(problem.data.device, problem.dtype)
    own = own + 0.3 * rng.normal(batch, len(own))
    states = [
        _random_state(problem, batch, x, covariates.shape[1], rng) for x in (slots, slots + 1)
    ]

    def sums_on(kernels: CellKernels | None) -> CellSums:
        stream = Random(1, problem.data.device, problem.dtype)
        return make_cell_sums(problem, units, chains, covariates, stream, ALONE, kernels).given(own)

    fused = sums_on(kernels)
    plain = sums_on(None)
    dealt_alike = _dealt_by(kernels, plain)
    results = (_results(sums, problem, own, *states) for sums in (fused, dealt_alike))
    errors = [_error(*pair) for pair in zip(*results, strict=True) if pair[1].numel()]
    error = float(torch.stack(errors).max())
    times = [[_seconds(x, states[0]) for x in (plain, fused)] for _ in range(timings)]
    speed_up = min(x for x, _ in times) / min(x for _, x in times) if timings else float("nan")
    return Trial(error, error <= _TOLERANCES[problem.dtype], speed_up)


def _dealt_by(kernels: CellKernels, sums: CellSums) -> CellSums:
    if isinstance(sums, RestAndSupport):
        return replace(sums, rest=_dealt_by(kernels, sums.rest))
    if isinstance(sums, ZerosAndStored) and isinstance(sums.zeros, SampledZeros):
        return replace(sums, zeros=replace(sums.zeros, dealer=kernels.deal))
    return sums


def _random_state(
    problem: Problem, batch: int, slots: int, covariates: int, rng: Random
) -> NodeTerms:
    _, m, n = problem.data.shape
    sides = (slice(0, m),) if problem.undirected else (slice(0, m), slice(m, m + n))
    return NodeTerms(
        effects=rng.normal(batch, sides[-1].stop) / 2 - 1,
        factors=rng.normal(batch, slots, sides[-1].stop) * slots**-0.25,
        weights=rng.normal(batch, slots),
        cells=rng.normal(batch, covariates) / 2,
        rho=rng.normal(batch, 1) * problem.reciprocity,
        sides=sides,
    )


def _results(
    sums: CellSums, problem: Problem, own: Tensor, state: NodeTerms, other: NodeTerms
) -> list[Tensor]:
    """All that the moves and warm-up ask of a sum."""
    gradient, value = sums.node_gradient(state, with_value=True)
    found = [x.clone() for x in (*gradient, value)]
    found += [x.clone() for x in sums.node_gradient(other)[0]]
    terms = state.as_terms()
    # As in warm-up, the weights are alike at both ends of an undirected tie.
    weights = state.factors[:, :3].square()
    weights_by_side = terms._replace(
        left=weights[..., state.sides[0]], right=weights[..., state.sides[-1]]
    )
    for second in (None, other.as_terms()):
        left, right, cells = sums.score_products(terms, second, weights_by_side)
        found += [left + right, cells] if problem.undirected else [left, right, cells]
    if problem.likelihood.kinds:
        found.append(sums.evidence(terms).log_likelihood(own + 0.1))
    if not problem.family.simple_zeros:
        evidence = sums.evidence(terms)
        for axis in range(1 if problem.undirected else 3):
            found += [evidence.log_kernels(own + 0.1, axis), evidence.counts(axis)]
    return found


def _error(found: Tensor, wanted: Tensor) -> Tensor:
    return ((found - wanted).abs().max() / wanted.abs().max().clamp(min=1)).double()


def _seconds(sums: CellSums, state: NodeTerms) -> float:
    start = time.perf_counter()
    # Reading a number waits for the device.
    float(sums.node_gradient(state)[0].nodes[0, 0, 0])
    return time.perf_counter() - start
