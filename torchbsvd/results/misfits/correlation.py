"""Noise that goes with that of another cell, although the model takes them as independent."""

import torch
from torch import Tensor

from torchbsvd.data.observations import keys_of, look_up
from torchbsvd.engines.reading.signal_draws import SignalDraws
from torchbsvd.results.misfits.residuals import Residuals

_STANDARD_ERRORS = 3.5
_LEAST_CORRELATION = 0.08  # under which it hardly changes an answer


def correlation_with(
    residuals: Residuals, partners: Tensor, shape: torch.Size, lean: Tensor | float = 0.0
) -> Tensor:
    """[D]: of each cell's residual with that of its partner, or 0 if chance can explain it.

    `partners` [count, 3] may lie outside the matrix, where they count as not seen. Where the
    components `lean` the same way, they have taken most of it in, and half as much is enough.
    """
    keys = keys_of(residuals.cells, shape)
    inside = (partners < partners.new_tensor(shape)).all(1) & (partners != residuals.cells).any(1)
    wanted = keys_of(partners, shape).masked_fill(~inside, -1)
    place = look_up(wanted, keys, torch.arange(len(keys), device=keys.device), -1).long()
    paired = ((place >= 0) & residuals.is_typical[place])[:, None]
    count = residuals.totals(paired)

    def correlation(values: Tensor) -> Tensor:
        # Bounded, so that two outliers side by side do not decide it.
        own = values.clamp(-3, 3) * paired
        other = values[place].clamp(-3, 3) * paired
        mean, other_mean = (residuals.totals(x) / count for x in (own, other))
        covariance = residuals.totals(own * other) / count - mean * other_mean
        return (covariance / (residuals.totals(own.square()) / count - mean.square())).mean(1)

    # The residuals of counts lean the same way where their means are alike.
    excess = correlation(residuals.of_data) - correlation(residuals.of_replicas)
    # A pair of mirrors turns up twice.
    is_mutual = (place[place] == torch.arange(len(keys), device=keys.device))[:, None] & paired
    error = ((count + residuals.totals(is_mutual)).sqrt() / count)[:, 0]
    least = (_STANDARD_ERRORS * error).clamp(min=_LEAST_CORRELATION)
    least = torch.where(excess * lean > 0, least / 2, least)
    return torch.where(excess.abs() > least, excess.clamp(-1, 1), 0.0)


def lean_of_components(vectors: Tensor, draws: SignalDraws) -> Tensor:
    """[D]: 1 if neighbours in the unit vectors [D * draws, slots, nodes] are clearly alike, -1 if
    they are clearly opposed, and otherwise 0."""
    used = draws.d != 0
    products = ((vectors[..., 1:] * vectors[..., :-1]).sum(2) * used).sum(1)
    z = products * (vectors.shape[2] / used.sum(1).clamp(min=1)).sqrt()
    z = z.view(draws.shape).mean(1)
    return z.sign() * (z.abs() > _STANDARD_ERRORS)
