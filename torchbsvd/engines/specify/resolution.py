"""Whether float32 resolves the noise of some data."""

import torch

from torchbsvd.data.observations import EVERY, Observations
from torchbsvd.families.family import Family

_MOST_SIGNAL_TO_NOISE, _LARGEST_COUNT = 100, 1e4


def float32_suffices(data: Observations, family: Family, factor: bool) -> bool:
    if family.logistic:
        return True
    if factor or family.discrete:
        values = data.coordinates()[1].nan_to_num().double()
        most = _LARGEST_COUNT if family.discrete else _MOST_SIGNAL_TO_NOISE * values.std()
        return bool((values.abs() < most).all())
    if not data.complete:
        return False  # gaps would pass for noise
    # The least singular value of a tall part is about as low as the noise alone would make it.
    whole = data.part(EVERY, EVERY).double()
    whole = whole if whole.shape[1] >= whole.shape[2] else whole.mT
    rows = min(whole.shape[1], 512)
    part = whole[:, :: whole.shape[1] // rows][:, :rows, : max(1, rows // 2)]
    noise = torch.linalg.svdvals(part)[:, -1] / rows**0.5
    level = whole.square().mean((1, 2)).sqrt()
    return part.shape[2] > 2 and bool((level < _MOST_SIGNAL_TO_NOISE * noise).all())


def float32_drowns(data: Observations) -> bool:
    """Whether rounding comes within a hundredth of the spread of the values."""
    values = data.coordinates()[1].double()
    values = values[~values.isnan()]
    if data.absent == 0 and len(values) < data.seen_counts.sum():
        return False
    return bool(0 < values.std() < 100 * torch.finfo(torch.float32).eps * values.abs().max())
