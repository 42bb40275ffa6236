"""Where the latent engine's chains start."""

from dataclasses import replace

import torch
from torch import Tensor

from torchbsvd.engines.components.start import empty_state, near_singular_vectors
from torchbsvd.engines.components.working import Dense
from torchbsvd.engines.latent.model import LatentState, Model
from torchbsvd.engines.latent.penalised_fit import penalised_fit
from torchbsvd.engines.linear.regression import least_squares
from torchbsvd.numerics.random import Random


def starting_state(
    model: Model, filled: Tensor | None, ranks: tuple[Tensor, Tensor], rng: Random
) -> LatentState:
    """`filled` is the completed matrix of Gaussian data, and `ranks` a `rank_range`."""
    priors, design = model.priors, model.design
    batch, zeros = len(priors.mu_mean), priors.mu_mean.new_zeros
    state = LatentState(
        **empty_state(priors, model.shape).tensors(),
        coupling=zeros(batch),
        theta=zeros(batch, 0, 0),
        beta=zeros(design.prior_precision.shape),
        row_effects=zeros(batch, model.y.shape[1]),
        column_effects=zeros(batch, model.y.shape[2]),
        effect_precision=priors.effects.variance.reciprocal()[:, None].repeat(1, 2),
    )
    if filled is None:
        return penalised_fit(state, model, *ranks, rng)
    theta = filled.repeat_interleave(model.chains, 0)
    beta, a, b = least_squares(design, theta)
    z = design.interior(theta - design.predictor(beta, a, b).block().flatten(0, 1))
    parts = torch.linalg.svd(z[:: model.chains], full_matrices=False)
    left, values, right = (part.repeat_interleave(model.chains, 0) for part in parts)
    state = replace(state, theta=theta, beta=beta, row_effects=a, column_effects=b)
    return near_singular_vectors(state, Dense(z), priors, values, (left.mT, right), ranks, rng)
