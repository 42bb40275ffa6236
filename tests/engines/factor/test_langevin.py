"""The Langevin move, held against the exact one: its forces, its law and its thermostat."""

from dataclasses import replace
from unittest import mock

import pytest
import torch
from factor_joint import BETA_PRECISION, RHO_VARIANCE, Experiment, LangevinExperiment, z_scores
from helpers import node_kernels, stream
from joint import failures
from test_factor_joint_distribution import AGE, DIRECTED, NODES, UNDIRECTED, with_gaps

from torchbsvd.engines.factor.kernels.interface import Precision
from torchbsvd.engines.factor.moves import langevin

pytestmark = pytest.mark.filterwarnings("ignore")
BACKENDS = "torch", "numba"
CASES = {
    "reciprocity": (DIRECTED, {"row_covariates": AGE}),
    "directed": (DIRECTED, {"reciprocity": False, "column_covariates": AGE}),
    "undirected": (UNDIRECTED, {"row_covariates": AGE}),
    "two-mode, row effects": (with_gaps(NODES, 4), {"effects": "rows"}),
}


def gradient_by_autograd(experiment, point, target):
    """The prior is written out here. The likelihood's gradient is that of the exact move."""
    nodes, beta, rho = (x.clone().requires_grad_() for x in point[:3])
    sd = (experiment.log_variances(point) / 2).exp()
    white = [nodes[..., side] / sd[..., k, None] for k, side in enumerate(experiment.sides)]
    if experiment.two_roles:
        correlation = point.alignment.tanh()[..., None]
        white[1] = (white[1] - correlation * white[0]) / (1 - correlation**2).sqrt()
    squares = [*white, beta * BETA_PRECISION**0.5, rho / RHO_VARIANCE**0.5]
    (sum(x.square().sum() for x in squares) / -2).backward()
    in_nodes, linear, _ = target.likelihood_gradient(target.eta(experiment.state_of(point)), False)
    linear += torch.cat([beta.grad, rho.grad], 1)
    return point._replace(nodes=in_nodes + nodes.grad, beta=linear[:, :-1], rho=linear[:, -1:])


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("case", CASES)
def test_the_force_is_the_gradient_of_the_exact_move(monkeypatch, case, backend):
    """From rest, one step gives the velocity c force and the shift c velocity, whatever c is."""
    monkeypatch.setattr(langevin, "STEPS", 1)
    data, options = CASES[case]
    experiment = LangevinExperiment(data, 20, 0, backend=backend, **options)
    before = experiment.draw_prior()
    target = experiment.target_of(experiment.draw_data(before))
    nodes, linear = experiment.motions(before)
    nodes.velocity.zero_()
    linear.velocity.zero_()
    after = experiment.langevin(before, target, (nodes, linear))

    wanted = gradient_by_autograd(experiment, before, target)
    free = torch.zeros_like(before.nodes)
    for side, moves in zip(experiment.sides, target.nodes.free.split(1, 2), strict=True):
        free[..., side] = moves
    for name, velocity, moves in (
        ("nodes", nodes.velocity.mT, free),
        ("beta", linear.velocity[:, :-1, 0], 1),
        ("rho", linear.velocity[:, -1], experiment.problem.reciprocity),
    ):
        force = (velocity.square() / (getattr(after, name) - getattr(before, name))).nan_to_num()
        torch.testing.assert_close(force, getattr(wanted, name) * moves, rtol=1e-6, atol=1e-6)


def scores(case, backend="torch"):
    """A step or a friction that follows the chain biases it. Without them the move is BAOAB.

    Its velocity lies half a step behind, which a new one does not, so it gets time to forget that.
    """
    data, options = CASES[case]
    fixed = langevin.DYNAMICS._replace(forgetting=0, thermostat=0)
    options = options | {"backend": backend}
    with mock.patch.multiple(langevin, DYNAMICS=fixed, STEPS=32):
        return z_scores(data, 1500, 8, moves=["langevin"], kind=LangevinExperiment, **options)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("case", CASES)
def test_with_an_exact_gradient_and_no_adaptation_the_move_keeps_the_joint_distribution(
    case, backend
):
    assert failures(scores(case, backend)) == {}


@pytest.mark.slow
def test_a_dropped_prior_is_caught(monkeypatch):
    target_of = Experiment.target_of

    def without_the_prior_of_beta(self, y):
        target = target_of(self, y)
        covariates, reciprocity = target.terms
        terms = replace(covariates, precision=0 * covariates.precision), reciprocity
        return replace(target, terms=terms).with_slots(self.slots)

    monkeypatch.setattr(Experiment, "target_of", without_the_prior_of_beta)
    assert failures(scores("undirected"))


def variances_under_a_noisy_force(kernels, dynamics, told=True):
    """Of standard normals. The force on the first eight carries noise of sd 4, and on others 1."""
    rng = stream()
    x = kernels.arranged(rng.normal(1, 33, 50))
    motion = langevin.arranged(langevin.at_rest(1, 50, 33, rng), kernels)
    prior = Precision((50,), torch.ones(1, 33, 1).double(), None)
    noise = torch.where(torch.arange(33) < 8, 16.0, 1.0).double()[None]
    partners = noise if told else torch.ones_like(noise)
    variances = []
    for step in range(4000):
        force = kernels.arranged(noise[..., None].sqrt() * rng.normal(*x.shape))
        given = x, force, torch.ones_like(x), partners, prior, motion
        kernels.langevin_step(*given, dynamics, rng if step % 2 else None)
        variances.append([x[:, :8].square().mean(), x[:, 8:].square().mean()])
    return torch.tensor(variances[2000:]).mean(0).tolist()


@pytest.mark.parametrize("backend", BACKENDS)
def test_the_friction_takes_out_the_heat_where_the_noise_brings_it(backend):
    kernels, dynamics = node_kernels(backend), langevin.DYNAMICS
    assert variances_under_a_noisy_force(kernels, dynamics) == pytest.approx([1, 1], abs=0.06)
    assert variances_under_a_noisy_force(kernels, dynamics._replace(thermostat=0))[0] > 1.3
    hot, cold = variances_under_a_noisy_force(kernels, dynamics, told=False)
    assert hot > 1.3 and cold < 0.9
