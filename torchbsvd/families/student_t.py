"""Measurements with heavy tails, in which a few large errors do not pass for components."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchbsvd.families.family import Measurements
from torchbsvd.families.likelihood import Cells, Evidence, Formulas, Given, Likelihood, Setting
from torchbsvd.families.scaled_noise import ScaledNoise, draw_shape, shapes_like
from torchbsvd.numerics.elementwise import log1p
from torchbsvd.numerics.random import Random

# The scale and the tails depend on each other, so they take turns more than once.
_TURNS = 2


class StudentT(Measurements):
    name = "student_t"
    noise_name = "noise scale"

    def likelihood(self, setting: Setting) -> Likelihood:
        return StudentNoise(setting)


def student_score(eta: Tensor, y: Tensor, precision: Tensor, df: Tensor) -> Tensor:
    weighted = precision * (y - eta)
    return (df + 1) * weighted / (df + weighted * (y - eta))


def student_kernel(eta: Tensor, y: Tensor, precision: Tensor, df: Tensor) -> Tensor:
    error = y - eta
    return -0.5 * (df + 1) * log1p(precision * error * error / df)


class StudentNoise(ScaledNoise):
    """y = eta + t / sqrt(precision). `parameters` ends with log(df - 1), so that y has a mean."""

    formulas = Formulas(student_score, student_kernel)
    # That logarithm is normal, which puts df between 1.3 and 220 with probability 0.95.
    tail_mean = 2.0
    tail_sd = 1.7

    def first_parameters(self) -> Tensor:
        # From light tails, outliers would first be taken up by components.
        return torch.nn.functional.pad(super().first_parameters(), (0, 1), value=1.0)

    def at(self, parameters: Tensor, cells: Cells) -> Given:
        return *super().at(parameters, cells), _df(parameters)[:, cells.dataset]

    def log_constant(self, y: Tensor, given: Given) -> Tensor:
        return given[0].double().log() / 2 + _log_normaliser(given[1].double())

    def information(self, eta: Tensor, y: Tensor, given: Given) -> Tensor:
        precision, df = given
        return (precision * (df + 1) / (df + 3)).expand_as(eta)

    def sample(self, eta: Tensor, given: Given, rng: Random) -> Tensor:
        precision, df = given
        mixing = rng.gamma((df / 2).expand_as(eta).contiguous()) / (df / 2)
        return eta + rng.normal(*eta.shape).to(eta.dtype) * (precision * mixing).rsqrt()

    def traces(self, parameters: Tensor) -> dict[str, Tensor]:
        return super().traces(parameters) | {"degrees_of_freedom": _df(parameters)}

    def update(
        self, parameters: Tensor, evidence: Evidence, steps: Tensor, rng: Random
    ) -> tuple[Tensor, Tensor]:
        """Metropolis steps. The factors of a side are independent, and all step in one pass."""
        walk = _Walk(parameters, evidence, steps, rng)
        everything = evidence.counts(0)

        def of_precision(x: Tensor) -> Tensor:
            return (everything + self.df) * x / 2 - self.df * self.variance / 2 * x.exp()

        def of_tails(x: Tensor) -> Tensor:
            log_prior = ((x - self.tail_mean) / self.tail_sd).square() / -2
            return everything * _log_normaliser(1 + x.exp()) + log_prior

        kernels = None
        for _ in range(_TURNS):
            kernels = walk.step(slice(0, 1), 0, of_precision, kernels)
            kernels = walk.step(slice(-1, None), 0, of_tails, kernels)
        for axis in range(1, len(self.part_sizes)):
            self._step_factors(walk, axis)
        return walk.parameters, walk.acceptance

    def _step_factors(self, walk: "_Walk", axis: int) -> None:
        start = sum(self.part_sizes[:axis])
        place = slice(start, start + self.part_sizes[axis])
        logs = walk.parameters[:, place].double()
        log_evidence = shapes_like(logs)[:, 0] * (logs - logs.exp()).sum(1)
        nu = draw_shape(log_evidence, logs.shape[1], walk.rng)
        counts = walk.evidence.counts(axis)
        walk.step(place, axis, lambda x: counts * x / 2 + nu * (x - x.exp()))
        precision, factors = (walk.parameters[:, x].double().exp() for x in (slice(0, 1), place))
        log_gain = self.trade(precision, factors, nu, walk.rng).log()
        walk.parameters[:, :1] -= log_gain
        walk.parameters[:, place] += log_gain


class _Walk:
    def __init__(self, parameters: Tensor, evidence: Evidence, steps: Tensor, rng: Random) -> None:
        self.parameters = parameters.clone()
        self.acceptance = torch.zeros_like(parameters)
        self.evidence = evidence
        self.steps = steps
        self.rng = rng

    def step(
        self,
        place: slice,
        axis: int,
        rest: Callable[[Tensor], Tensor],
        kernels: Tensor | None = None,
    ) -> Tensor:
        """`rest` is the log density less the cells' `kernels`, whose new totals it returns."""
        kernels = self.evidence.log_kernels(self.parameters, axis) if kernels is None else kernels
        old = self.parameters[:, place]
        proposal = self.parameters.clone()
        new = proposal[:, place].addcmul_(self.steps[:, place], self.rng.normal(*old.shape))
        proposed = self.evidence.log_kernels(proposal, axis)
        log_ratio = proposed - kernels + rest(new.double()) - rest(old.double())
        log_ratio = log_ratio.nan_to_num(-math.inf, -math.inf)
        accepted = self.rng.accept(log_ratio)
        self.parameters[:, place] = torch.where(accepted, new, old)
        self.acceptance[:, place] = log_ratio.clamp(max=0).exp()
        return torch.where(accepted, proposed, kernels)


def _df(parameters: Tensor) -> Tensor:
    return 1 + parameters[..., -1].exp()


def _log_normaliser(df: Tensor) -> Tensor:
    return ((df + 1) / 2).lgamma() - (df / 2).lgamma() - (df * math.pi).log() / 2
