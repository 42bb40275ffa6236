"""Measurements."""

import math

import torch
from torch import Tensor

from torchbsvd.families.family import Rule
from torchbsvd.families.likelihood import ByRow, Cells, Given, Likelihood, Setting
from torchbsvd.families.theta import ThetaFamily
from torchbsvd.numerics.random import Random


class Gaussian(ThetaFamily):
    """y ~ N(theta, 1 / w). Given eta, y is a mean of w replicates: N(eta, 1 / (w phi))."""

    name, size_option, noise_name = "gaussian", "replicates", "noise sd"
    options = ("noise_scales", "u_prior", "v_prior")
    priors = ("empirical_bayes", "detectable", "by_rank", "diffuse", "cusp")
    discrete, conjugate = False, True

    def rules(self, y: Tensor, w: Tensor | None) -> list[Rule]:
        return []

    def likelihood(self, setting: Setting) -> Likelihood:
        return Normal(setting)

    def log_kernel(self, theta: Tensor, y: Tensor, w: Tensor) -> Tensor:
        return -(w * (y - theta).square() + w.sign() * math.log(2 * math.pi)) / 2

    def log_constant(self, y: Tensor, w: Tensor) -> Tensor:
        return torch.xlogy(w > 0, w) / 2

    def score(self, theta: Tensor, y: Tensor, w: Tensor) -> Tensor:
        return w * (y - theta)

    def information(self, theta: Tensor, w: Tensor) -> Tensor:
        return w * torch.ones_like(theta)

    def link(self, y: Tensor, w: Tensor) -> Tensor:
        return y

    def sample(self, theta: Tensor, w: Tensor, rng: Random) -> Tensor:
        return theta + rng.normal(*theta.shape) * w.rsqrt()

    def rate(self, eta: Tensor, phi: Tensor) -> Tensor:
        return eta

    def mean(self, rate: Tensor, w: Tensor) -> Tensor:
        return rate

    def observe(self, eta: Tensor, phi: Tensor, w: Tensor, rng: Random) -> Tensor:
        return self.sample(eta, w * phi, rng)

    def log_marginal(self, eta: Tensor, phi: Tensor, y: Tensor, w: Tensor) -> Tensor:
        return self.log_kernel(eta, y, w * phi) + self.log_constant(y, w * phi)


def normal_kernel(eta: Tensor, y: Tensor, precision: Tensor, _: Tensor) -> tuple[Tensor, Tensor]:
    score = (y - eta) * precision
    return score, -0.5 * (y - eta) * score


def normal_mean(eta: Tensor, *_: Tensor) -> Tensor:
    return eta


class Normal(Likelihood):
    """`own` is the log precision, and, if it varies, the logs of its row and column factors."""

    kernel = staticmethod(normal_kernel)
    mean_kernel = staticmethod(normal_mean)

    def by_row(self, own: Tensor) -> ByRow | None:
        if not self.setting.varies:
            return None
        rows = slice(1, 1 + self.setting.shape[0])
        alike = own.clone()
        alike[..., rows] = 0
        return ByRow(alike, own[..., rows].exp(), own[..., rows].double() / 2)

    def first_own(self) -> Tensor:
        return torch.zeros(
            1 + self.setting.varies * sum(self.setting.shape), dtype=torch.float64, device="cpu"
        )

    def at(self, own: Tensor, cells: Cells) -> Given:
        parts, dataset = own.exp(), cells.dataset
        precision = parts[:, dataset, 0]
        if self.setting.varies:
            rows, columns = parts[..., 1:].split(list(self.setting.shape), 2)
            precision = precision * rows[:, dataset, cells.row] * columns[:, dataset, cells.column]
        return (precision,)

    def log_kernel(self, eta: Tensor, y: Tensor, given: Given) -> Tensor:
        return (y - eta).square_().mul_(given[0]).mul_(-0.5)

    def log_constant(self, y: Tensor, given: Given) -> Tensor:
        return (given[0].double() / (2 * math.pi)).log_().div_(2)

    def score(self, eta: Tensor, y: Tensor, given: Given) -> Tensor:
        return (y - eta).mul_(given[0])

    def information(self, eta: Tensor, y: Tensor, given: Given) -> Tensor:
        return given[0].expand_as(eta)

    def mean(self, eta: Tensor, given: Given) -> Tensor:
        return eta

    def sample(self, eta: Tensor, given: Given, rng: Random) -> Tensor:
        return eta + rng.normal(*eta.shape).to(eta.dtype) * given[0].rsqrt()

    def rough(self, total: Tensor, size: Tensor) -> tuple[Tensor, Tensor]:
        return total / size.clamp(min=1), size

    def for_a_new_row(self, own: Tensor) -> Tensor:
        own = own.clone()
        own[..., 1:2] = 0
        return own

    def noise_sd(self, own: Tensor) -> Tensor:
        """That of a cell whose two scales are 1."""
        if not self.setting.varies:
            return (-own[..., 0] / 2).exp()
        rows, columns = (-own[..., 1:]).exp().split(list(self.setting.shape), 2)
        return ((-own[..., 0]).exp() * rows.mean(2) * columns.mean(2)).sqrt()

    def noise_scales(self, own: Tensor) -> tuple[Tensor, Tensor]:
        if not self.setting.varies:
            return super().noise_scales(own)
        sides = (-own[..., 1:]).exp().split(list(self.setting.shape), 2)
        rows, columns = (x / x.mean(2, keepdim=True) for x in sides)
        return rows, columns
