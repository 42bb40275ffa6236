"""The factor engine's law of a cell with normal noise."""

import math

import torch
from torch import Tensor

from torchbsvd.families.likelihood import Evidence, Formulas, Given
from torchbsvd.families.scaled_noise import ScaledNoise, draw_shape, shapes_like
from torchbsvd.numerics.random import Random


def normal_score(eta: Tensor, y: Tensor, precision: Tensor, _: Tensor) -> Tensor:
    return (y - eta) * precision


def normal_kernel(eta: Tensor, y: Tensor, precision: Tensor, _: Tensor) -> Tensor:
    error = y - eta
    return -0.5 * precision * error * error


class Normal(ScaledNoise):
    formulas = Formulas(normal_score, normal_kernel)

    def log_constant(self, y: Tensor, given: Given) -> Tensor:
        return (given[0].double() / (2 * math.pi)).log_().div_(2)

    def information(self, eta: Tensor, y: Tensor, given: Given) -> Tensor:
        return given[0].expand_as(eta)

    def sample(self, eta: Tensor, given: Given, rng: Random) -> Tensor:
        return eta + rng.normal(*eta.shape).to(eta.dtype) * given[0].rsqrt()

    def update(
        self, parameters: Tensor, evidence: Evidence, steps: Tensor, rng: Random
    ) -> tuple[Tensor, None]:
        """Gibbs steps. nu is drawn with the factors summed out."""
        parts = [part.double().exp() for part in self.log_parts(parameters)]

        def joined() -> Tensor:
            return torch.cat(parts, 1).log().to(parameters.dtype)

        def from_the_cells(axis: int) -> tuple[Tensor, Tensor]:
            """What they add to the shape and to the rate of one of the parts."""
            rate = -evidence.log_kernels(joined(), axis) / parts[axis]
            return evidence.counts(axis) / 2, rate

        shape, rate = from_the_cells(0)
        draws = rng.gamma((self.df / 2 + shape).expand_as(rate).contiguous())
        parts[0] = draws / (self.df * self.variance / 2 + rate)
        for axis in range(1, len(parts)):
            shape, rate = from_the_cells(axis)
            shapes = shapes_like(rate) + shape
            of_rates = (shapes_like(rate) + rate).log_().mul_(shapes).sum(2)
            nu = draw_shape(shapes.lgamma().sum(2) - of_rates, rate.shape[1], rng)
            factors = rng.gamma(nu + shape) / (nu + rate)
            gain = self.trade(parts[0], factors, nu, rng)
            parts[0] = parts[0] / gain
            parts[axis] = factors * gain
        return joined(), None
