"""Each misfit that is looked for, and what to use instead."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchbsvd.data.observations import Observations, mirrors
from torchbsvd.engines import choose
from torchbsvd.engines.reading.signal import Signal
from torchbsvd.results.convergence import which_datasets
from torchbsvd.results.misfits.correlation import correlation_with, lean_of_components
from torchbsvd.results.misfits.levels import stray_levels
from torchbsvd.results.misfits.outliers import gross_outliers, tails_are_heavy
from torchbsvd.results.misfits.residuals import Residuals, residuals_of
from torchbsvd.results.misfits.strays import stray_values
from torchbsvd.results.misfits.ties import misfits_of_ties
from torchbsvd.results.misfits.uneven_noise import noise_is_uneven
from torchbsvd.results.misfits.zeros import misfit_of_zeros

_UNEVEN_NOISE = (
    "The noise is uneven{}: rows or columns differ in residual variance, as columns in different "
    'units do, which inflates the rank. Fit with noise="scaled" (--noise scaled).'
)
_BINARY = (
    "The data are all 0 or 1{}, but are fitted as Gaussian, which inflates the rank. "
    'Fit with family="bernoulli" (--family bernoulli).'
)
_GRAND_MEAN = (
    "The first component is little more than the grand mean{}, and it counts in the rank. "
    'To take the means out, fit with effects="both" (--effects both).'
)
_EDGES = (
    "The data look like the two ends of some edges, but are fitted as measurements. Pass them "
    "through torchbsvd.from_edges."
)
_NEIGHBOURS = (
    "The noise is correlated between neighbouring {}{}, by {:.2f} in the residuals, which inflates "
    "the rank. No family here allows for that: average or thin them until it is gone. If they "
    "are sorted by group, pass the group as a covariate."
)
_PAIRS = (
    "The two cells of a pair correlate{}, by {:.2f} in the residuals, so intervals are too narrow. "
)
_RECIPROCITY = "Fit with reciprocity=True."
_SYMMETRIC_SUM = "Fit the sum of the matrix and its transpose, with symmetric=True."
_OUTWEIGHED = (
    "The residuals are far smaller than the fitted noise{}, which hides weak components: the prior "
    "of the noise outweighs the data. Take the means or the largest component out first."
)
# Of the first singular value: what a constant matrix must reach to be taken for that component.
_MEANS_SHARE = 0.9
_MOST_NAMED_CELLS = 5

Finding = tuple[str, Tensor]  # a text with a gap for the data sets, and [D] where it holds


def misfits(signal: Signal, is_one_fit: bool) -> list[str]:
    family = signal.problem.family
    if family.by_column:
        return list(stray_values(signal.problem.data))
    if family.ordered:
        return list(stray_levels(signal.record))
    if family.binary:
        return list(misfits_of_ties(signal, is_one_fit))
    if family.has_unit and (binary := _are_binary(signal)).any():
        return [_BINARY.format(which_datasets(signal.record, binary))]
    if family.has_unit and _looks_like_edges(signal.problem.data):
        return [_EDGES]
    residuals = residuals_of(signal)
    found = [*_of_tails(signal, residuals), *_of_correlations(signal, residuals)]
    if family.discrete and not family.logistic:
        found += misfit_of_zeros(signal, residuals)
    if family.has_unit:
        found += [
            text.format(which_datasets(signal.record, where))
            for text, where in _of_measurements(signal, residuals)
            if where.any()
        ]
    return found


def _of_measurements(signal: Signal, residuals: Residuals) -> Iterator[Finding]:
    problem = signal.problem
    if not problem.coefficient_names:
        yield _GRAND_MEAN, _leads_with_the_mean(signal)
    if problem.family.normal_noise and not problem.scaled_noise:
        yield _UNEVEN_NOISE, noise_is_uneven(signal)
    squares, expected = (
        residuals.totals(x.square()).mean(1) for x in (residuals.of_data, residuals.of_replicas)
    )
    if not problem.hyperparameters:
        yield _OUTWEIGHED, (squares < expected / 2) & (expected > 50)


def _of_tails(signal: Signal, residuals: Residuals) -> Iterator[str]:
    record = signal.record
    family = signal.problem.family
    if family.has_unit and not family.normal_noise:
        return
    sturdier = choose.heavier_tailed(family)
    if len(cells := gross_outliers(signal, residuals)):
        flagged = cells[:, 0].bincount(minlength=len(record.failed)) > 0
        count = (
            "1 cell is a gross outlier"
            if len(cells) == 1
            else f"{len(cells)} cells are gross outliers"
        )
        also = "" if sturdier is None else f' If they are real, fit with family="{sturdier}".'
        yield (
            f"{count}{which_datasets(record, flagged)}, which inflates the rank or the noise: "
            f"{_named(signal, cells)}. Correct them, or make them missing.{also}"
        )
    elif (heavy := tails_are_heavy(residuals)).any():
        remedy = "Look for faulty cells" if sturdier is None else f'Fit with family="{sturdier}"'
        yield (
            f"The noise has heavy tails{which_datasets(record, heavy)}, which inflates the rank. "
            f"{remedy}."
        )


def _named(signal: Signal, cells: Tensor) -> str:
    data = signal.problem.data
    shown = cells[:_MOST_NAMED_CELLS]
    rows = data.rows or range(data.shape[1])
    columns = data.columns or range(data.shape[2])
    names = [
        f"row {rows[i]!r}, column {columns[j]!r}"
        + f" of data set {dataset}" * data.batched
        + f" is {value:.6g}"
        for (dataset, i, j), value in zip(shown.tolist(), data.at(shown).tolist(), strict=True)
    ]
    return "; ".join(names + ["and more"] * (len(cells) > len(shown)))


def _of_correlations(signal: Signal, residuals: Residuals) -> Iterator[str]:
    data = signal.problem.data
    cells = residuals.cells

    def found(partners: Tensor, lean: Tensor | float = 0.0) -> Iterator[tuple[str, float]]:
        values = correlation_with(residuals, partners, data.shape, lean)
        if values.any():
            yield which_datasets(signal.record, values != 0), float(values[values.abs().argmax()])

    u, v = signal.units.order(residuals.draws.u, residuals.draws.v)
    for name, step, vectors in (("columns", [0, 0, 1], v), ("rows", [0, 1, 0], u)):
        lean = lean_of_components(vectors, residuals.draws)
        for where, value in found(cells + cells.new_tensor(step), lean):
            yield _NEIGHBOURS.format(name, where, value)
    problem = signal.problem
    if data.could_be_one_mode and not (problem.undirected or problem.correlated_pairs):
        remedy = _RECIPROCITY if choose.could_correlate_pairs(problem) else _SYMMETRIC_SUM
        yield from (_PAIRS.format(*x) + remedy for x in found(mirrors(cells)))


def _looks_like_edges(data: Observations) -> bool:
    """Two long lines of ids from the start of a numbering, which seldom meet."""
    if (
        min(data.shape[1:]) != 2
        or data.cell_count < 40
        or data.batched
        or data.rows
        or data.columns
    ):
        return False
    ends = data.dense()[0]
    ends = ends if len(ends) == 2 else ends.T
    ids = ends.unique()
    are_ids = bool((ids % 1 == 0).all() and ids[0] >= 0 and 15 < ids[-1] < 2 * len(ids))
    return are_ids and float((ends[0] == ends[1]).double().mean()) < 0.01


def _are_binary(signal: Signal) -> Tensor:
    data = signal.problem.data
    others = data.totals(lambda y: (y != 0) & (y != 1))
    return (others == 0) & (data.totals(lambda y: y) > 0)


def _leads_with_the_mean(signal: Signal) -> Tensor:
    data, values = signal.problem.data, signal.record.masked("singular_values")
    if not values.shape[-1]:
        return torch.zeros_like(signal.record.failed[:, 0])
    constant = (data.totals(lambda y: y) / data.seen_counts).abs() * math.prod(
        data.shape[1:]
    ) ** 0.5
    first, edge = (x.nanmean((1, 2)) for x in (values[..., 0], signal.record.masked("noise_edge")))
    return (constant > _MEANS_SHARE * first) & (first > edge)
