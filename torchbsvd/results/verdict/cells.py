"""The Monte Carlo error of predictions, from the kept draws at a sample of cells.

The draws are cut into the halves of at most four groups of chains. The variance between the means
of these batches gives the error. One cell would give it only roughly, but a hundred do so well.
"""

from typing import NamedTuple

import scipy
import torch
from torch import Tensor

from torchbsvd.data.observations import Observations
from torchbsvd.engines.reading.signal import Signal
from torchbsvd.numerics.random import Random
from torchbsvd.numerics.special import lower_median

MOST_ERROR = 0.2  # in posterior sds. It adds 4% to the variance of a prediction
MOST_DISAGREEMENT = 0.1  # the share of the variance that lies between batches, as at R-hat 1.05
# In sds of an observation. Chances of 1e-7 and of 1e-6 are the same prediction.
TOLERANCE = 0.02
LEAST_KEPT_DRAWS = 16
_CELLS_OF_A_KIND = 512
_LEAST_CELLS = 32
_MOST_GROUPS = 4


class CellErrors(NamedTuple):
    """[D, 2]: of the cells that hold a tie or a value, and of cells anywhere."""

    error: Tensor  # of the median cell, in posterior sds
    disagreement: Tensor  # of the median cell, beyond what independent draws would show
    absolute_error: Tensor  # the root mean square, in sds of an observation

    def lack_against_sd(self) -> Tensor:
        """By what factor the run seems too short. Up to 1 it is long enough."""
        of_error = (self.error / MOST_ERROR).square()
        return torch.maximum(of_error, self.disagreement / MOST_DISAGREEMENT).nan_to_num(0.0)

    def lack(self) -> Tensor:
        """The same by the kinder of the two standards."""
        return torch.fmin(self.lack_against_sd(), (self.absolute_error / TOLERANCE).square())


def sample_of_cells(data: Observations) -> Tensor:
    """[D, 2, count, 3]: cells that hold a tie or a value, and cells anywhere."""
    rng = Random(0, data.device, torch.float64)
    count = max(_LEAST_CELLS, _CELLS_OF_A_KIND // data.datasets)
    shape = torch.tensor(data.shape, device=data.device)
    anywhere = (rng.uniform(data.datasets, count, 3) * shape).long()
    anywhere[..., 0] = torch.arange(data.datasets, device=data.device)[:, None]
    cells, y = data.coordinates()
    cells = cells[y.abs() > 0]
    if not len(cells):
        return torch.stack([anywhere, anywhere], 1)
    counts = cells[:, 0].bincount(minlength=data.datasets)[:, None]
    places = counts.cumsum(0) - counts + (rng.uniform(data.datasets, count) * counts).long()
    likely = torch.where(counts[..., None] > 0, cells[places.clamp(max=len(cells) - 1)], anywhere)
    return torch.stack([likely, anywhere], 1)


def cell_errors(signal: Signal) -> CellErrors:
    cells = sample_of_cells(signal.of_cells.problem.data)
    # Layers and steps are judged together.
    cells = cells.unflatten(0, (len(signal.record.failed), -1)).transpose(1, 2).flatten(2, 3)
    draws = signal.of_cells.stabilised_at(cells.flatten(0, 2)).cpu().unflatten(0, cells.shape[:3])
    draws = draws - draws.mean(-1, keepdim=True)
    batches = _batches(signal, draws.shape[-1])
    sizes = batches.bincount()
    freedom = len(sizes) - 1
    means = draws.new_zeros(*draws.shape[:3], len(sizes)).index_add_(3, batches, draws) / sizes
    between = (means.square() * sizes).sum(-1) / freedom
    within = (draws - means[..., batches]).square().sum(-1) / (len(batches) - len(sizes))
    # The median of such ratios lies under what they estimate.
    usual = float(scipy.special.fdtri(freedom, len(batches) - len(sizes), 0.5))
    ratio = lower_median(between / within, 2) / usual
    excess = (ratio - 1) / sizes.double().mean()
    error = (ratio / len(batches) / (1 + excess)).sqrt()
    return CellErrors(error, excess / (1 + excess), (between.mean(2) / len(batches)).sqrt())


def _batches(signal: Signal, count: int) -> Tensor:
    """[count]: the batch of each draw, of so many that are spread evenly over those kept."""
    record = signal.record
    chains = record.failed.shape[1]
    each = record.snapshot_count // chains
    kept = torch.linspace(0, record.snapshot_count - 1, count, device="cpu").round().long()
    group = kept // each * min(chains, _MOST_GROUPS) // chains
    # One chain is cut into quarters, to give as many batches as two do.
    parts = 4 if chains == 1 else 2
    batches: Tensor = (group * parts + kept % each * parts // each).unique(return_inverse=True)[1]
    return batches
