"""Single cells that the model cannot have made, and tails that are too heavy for it."""

import scipy
import torch
from torch import Tensor

from torchbsvd.engines.reading.signal import Signal
from torchbsvd.numerics.special import lower_median
from torchbsvd.results.misfits.count_spikes import count_spikes
from torchbsvd.results.misfits.residuals import Residuals

_CHANCE = 1e-3  # that sound data get an outlier named
_BEYOND_THE_REST = 10  # times as far from the median as 99% of the values
_OWN_COMPONENT = 0.5  # the share of a component that one cell has
_TAIL = 3.0  # of residuals
_TAIL_EXCESS = 3.5  # standard errors


def gross_outliers(signal: Signal, residuals: Residuals) -> Tensor:
    """Cells [count, 3], the worst first."""
    # The median over draws, since one draw may be unlucky at any cell.
    size = lower_median(residuals.of_data.abs(), 1)
    limit = float(scipy.stats.norm.isf(_CHANCE / 2 / signal.problem.data.cell_count))
    found = [residuals.cells[size.argsort(descending=True)[: int((size > limit).sum())]]]
    if signal.problem.family.has_unit:
        # The fit takes in the very worst, with a component or a noise scale of their own.
        found = [_far_from_all(residuals), _with_own_components(signal, residuals), *found]
    elif not signal.problem.family.logistic:
        found.insert(0, count_spikes(signal.problem.data))
    cells = torch.cat(found)
    return cells.new_tensor(list(dict.fromkeys(map(tuple, cells.tolist())))).view(-1, 3)


def _far_from_all(residuals: Residuals) -> Tensor:
    counts = residuals.cells[:, 0].bincount().tolist()
    found = []
    for cells, y in zip(residuals.cells.split(counts), residuals.y.split(counts), strict=True):
        distance = (y - y.median()).abs()
        # Where most values are the same, the others are no outliers for that.
        ordinary = distance[distance > 0].sort(descending=True).values
        if len(ordinary) >= 20:
            found.append(cells[distance > _BEYOND_THE_REST * ordinary[2 + len(ordinary) // 100]])
    return torch.cat([residuals.cells[:0], *found])


def _with_own_components(signal: Signal, residuals: Residuals) -> Tensor:
    """Seen cells that have most of some direction of the signal to themselves, in most draws."""
    draws = residuals.draws
    data = signal.problem.data
    if not draws.d.shape[1] or min(data.shape[1:]) < 8:
        return residuals.cells[:0]
    used = (draws.d != 0)[..., None]
    leverages = [(x.square() * used).sum(1) for x in signal.units.order(draws.u, draws.v)]
    rows, columns = (x.max(1) for x in leverages)
    # With nearly as many components as rows, every row has a high leverage.
    usual = torch.maximum(*(x.mean(1) for x in leverages))
    is_own = (rows.values * columns.values > _OWN_COMPONENT) & (usual < _OWN_COMPONENT * 0.7)
    keys = torch.where(is_own, rows.indices * data.shape[2] + columns.indices, -1).view(draws.shape)
    dataset = ((keys >= 0).double().mean(1) > 0.7).nonzero()[:, 0]
    key = lower_median(keys, 1)[dataset]
    cells = torch.stack([dataset, key // data.shape[2], key % data.shape[2]], 1)
    return cells[~data.at(cells).isnan()]


def tails_are_heavy(residuals: Residuals) -> Tensor:
    """[D]: whether far more residuals are large than in the replicas."""
    seen, expected = (
        residuals.totals(x.abs() > _TAIL).mean(1)
        for x in (residuals.of_data, residuals.of_replicas)
    )
    return (seen > 1.5 * expected) & (2 * (seen.sqrt() - (expected + 0.25).sqrt()) > _TAIL_EXCESS)
