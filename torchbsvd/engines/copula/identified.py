"""The rank and the loadings of a table, from the correlations of its latent values.

A spare slot can stand in for one column's noise, so the slots themselves are not identified. The
correlations are. Tensors are [D, draws, ...], in float64.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbsvd.engines.copula.bounds import Layout
from torchbsvd.engines.copula.margins import Margins
from torchbsvd.numerics.eigen import eigh, eigvalsh

_EM_STEPS = 20
_LEAST_UNIQUENESS = 0.005


class Counted(NamedTuple):
    rank: Tensor
    loadings: Tensor  # [..., P, the highest rank]: orthogonal, falling in size, and then zero
    log_gain: Tensor  # in the likelihood of a row, over independent columns


class Counting:
    def __init__(self, margins: Margins, layout: Layout, rows: int, ranks: Tensor | None) -> None:
        """`ranks` [D], if they are fixed."""
        self.ranks = ranks
        self.same = layout.same_variable
        one = torch.eye(len(self.same), dtype=torch.float64, device=self.same.device)
        rivals = self.same * (1 - one)
        shares = margins.top_share
        # Only the differences within a category count: each level stands against its rivals.
        weighted = rivals * shares[:, None]
        self.contrasts = (one - weighted / weighted.sum(2, keepdim=True).clamp(min=1e-9))[:, None]
        # The indicators of its levels correlate whatever the model, which is taken out.
        odds = (shares / (1 - shares).clamp(min=1e-9)).sqrt()
        values, axes = eigh(one - rivals * odds[:, None] * odds[..., None])
        whitening = (
            axes * values.clamp(min=0.2).rsqrt()[:, None] * (values > 0.2)[:, None]
        ) @ axes.mT
        self.blur = (whitening * margins.sharpness[:, None])[:, None]
        # A draw has the noise of a correlation twice: from the sample, and from the posterior.
        self.edge = (1 + (2 * (len(one) - len(layout.categories)) / rows) ** 0.5) ** 2
        self.one = one

    def standardised(self, loadings: Tensor, noise: Tensor, covariance: Tensor) -> Tensor:
        """The loadings of latent values of variance 1, on factors with this covariance."""
        return self.contrasts @ loadings / self.sds(loadings, noise, covariance)

    def sds(self, loadings: Tensor, noise: Tensor, covariance: Tensor) -> Tensor:
        """[..., P, 1]: of the latent values."""
        loadings = self.contrasts @ loadings
        common = ((loadings @ covariance) * loadings).sum(-1, keepdim=True)
        return (common + self.contrasts.square() @ noise[..., None]).sqrt()

    def __call__(self, loadings: Tensor, noise: Tensor, covariance: Tensor) -> Counted:
        root = torch.linalg.cholesky_ex(
            covariance + 1e-9 * self.one[: loadings.shape[-1], : loadings.shape[-1]]
        ).L
        common = (self.standardised(loadings, noise, covariance) @ root).nan_to_num(0, 0, 0)
        # Coarse columns and gaps say less, so their correlations are shrunk to the same noise.
        seen = self.blur @ common
        correlations = torch.where(self.same, self.one, seen @ seen.mT)
        # Each column is measured in the sd that the others leave unexplained (Harris 1962).
        scales = torch.linalg.inv_ex(correlations).inverse.diagonal(0, -2, -1)
        scales = scales.nan_to_num(1).abs().clamp(1, 1 / _LEAST_UNIQUENESS).sqrt()
        values = eigvalsh(correlations * scales[..., None] * scales[..., None, :])
        rank = (values > self.edge).sum(-1).clamp(max=common.shape[-1])
        if self.ranks is not None:
            rank = self.ranks.to(rank.device)[:, None].expand_as(rank).clone()
        log_gain = scales.log().sum(-1) - values.clamp(min=0.05).log().sum(-1) / 2
        return Counted(rank, _factor_analysis(common, scales, rank), log_gain)


def _factor_analysis(common: Tensor, scales: Tensor, rank: Tensor) -> Tensor:
    """The loadings of that rank which come nearest to the same correlations, by EM."""
    most = int(rank.max())
    weighted = common * scales[..., None]
    axes = eigh(weighted.mT @ weighted)[1].flip(-1)[..., :most]
    counts = torch.arange(most, device=rank.device) < rank[..., None, None]
    loadings = common @ axes * counts
    own = 1 - common.square().sum(-1, keepdim=True)
    uniqueness = 1 - loadings.square().sum(-1, keepdim=True)
    one = torch.eye(most, dtype=common.dtype, device=common.device)
    for _ in range(_EM_STEPS):
        weights = loadings / uniqueness.clamp(min=_LEAST_UNIQUENESS)
        left_over = torch.linalg.inv_ex(one + loadings.mT @ weights).inverse
        regression = weights @ left_over
        products = common @ (common.mT @ regression) + own * regression
        loadings = products @ torch.linalg.inv_ex(left_over + regression.mT @ products).inverse
        uniqueness = 1 - (loadings * products).sum(-1, keepdim=True)
    loadings = loadings / loadings.norm(dim=-1, keepdim=True).clamp(min=1)
    return loadings @ eigh(loadings.mT @ loadings)[1].flip(-1) * counts
