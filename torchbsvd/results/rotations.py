"""Rotations that make loadings [variables, rank] easy to read. Each gives the matrix to apply."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchbsvd.numerics.stiefel import identity
from torchbsvd.results.alignment import nearest_rotation

_MOST_STEPS = 1000
_SETTLED = 1e-8
_HALVINGS = 30


def unrotated(loadings: Tensor) -> Tensor:
    return identity(loadings.shape[1], loadings)


def varimax(loadings: Tensor) -> Tensor:
    """Kaiser's, without his normalisation: the squares in each column vary as much as they can."""
    rotation = unrotated(loadings)
    # The second part changes no fixed point, and keeps the steps from alternating.
    inertia = (loadings.T @ loadings**3).diagonal().mean() / 4
    for _ in range(_MOST_STEPS):
        turned = loadings @ rotation
        gradient = loadings.T @ (turned**3 - turned * turned.square().mean(0))
        rotation, before = nearest_rotation(gradient + inertia * rotation), rotation
        if (rotation - before).abs().max() < _SETTLED:
            break
    return rotation


def oblimin(loadings: Tensor) -> Tensor:
    """Direct quartimin, by Jennrich's gradient projection. The components may then correlate."""
    loadings = loadings / loadings.square().sum(1).mean().sqrt()

    def criterion(axes: Tensor) -> tuple[Tensor, Tensor]:
        """Its value, and its gradient among the axes of length 1."""
        inverse = axes.inverse()
        pattern = loadings @ inverse.T
        others = pattern.square().sum(1, keepdim=True) - pattern.square()
        gradient = -(pattern.T @ (pattern * others) @ inverse).T
        return (pattern.square() * others).sum() / 4, gradient - axes * (axes * gradient).sum(0)

    axes = varimax(loadings)
    value, gradient = criterion(axes)
    step = 1.0
    for _ in range(_MOST_STEPS):
        if gradient.square().sum() < _SETTLED * value:
            break
        step *= 2
        for _ in range(_HALVINGS):
            trial = torch.nn.functional.normalize(axes - step * gradient, dim=0)
            found = criterion(trial)
            if value - found[0] > step * gradient.square().sum() / 2:
                break
            step /= 2
        axes, (value, gradient) = trial, found
    return axes.inverse().T


ROTATIONS: dict[str | None, Callable[[Tensor], Tensor]] = {
    "varimax": varimax,
    "oblimin": oblimin,
    None: unrotated,
}
