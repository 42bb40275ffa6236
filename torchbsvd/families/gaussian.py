"""Measurements with normal noise."""

import math

import torch
from torch import Tensor

from torchbsvd.families.correlated_normal import CorrelatedNormal
from torchbsvd.families.family import Measurements
from torchbsvd.families.likelihood import Likelihood, Setting
from torchbsvd.families.normal import Normal
from torchbsvd.families.theta import ThetaFamily
from torchbsvd.numerics.random import Random


class Gaussian(Measurements, ThetaFamily):
    """y ~ N(theta, 1 / w). Given eta, y is a mean of w replicates: N(eta, 1 / (w phi))."""

    name, size_option, noise_name = "gaussian", "replicates", "noise sd"
    options = ("noise_scales", "u_prior", "v_prior")
    priors = ("empirical_bayes", "detectable", "by_rank", "diffuse", "cusp")
    conjugate = True
    normal_noise = True

    def likelihood(self, setting: Setting) -> Likelihood:
        return (CorrelatedNormal if setting.correlated_pairs else Normal)(setting)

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
