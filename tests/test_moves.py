"""What the joint-distribution test cannot see: gradients, the reach of proposals, and slots."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import clear, of_family, quick
from scipy import stats

import torchbsvd
from torchbsvd.moves.hamiltonian_target import Point, Target
from torchbsvd.moves.shuffle import shuffle
from torchbsvd.numerics.gamma import correlated_gamma
from torchbsvd.numerics.random import Random
from torchbsvd.sampling.scan import _change_rank


def stream(seed=0):
    return Random(seed, torch.device("cpu"), torch.float64)


def chains_of(data, **options):
    return torchbsvd.Sampler(data, seed=0, **options)._run.chains


@pytest.mark.parametrize(
    "options",
    [{"family": "bernoulli"}, {"family": "bernoulli", "trials": 9}, {"family": "poisson"}],
)
def test_the_hamiltonian_gradient_is_that_of_its_density(options):
    """A wrong gradient would cost acceptance only, and so pass every test of exactness."""
    chains = chains_of(of_family(options["family"]), chains=2, covariates=clear(16, 12), **options)
    rng = stream()
    target = Target(shuffle(chains.state, rng), chains.model, rng)
    point = target.start._replace(log_stretch=target.start.log_stretch + 0.3 * target.moves_phi)
    gradient = target.gradient(point)
    for name in Point._fields[: None if target.moves_phi else -1]:
        part = getattr(point, name)
        step = 1e-6 * rng.normal(*part.shape) * (part != 0)
        up, down = (target.log_density(point._replace(**{name: part + x})) for x in (step, -step))
        predicted = (getattr(gradient, name) * step).flatten(1).sum(1)
        torch.testing.assert_close((up - down) / 2, predicted, rtol=1e-4, atol=1e-11)


@pytest.mark.parametrize("shape", [0.6, 3.0, 5e6])
def test_a_correlated_gamma_step_keeps_its_law_and_reflects(shape):
    old = torch.from_numpy(np.random.default_rng(0).gamma(shape, size=20_000))
    new = correlated_gamma(old, torch.full_like(old, shape), torch.full_like(old, -0.9), stream())
    assert stats.kstest(new, stats.gamma(shape).cdf).pvalue > 1e-3
    assert stats.spearmanr(old, new).statistic < -0.3


@pytest.mark.parametrize("shape", [(40, 30), (300, 20)])
def test_adding_slots_as_births_need_them_changes_nothing(shape):
    chains = chains_of(torchbsvd.simulate(*shape, 1, strength=(0.5, 0.5), seed=0), chains=50)
    plan, _ = chains.prepare()
    tight, model = chains.state, chains.model
    roomy = tight.with_slots(tight.slots + plan.rank_steps)
    grown, kept = (
        _change_rank(state, model.diagonal, model.priors, replace(plan, grow=grow), stream())[0]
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
