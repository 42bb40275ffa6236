"""What the joint-distribution test cannot see: the reach of proposals, and slots."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import engine_for, quick, stream
from scipy import stats

import torchbsvd
from torchbsvd.engines.components.sweep import change_rank
from torchbsvd.numerics.gamma import correlated_gamma


@pytest.mark.parametrize("shape", [0.6, 3.0, 5e6])
def test_a_correlated_gamma_step_keeps_its_law_and_reflects(shape):
    old = torch.from_numpy(np.random.default_rng(0).gamma(shape, size=20_000))
    new = correlated_gamma(old, torch.full_like(old, shape), torch.full_like(old, -0.9), stream())
    assert stats.kstest(new, stats.gamma(shape).cdf).pvalue > 1e-3
    assert stats.spearmanr(old, new).statistic < -0.3


@pytest.mark.parametrize("shape", [(40, 30), (300, 20)])
def test_adding_slots_as_births_need_them_changes_nothing(shape):
    engine = engine_for(torchbsvd.simulate(*shape, 1, strength=(0.5, 0.5), seed=0), chains=50)
    plan = replace(engine.plan(), rank_steps=5)
    tight = engine.state
    roomy = tight.with_slots(tight.slots + plan.rank_steps)
    grown, kept = (
        change_rank(state, engine.work, engine.priors, replace(plan, grow=grow), stream())[0]
        for state, grow in ((tight, True), (roomy, False))
    )
    assert grown.rank.max() > tight.slots + 1
    torch.testing.assert_close(grown.tensors(), kept.tensors())


@pytest.mark.parametrize("size", [10, 100, 600])
def test_jumps_are_accepted_at_every_size(size):
    posterior = quick(torchbsvd.simulate(size, size, 0, seed=0), chains=8, draws=40)
    # At rank 0 a death is impossible, which says nothing of the proposals.
    can_die = posterior.draws["rank"][:, :-1] > 0
    assert posterior.draws["rank_acceptance"][:, 1:][can_die].mean() > 0.3
