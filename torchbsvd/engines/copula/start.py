"""Where the chains start: at the principal components of the data's normal scores."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbsvd.engines.copula.bounds import Bounds
from torchbsvd.engines.copula.gibbs import Columns, Mixture, Rows
from torchbsvd.numerics.eigen import eigh
from torchbsvd.numerics.random import Random
from torchbsvd.numerics.special import normal_cdf

_CLUSTERING_STEPS = 5


def typical_latent(bounds: Bounds) -> Tensor:
    """[D, 1, m, P]: values that the data allow."""
    middle = (normal_cdf(bounds.lower.double()) + normal_cdf(bounds.upper.double())) / 2
    z = torch.special.ndtri(middle.clamp(1e-9, 1 - 1e-9)).to(bounds.lower)
    return z.scatter_(-1, bounds.chosen, 1.5 * bounds.is_seen.to(z))


def starting_point(
    bounds: Bounds, has_noise: Tensor, chains: int, slots: int, groups: int, rng: Random
) -> tuple[Rows, Columns, Mixture]:
    z = typical_latent(bounds).repeat(1, chains, 1, 1)
    *batch, m, width = z.shape
    # Noise sets the chains apart, and gives every slot something to hold.
    noisy = z - z.mean(-2, keepdim=True) + 0.3 * rng.normal(*z.shape)
    variances, axes = eigh((noisy.mT @ noisy).double() / m)
    sds, axes = variances[..., None, -slots:].clamp(min=1e-3).sqrt(), axes[..., -slots:]
    scores = noisy @ axes.to(z)
    centres = scores.take_along_dim(
        (m * rng.uniform(*batch, groups, 1)).long().clamp(max=m - 1), -2
    )
    for _ in range(_CLUSTERING_STEPS):
        group = (2 * scores @ centres.mT - centres.square().sum(-1)[..., None, :]).argmax(-1)
        member = (group[..., None, :] == torch.arange(groups, device=z.device)[:, None]).to(z)
        centres = member @ scores / member.sum(-1, keepdim=True).clamp(min=1)

    def ones(*shape: int) -> Tensor:
        return axes.new_ones(*batch, *shape)

    noise = ones(width).masked_fill(has_noise, 0.3)
    columns = Columns(axes * sds, z.mean(-2).double(), noise, ones(width), ones(slots))
    weights = (member.sum(-1).double() + 1) / (m + groups)
    mixture = Mixture(weights, centres.double() / sds, ones(groups, slots), ones(slots))
    return Rows(z, scores / sds.to(z), group), columns, mixture


def with_covariates(
    rows: Rows, columns: Columns, mixture: Mixture, covariates: Tensor
) -> tuple[Rows, Columns, Mixture]:
    """As further factors, on which the columns have no slopes yet."""
    count = covariates.shape[1]
    factors = torch.cat([rows.factors, covariates.expand(*rows.group.shape, -1)], -1)
    wider = pad(columns.loadings, (0, count)), pad(columns.sizes, (0, count), value=0.1)
    return (
        rows._replace(factors=factors),
        columns._replace(loadings=wider[0], sizes=wider[1]),
        mixture,
    )
