"""Levels of ordinal data that look like a typing error, or like a code for no answer."""

from collections.abc import Iterator

from torchbsvd.engines.reading.record import Record

_FAR = 3  # times the span of the usual levels
_RARE = 0.05  # the share of the cells that lie outside the usual levels, at either end


def stray_levels(record: Record) -> Iterator[str]:
    data = record.problem.data
    cells, y = data.coordinates()
    parts = y.split(cells[:, 0].bincount(minlength=data.datasets).tolist())
    for dataset, part in enumerate(parts):
        levels, counts = part[~part.isnan()].unique(return_counts=True)
        # The zeros of sparse data are not listed, and are never strays.
        if not len(levels):
            continue
        below = counts.cumsum(0) / counts.sum()
        usual = levels[(below > _RARE) & (below - counts / counts.sum() < 1 - _RARE)]
        lowest = min(float(usual[0]), 0) if data.absent == 0 else float(usual[0])
        highest = float(usual[-1])
        reach = _FAR * (highest - lowest)
        strays = ((levels < lowest - reach) | (levels > highest + reach)) & (reach > 0)
        # A long tail, such as that of counts, leads up to its far levels.
        near = levels[~strays]
        strays &= (levels - levels.clamp(near[0], near[-1])).abs() > reach / 2
        where = f" of data set {dataset}" * data.batched
        for level, count in zip(levels[strays][:3].tolist(), counts[strays].tolist(), strict=False):
            yield (
                f"The level {level:.12g}{where} is far from the others, and only {count} of the "
                "cells have it. It pulls every prediction its way. If it is a typing error or a "
                "code for no answer, make those cells missing."
            )
