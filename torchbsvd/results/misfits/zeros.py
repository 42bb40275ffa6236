"""Counts with more zeros, or fewer, than their family gives."""

from collections.abc import Iterator

from torchbsvd.engines.reading.signal import Signal
from torchbsvd.results.convergence import which_datasets
from torchbsvd.results.misfits.residuals import Residuals

_STANDARD_ERRORS = 3
_LEAST_GAP = 0.01  # of all cells


def misfit_of_zeros(signal: Signal, residuals: Residuals) -> Iterator[str]:
    chances = residuals.chance_of_zero.mean(1)
    count, real, expected, variance = (
        residuals.totals(x)
        for x in (chances >= 0, residuals.y == 0, chances, chances * (1 - chances))
    )
    gap = real - expected
    is_clear = (gap.abs() > _STANDARD_ERRORS * (variance + 1).sqrt()) & (
        gap.abs() > _LEAST_GAP * count
    )
    if not is_clear.any():
        return
    k = int((gap.abs() * is_clear).argmax())
    other = signal.problem.family.with_more_zeros
    remedy = f' Fit with family="{other}".' if other and gap[k] > 0 else ""
    yield (
        f"{real[k] / count[k]:.0%} of the cells are 0{which_datasets(signal.record, is_clear)}, "
        f"and the fit expects {expected[k] / count[k]:.0%}.{remedy}"
    )
