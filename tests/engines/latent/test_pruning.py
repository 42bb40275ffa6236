"""Warm-up thins out the components that the data cannot see, and nothing else."""

from dataclasses import replace

import torch
from helpers import engine_for, of_family

from torchbsvd.engines.latent.moves.theta import draw_theta
from torchbsvd.engines.latent.pruning import prune

SIZES = torch.tensor([900.0, 0.01, 0.05, 0.02, 0.04, 0.03], dtype=torch.float64)


def pruned(spread, rank_prior):
    engine = engine_for(of_family("bernoulli"), family="bernoulli", method="latent", rank=6)
    state, summary = draw_theta(engine.state, engine.model, False, engine.rng)
    state = replace(state, d=SIZES.expand(4, -1), psi=torch.full_like(state.psi, spread**-2))
    return prune(state, engine.model, summary, torch.tensor(rank_prior), engine.rng)


def test_a_wide_prior_leaves_no_unseen_component():
    assert (pruned(1e6, [1.0] * 7).d == SIZES * (SIZES > 1)).all()


def test_the_rank_prior_is_obeyed_and_the_largest_stay():
    assert (pruned(1e6, [0.0] * 3 + [1.0] * 4).d == SIZES * (SIZES > 0.035)).all()


def test_a_narrow_prior_keeps_some():
    assert pruned(0.1, [1.0] * 7).rank.double().mean() > 2
