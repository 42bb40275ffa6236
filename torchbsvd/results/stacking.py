"""How to weigh two forecasts of one step, by their log score there (Yao and others, 2018)."""

import math

import torch
from torch import Tensor

from torchbsvd.data.observations import Observations, cells_of, keys_of
from torchbsvd.engines.reading.cell_law import CellLaw
from torchbsvd.engines.reading.signal import Signal
from torchbsvd.engines.reading.signal_draws import CellFunction
from torchbsvd.numerics.random import Random

_MOST_CELLS = 2**17  # of each kind
_SHARES = 21


def share_of_the_first(first: Signal, second: Signal, data: Observations, steps: int) -> float:
    """In the mixture of two forecasts of each layer's last step, of so many in the data.

    It is the posterior mean under a uniform prior, in twentieths.
    """
    cells, values, weights = _scored_cells(data, steps)
    densities = torch.stack([_log_density(x, cells, values) for x in (first, second)])
    is_scored = densities.isfinite().all(0)
    shares = torch.linspace(0, 1, _SHARES, dtype=torch.float64, device=data.device)
    log_shares = torch.stack([shares, 1 - shares], 1).log()[..., None]
    # An undirected pair stands in two cells.
    weights = weights[is_scored] / (1 + first.problem.undirected)
    scores = (log_shares + densities[:, is_scored]).logsumexp(1) @ weights
    return round(float(scores.softmax(0) @ shares) * (_SHARES - 1)) / (_SHARES - 1)


def _scored_cells(data: Observations, steps: int) -> tuple[Tensor, Tensor, Tensor]:
    """Cells [count, 3] by layer, their values in its last step, and how many each stands for.

    Those that either of the last two steps lists say most, so they are sampled apart.
    """
    rng = Random(0, data.device, torch.float64)
    shape = torch.Size((data.datasets // steps, *data.shape[1:]))
    cells = data.coordinates()[0]
    cells = cells[cells[:, 0] % steps >= steps - 2]
    cells[:, 0] //= steps
    listed = keys_of(cells, shape).unique()
    places, weight = _some_of(len(listed), rng)
    parts = [(listed[places], weight)]
    if data.absent == 0:
        keys, weight = _some_of(math.prod(shape), rng)
        parts.append((keys[~torch.isin(keys, listed)], weight))
    cells = cells_of(torch.cat([keys for keys, _ in parts]), shape)
    weights = torch.cat([torch.full_like(keys, x, dtype=torch.float64) for keys, x in parts])
    last = cells.clone()
    last[:, 0] = (cells[:, 0] + 1) * steps - 1
    values = data.at(last)
    seen = ~values.isnan()
    return cells[seen], values[seen], weights[seen]


def _some_of(count: int, rng: Random) -> tuple[Tensor, float]:
    """Numbers under `count`, and how many each stands for."""
    if count <= _MOST_CELLS:
        return torch.arange(count, device=rng.device), 1.0
    return (rng.uniform(_MOST_CELLS) * count).long(), count / _MOST_CELLS


def _log_density(signal: Signal, cells: Tensor, values: Tensor) -> Tensor:
    shape = signal.problem.data.shape
    keys, order = keys_of(cells, shape).sort()

    def function(law: CellLaw) -> CellFunction:
        def density(some: Tensor, eta: Tensor, parameter: Tensor, *mirror: Tensor) -> Tensor:
            y = values[order[torch.searchsorted(keys, keys_of(some, shape))]]
            eta = law.conditional(some, eta, parameter, *mirror)
            return law.log_density(some, y, eta, parameter)

        return density

    each = signal.draws_at(cells, function).double()
    return each.logsumexp(1) - math.log(each.shape[1])
