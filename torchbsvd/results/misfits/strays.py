"""Values of a table that look like a typing error, or like a code for no answer."""

from collections.abc import Iterator

import torch

from torchbsvd.data.observations import Observations
from torchbsvd.numerics.special import lower_median

_RATIO = 10  # of a value's distance from the median to that of the next one inwards
_MOST_STRAYS = 0.05  # of a column
_LEAST_VALUES = 20


def stray_values(data: Observations) -> Iterator[str]:
    """Only their order enters the fit, but their column's predictions take them as they are."""
    y = data.dense()
    distance = (y - lower_median(y, 1)[:, None]).abs().nan_to_num()
    distance, rows = distance.sort(1, descending=True)
    seen = data.seen().sum(1, keepdim=True)
    place = torch.arange(1, y.shape[1], device=y.device)[:, None]
    is_rare = (place <= _MOST_STRAYS * seen) & (
        (distance > 0).sum(1, keepdim=True) >= _LEAST_VALUES
    )
    jumps = (distance[:, :-1] > _RATIO * distance[:, 1:]) & (distance[:, 1:] > 0) & is_rare
    for dataset, j in jumps.any(1).nonzero()[:3].tolist():
        i = int(rows[dataset, 0, j])
        where = f"row {data.indices[0].tolist()[i]!r}, column {data.indices[1].tolist()[j]!r}"
        yield (
            f"A gross outlier{f' of data set {dataset}' * data.batched} pulls the predictions of "
            f"its column: {where} is {y[dataset, i, j]:.6g}. If it is a typing error or a code for "
            "no answer, make such cells missing."
        )
