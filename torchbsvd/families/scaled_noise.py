"""Measurements whose precision is one for the whole matrix, times one for each row and column.

The factors of a side are Gamma(nu, rate nu). nu is one of `SHAPES`, all equally likely, so the
data say how much their rows differ. It is drawn anew for each update, and not kept.
"""

import torch
from torch import Tensor

from torchbsvd.families.likelihood import Cells, Given, Likelihood
from torchbsvd.numerics.random import Random

SHAPES = (2.0, 3.0, 4.5, 7.0, 10.0, 15.0, 25.0, 40.0, 70.0, 150.0, 500.0)


def _identity(eta: Tensor, first: Tensor, second: Tensor) -> Tensor:
    return eta


class ScaledNoise(Likelihood):
    """`parameters` begins with the log precision, and, if it varies, the logs of its factors.

    The precision is Gamma(df / 2, rate df variance / 2), in working units.
    """

    df = 2.0
    variance = 0.05
    mean_formula = staticmethod(_identity)

    @property
    def part_sizes(self) -> list[int]:
        """Of the precision, and of the factors of rows and of columns: one for each axis."""
        return [1, *self.setting.shape] if self.setting.varies else [1]

    def first_parameters(self) -> Tensor:
        return torch.zeros(sum(self.part_sizes), dtype=torch.float64, device="cpu")

    def log_parts(self, parameters: Tensor) -> list[Tensor]:
        return list(parameters[..., : sum(self.part_sizes)].split(self.part_sizes, -1))

    def at(self, parameters: Tensor, cells: Cells) -> Given:
        whole, *factors = map(Tensor.exp, self.log_parts(parameters))
        precision = whole[:, cells.dataset, 0]
        for of_side, nodes in zip(factors, (cells.row, cells.column), strict=False):
            precision = precision * of_side[:, cells.dataset, nodes]
        return (precision,)

    def by_row(self, parameters: Tensor) -> tuple[Tensor, Tensor] | None:
        if not self.setting.varies:
            return None
        rows = self.log_parts(parameters)[1]
        alike = parameters.clone()
        self.log_parts(alike)[1].zero_()
        return alike, rows.exp()

    def for_a_new_row(self, parameters: Tensor) -> Tensor:
        by_row = self.by_row(parameters)
        return parameters if by_row is None else by_row[0]

    def mean(self, eta: Tensor, given: Given) -> Tensor:
        return eta

    def rough(self, total: Tensor, size: Tensor) -> tuple[Tensor, Tensor]:
        return total / size.clamp(min=1), size

    def noise_sd(self, parameters: Tensor) -> Tensor:
        """That of a cell whose two scales are 1."""
        variances = [(-part).exp().mean(2) for part in self.log_parts(parameters)]
        return torch.stack(variances).prod(0).sqrt()

    def noise_scales(self, parameters: Tensor) -> tuple[Tensor, Tensor]:
        if not self.setting.varies:
            return super().noise_scales(parameters)
        rows, columns = ((-part).exp() for part in self.log_parts(parameters)[1:])
        return rows / rows.mean(2, keepdim=True), columns / columns.mean(2, keepdim=True)

    def trade(self, precision: Tensor, factors: Tensor, nu: Tensor, rng: Random) -> Tensor:
        """g [B, 1]: the factors times g, with the precision over g, leave every cell as it was."""
        g = rng.gamma(nu * factors.shape[1]) / (nu * factors.sum(1, keepdim=True))
        log_ratio = self.df / 2 * (self.variance * precision * (1 - 1 / g) - g.log())
        return torch.where(rng.accept(log_ratio), g, 1.0)


def shapes_like(tensor: Tensor) -> Tensor:
    """[shapes, 1, 1]."""
    return torch.stack([tensor.new_full((1, 1), nu) for nu in SHAPES])


def draw_shape(log_evidence: Tensor, count: int, rng: Random) -> Tensor:
    """nu [B, 1]. `log_evidence` [shapes, B] lacks the normaliser of each of so many factors."""
    nu = shapes_like(log_evidence)[:, 0]
    log_weights = log_evidence + count * (nu * nu.log() - nu.lgamma())
    return nu[:, 0][rng.choose(log_weights.T.softmax(1))]
