"""The residuals of some cells at a few posterior draws, and of data drawn from the same draws.

If the model holds, a draw is as good as the truth, so the two kinds of residual have one law.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbsvd.data.observations import Observations, cells_of, keys_of
from torchbsvd.engines.reading.signal import Signal
from torchbsvd.engines.reading.signal_draws import SignalDraws
from torchbsvd.numerics.ordered_sums import add_at
from torchbsvd.numerics.random import Random

_DRAWS = 8
_MOST_CELLS = 2**17  # over all data sets
_LEAST_CELLS = 2**12  # of each
_LARGEST = 64  # values that are looked at wherever they lie


class Residuals(NamedTuple):
    """A residual is the signed root of twice the log density that a value lacks at the mean.

    For normal noise that is the error in sds.
    """

    cells: Tensor  # [count, 3], in order
    y: Tensor  # [count]
    of_data: Tensor  # [count, draws]
    of_replicas: Tensor
    is_typical: Tensor  # [count]: False for a cell that was chosen for its size
    chance_of_zero: Tensor  # [count, draws], of counts
    draws: SignalDraws

    def totals(self, values: Tensor) -> Tensor:
        """From [count, ...] to [D, ...], over the typical cells."""
        zeros = values.new_zeros(self.draws.datasets, *values.shape[1:], dtype=torch.float64)
        typical = self.is_typical
        return add_at(zeros, 0, self.cells[typical, 0], values[typical].double())


def _leading_cells(data: Observations) -> Tensor:
    """The seen cells of a corner, so that neighbours and mirrors are among them."""
    datasets, m, n = data.shape
    most = max(_LEAST_CELLS, _MOST_CELLS // datasets)
    if data.absent == 0:
        width = min(n, max(int(most**0.5), most // m))
        return (~data.part(slice(most // width), slice(width)).isnan()).nonzero()
    cells = data.coordinates()[0]
    counts = cells[:, 0].bincount(minlength=datasets)
    place = torch.arange(len(cells), device=data.device) - (counts.cumsum(0) - counts)[cells[:, 0]]
    return cells[place < most]


def residuals_of(signal: Signal) -> Residuals:
    problem = signal.problem
    data = problem.data
    typical = keys_of(_leading_cells(data), data.shape)
    stored, values = data.coordinates()
    size = (values - values.nanmean()).abs().nan_to_num(-1.0)
    largest = size.topk(min(_LARGEST, int((size >= 0).sum()))).indices
    keys = torch.cat([typical, keys_of(stored[largest], data.shape)]).unique()
    cells = cells_of(keys, data.shape)
    if problem.undirected:
        cells = cells[cells[:, 1] < cells[:, 2]]
    draws, law = signal.few_draws(_DRAWS)
    rng = Random(0, data.device, torch.float64)

    def of_block(cells: Tensor, eta: Tensor, parameter: Tensor) -> Tensor:
        mean = law.mean(cells, eta, parameter).nan_to_num()
        # The density of a discrete law peaks at or just under its mean.
        centre = mean.floor() if problem.family.discrete else mean
        y = data.at(cells)[:, None].expand_as(mean)
        replicas = law.observe(rng, cells, eta, parameter)
        peak, *densities = (
            law.log_density(cells, x, eta, parameter) for x in (centre, y, replicas)
        )
        sizes = (2 * (peak - torch.stack(densities))).clamp(min=0).sqrt()
        signed = sizes * (torch.stack([y, replicas]) - mean).sign()
        of_zero = law.log_density(cells, 0 * y, eta, parameter).exp()
        return torch.stack([*signed, of_zero], 1)

    both = draws.at_cells(cells, of_block, False, lambda x: x).double().nan_to_num()
    is_typical = torch.isin(keys_of(cells, data.shape), typical)
    return Residuals(cells, data.at(cells), both[:, 0], both[:, 1], is_typical, both[:, 2], draws)
