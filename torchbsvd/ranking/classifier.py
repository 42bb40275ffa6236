"""Small neural networks that tell ties from other pairs, and the blend of two scores."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, softplus

_NETWORKS = 4
_UNITS = 32
_STEPS = 400, 1200  # the fewest and the most. Between them, each example is seen about twice
_BATCH = 1024
_LEARNING_RATE = 0.01
_DECAY = 0.05
_PRIOR_PRECISION = 30.0  # of the blend's weights, around equal ones; a small graph says little
_MOST_BLEND_STEPS = 100


class Networks(NamedTuple):
    """Each has one layer of tanh units. Their log odds are averaged."""

    centre: Tensor  # [features]
    spread: Tensor
    inner: Tensor  # [networks, features, units]
    inner_bias: Tensor  # [networks, 1, units]
    outer: Tensor  # [networks, units, 1]
    outer_bias: Tensor  # [networks, 1, 1]

    def each(self, features: Tensor) -> Tensor:
        """[networks, pairs], from [pairs, features] or from a batch for each network."""
        hidden = ((features - self.centre) / self.spread @ self.inner + self.inner_bias).tanh()
        return (hidden @ self.outer + self.outer_bias)[..., 0]

    def log_odds(self, features: Tensor) -> Tensor:
        return self.each(features).mean(0)


def trained(features: Tensor, labels: Tensor, generator: torch.Generator) -> Networks:
    def random(rows: int, columns: int) -> Tensor:
        return features.new_empty(_NETWORKS, rows, columns).normal_(generator=generator)

    count = features.shape[1]
    weights = [random(count, _UNITS) / math.sqrt(count), 0 * random(1, _UNITS)]
    weights += [random(_UNITS, 1) / math.sqrt(_UNITS), 0 * random(1, 1)]
    networks = Networks(features.mean(0), features.std(0).clamp(min=1e-3), *weights)
    optimiser = torch.optim.AdamW(
        [x.requires_grad_() for x in weights], _LEARNING_RATE, weight_decay=_DECAY
    )
    steps = min(_STEPS[1], max(_STEPS[0], 2 * len(labels) // _BATCH))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    with torch.enable_grad():
        for _ in range(steps):
            rows = torch.randint(
                len(labels), (_NETWORKS, _BATCH), generator=generator, device="cpu"
            )
            optimiser.zero_grad()
            binary_cross_entropy_with_logits(networks.each(features[rows]), labels[rows]).backward()
            optimiser.step()
            schedule.step()
    return Networks(*(x.detach() for x in networks))


def blend_weights(scores: Tensor, labels: Tensor) -> Tensor:
    """Of a logistic regression on scores [pairs, count]: one for each, and the intercept.

    No score gets a negative weight, which could only be chance.
    """
    design = torch.nn.functional.pad(scores.double(), (0, 1), value=1)
    usual = torch.nn.functional.pad(design.new_full(scores.shape[1:], 1 / scores.shape[1]), (0, 1))
    precision = _PRIOR_PRECISION * (usual > 0) + 1e-3
    weights = usual.clone().requires_grad_()
    optimiser = torch.optim.LBFGS(
        [weights], max_iter=_MOST_BLEND_STEPS, line_search_fn="strong_wolfe"
    )

    def bounded() -> Tensor:
        return torch.where(usual > 0, weights.abs(), weights)

    def loss() -> Tensor:
        optimiser.zero_grad()
        log_odds = design @ bounded()
        total = (softplus(log_odds) - labels * log_odds).sum()
        total = total + (precision * (bounded() - usual).square()).sum() / 2
        total.backward()
        return total

    with torch.enable_grad():
        optimiser.step(loss)
    return bounded().detach()
