"""The Langevin move, held against the exact one: its forces, its law and its thermostat."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from factor_joint import BETA_PRECISION, RHO_VARIANCE, Experiment, z_scores
from helpers import stream
from joint import failures
from scipy import stats
from test_factor_joint_distribution import AGE, DIRECTED, FEATURES, NODES, UNDIRECTED, with_gaps

from torchbsvd.engines.factor.moves import langevin

BACKENDS = "torch", "numba"
CASES = {
    "reciprocity": (DIRECTED, {"row_covariates": AGE}),
    "directed": (DIRECTED, {"reciprocity": False, "column_covariates": AGE}),
    "undirected": (UNDIRECTED, {"row_covariates": AGE}),
    "two-mode, row effects": (with_gaps(NODES, 4), {"effects": "rows"}),
}


def gradient_by_autograd(experiment, state, target):
    """The prior is written out here. The likelihood's gradient is that of the exact move."""
    point = experiment.point_of(state)
    nodes, beta, rho = (x.clone().requires_grad_() for x in point[:3])
    sd = (experiment.log_variances(point) / 2).exp()
    white = [nodes[..., side] / sd[..., k, None] for k, side in enumerate(experiment.sides)]
    if experiment.two_roles:
        correlation = point.alignment.tanh()[..., None]
        white[1] = (white[1] - correlation * white[0]) / (1 - correlation**2).sqrt()
    squares = [*white, beta * BETA_PRECISION**0.5, rho / RHO_VARIANCE**0.5]
    (sum(x.square().sum() for x in squares) / -2).backward()
    in_nodes, linear, _ = target.likelihood_gradient(state, False)
    return in_nodes + nodes.grad, linear + torch.cat([beta.grad, rho.grad], 1)[:, : linear.shape[1]]


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("case", CASES)
def test_the_force_is_the_gradient_of_the_exact_move(case, backend):
    """From rest, one step gives the velocity c force and the shift c velocity, whatever c is."""
    data, options = CASES[case]
    experiment = Experiment(data, 20, 0, backend=backend, dtype=torch.float64, **options)
    before, target = experiment.prior_state()
    motions = tuple(x._replace(velocity=0 * x.velocity) for x in experiment.motions(before))
    after = experiment.langevin(before, target, motions, steps=1)
    rows = experiment.model.rows
    velocities = motions[0].velocity.mT, motions[1].velocity[..., 0]
    wanted = gradient_by_autograd(experiment, before, target)
    for k, moves in enumerate((rows.by_node(rows.free), 1)):
        force = (velocities[k].square() / (after[k] - before[k])).nan_to_num()
        torch.testing.assert_close(force, wanted[k] * moves, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("case", [*CASES, "features"])
def test_without_their_noise_the_compiled_steps_are_those_of_torch(case):
    """The least friction is 0, which leaves no noise. All else is at work."""
    data, options = CASES.get(case, (DIRECTED, {"features": FEATURES}))
    found = []
    for backend in BACKENDS:
        experiment = Experiment(data, 20, 0, backend=backend, dtype=torch.float64, **options)
        state, target = experiment.prior_state()
        motions = tuple(
            x._replace(squared_force=2 * x.squared_force) for x in experiment.motions(state)
        )
        dynamics = langevin.Dynamics(least_friction=0)._asdict()
        found.append((experiment.langevin(state, target, motions, **dynamics), motions))
    torch.testing.assert_close(*found)


def test_the_noise_of_the_compiled_steps_is_normal_and_independent():
    """A huge friction leaves standard normals as the velocities."""
    experiment = Experiment(np.tri(150, 70), 300, 0)
    state, target = experiment.prior_state()

    def velocities():
        motions = tuple(x._replace(friction=x.friction + 1e6) for x in experiment.motions(state))
        experiment.langevin(state, target, motions, steps=2, least_friction=1e6)
        return motions[0].velocity

    noise, later = velocities(), velocities()
    assert stats.kstest(noise.flatten(), "norm").pvalue > 1e-3
    beyond = int((noise.abs() > 3.5).sum())
    assert stats.binomtest(beyond, noise.numel(), 2 * stats.norm.sf(3.5)).pvalue > 1e-3
    for other in (
        later,
        noise.roll(1, 0),
        noise.roll(1, 2),
        *(noise.roll(k, 1) for k in (1, 16, 150)),
    ):
        for power in (1, 2):
            correlation = np.corrcoef(noise.flatten() ** power, other.flatten() ** power)[0, 1]
            assert abs(correlation) < 4.5 * (2 / noise.numel()) ** 0.5


def scores(case, backend="numba"):
    data, options = CASES[case]
    return z_scores(data, 1500, 8, moves=["langevin"], backend=backend, **options)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("case", CASES)
def test_with_an_exact_gradient_and_no_adaptation_the_move_keeps_the_joint_distribution(
    case, backend
):
    assert failures(scores(case, backend)) == {}


@pytest.mark.slow
def test_a_dropped_prior_is_caught(monkeypatch):
    target_of = Experiment.target_of

    def without_the_prior_of_beta(*given):
        target = target_of(*given)
        return replace(target, prior=target.prior._replace(precision=0 * target.prior.precision))

    monkeypatch.setattr(Experiment, "target_of", without_the_prior_of_beta)
    assert failures(scores("undirected"))


def variances_under_a_noisy_force(dynamics, told=True):
    """Of standard normals. The force on the first eight carries noise of sd 4, and on others 1."""
    rng = stream()
    x = rng.normal(1, 50, 33)
    motion = langevin.at_rest(1, 50, 33, rng)
    noise = torch.where(torch.arange(33) < 8, 16.0, 1.0).double()[None]
    partners = noise if told else torch.ones_like(noise)
    variances = []
    for step in range(4000):
        force = noise.sqrt() * rng.normal(*x.shape) - x
        langevin.step(
            x, force, torch.ones_like(x), partners, motion, dynamics, rng if step % 2 else None
        )
        variances.append([x[..., :8].square().mean(), x[..., 8:].square().mean()])
    return torch.tensor(variances[2000:]).mean(0).tolist()


def test_the_friction_takes_out_the_heat_where_the_noise_brings_it():
    dynamics = langevin.Dynamics()
    assert variances_under_a_noisy_force(dynamics) == pytest.approx([1, 1], abs=0.06)
    assert variances_under_a_noisy_force(dynamics._replace(thermostat=0))[0] > 1.3
    hot, cold = variances_under_a_noisy_force(dynamics, told=False)
    assert hot > 1.3 and cold < 0.9
