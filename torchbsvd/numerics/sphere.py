"""Von Mises-Fisher draws with a fixed number of tries, so that no loop waits for data."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchbsvd.numerics.random import Random

TRIES = 4


class CosineTries(NamedTuple):
    """The random part of Wood's sampler, which does not depend on the concentration."""

    half_dof: Tensor  # [..., 1]: (dimension - 1) / 2
    beta: Tensor  # [..., TRIES]
    rest: Tensor  # 1 - beta
    threshold: Tensor

    def at(self, index: int) -> "CosineTries":
        return CosineTries(*(part[index] for part in self))


def cosine_tries(dimension: Tensor, rng: Random) -> CosineTries:
    """Prepare tries for unit spheres in R^dimension, one set for each entry of `dimension`."""
    half_dof = (dimension[..., None] - 1) / 2
    dof = (half_dof + half_dof).clamp(min=1)
    uniform = rng.uniform(3, *dimension.shape, TRIES)
    log_radial, log_test = uniform[:2].log().unbind(0)
    # Ulrich's symmetric beta draw, which is several times cheaper than two gamma draws.
    radius = (log_radial / ((dof - 1) / 2)).expm1().neg().sqrt()
    centred = radius * (uniform[2] * math.pi).cos()
    beta, rest, threshold = (1 + centred) / 2, (1 - centred) / 2, log_test / dof - 1
    return CosineTries(half_dof, beta, rest, threshold)


def draw_versine(kappa: Tensor, tries: CosineTries, signs: bool = True) -> tuple[Tensor, Tensor]:
    """Draw 1 - cos(angle to the mean) under vMF(kappa); also say whether a try was accepted.

    `kappa` and both results are [..., 1]. The chance of failure depends on kappa alone, so a
    caller that keeps its old value on failure stays exact. `signs=False` promises that no
    dimension is 1, where the sphere is two points.
    """
    b = tries.half_dof / (kappa + torch.hypot(kappa, tries.half_dof))
    scaled = b * tries.beta
    denominator = tries.rest + scaled
    # Wood's test reduces to log y + 1 - y >= log(uniform) / (dimension - 1).
    y = (b + 1) / (denominator + denominator)
    accepted, first = (y.log() - y >= tries.threshold).max(-1, keepdim=True)
    half = (scaled / denominator).gather(-1, first)
    if signs:
        two_points = tries.half_dof == 0
        flipped = tries.threshold[..., :1] + 1 < torch.nn.functional.logsigmoid(-2 * kappa)
        half = torch.where(two_points, flipped.to(half.dtype), half)
        accepted = accepted | two_points
    return half + half, accepted


def project_off(x: Tensor, frame: Tensor) -> Tensor:
    """Remove from the rows of x [B, r, p] their parts along the rows of frame [B, k, p]."""
    return torch.baddbmm(x, torch.bmm(x, frame.mT), frame, alpha=-1)


def length(x: Tensor) -> Tensor:
    """Norms over the last axis, kept above zero so that they can divide."""
    return torch.linalg.vector_norm(x, dim=-1, keepdim=True).clamp(min=1e-30)


def tilt(mean: Tensor, noise: Tensor, versine: Tensor, frame: Tensor) -> tuple[Tensor, Tensor]:
    """The unit vector at a given versine from unit `mean`, turned towards `noise`.

    All are [B, 1, p], and `mean` and `noise` are orthogonal to `frame`. The flag is false
    where rounding left no direction.
    """
    tangent = project_off(noise, mean)
    cosine = 1 - versine
    sine = torch.addcmul(versine, versine, cosine).sqrt()
    # Projecting once more keeps rounding from building up over a run.
    draw = project_off(torch.addcmul(cosine * mean, sine / length(tangent), tangent), frame)
    size = length(draw)
    return draw / size, size > 1e-2
