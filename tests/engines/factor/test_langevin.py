"""The Langevin move, held against the exact one: its forces, its law and its thermostat."""

from dataclasses import replace
from unittest import mock

import pytest
import torch
from factor_joint import Experiment, z_scores
from helpers import stream
from joint import failures
from test_factor_joint_distribution import AGE, DIRECTED, NODES, UNDIRECTED, with_gaps

from torchbsvd.engines.factor.density import posterior_slopes
from torchbsvd.engines.factor.moves import langevin

pytestmark = pytest.mark.filterwarnings("ignore")
CASES = {
    "reciprocity": (DIRECTED, {"row_covariates": AGE}),
    "directed": (DIRECTED, {"reciprocity": False, "column_covariates": AGE}),
    "undirected": (UNDIRECTED, {"row_covariates": AGE}),
    "two-mode, row effects": (with_gaps(NODES, 4), {"effects": "rows"}),
}


class LangevinExperiment(Experiment):
    def motions(self, point):
        batch, terms, nodes = point.nodes.shape
        rng = self.engine.rng
        linear = point.beta.shape[1] + 1
        return langevin.at_rest(batch, nodes, terms, rng), langevin.at_rest(batch, linear, 1, rng)

    def langevin(self, point, model, motions=None):
        motions = motions or self.motions(point)
        return langevin.langevin(point, model, self.slots, self.steps, motions, self.engine.rng)[0]


@pytest.mark.parametrize("case", CASES)
def test_the_force_is_the_gradient_of_the_exact_move(monkeypatch, case):
    """From rest, one step gives the velocity c force and the shift c velocity, whatever c is."""
    monkeypatch.setattr(langevin, "STEPS", 1)
    data, options = CASES[case]
    experiment = LangevinExperiment(data, 20, 0, **options)
    before = experiment.draw_prior()
    model = experiment.model_of(experiment.draw_data(before))
    nodes, linear = experiment.motions(before)
    nodes.velocity.zero_()
    linear.velocity.zero_()
    after = experiment.langevin(before, model, (nodes, linear))

    of_likelihood = model.sums.gradient(model.terms(before, experiment.slots.sign))[0]
    wanted = posterior_slopes(before, of_likelihood, model, experiment.slots, False)[0]
    free = torch.zeros_like(before.nodes)
    for side, moves in zip(model.sides, model.free(experiment.slots), strict=True):
        free[..., side] = moves
    for name, velocity, moves in (
        ("nodes", nodes.velocity.mT, free),
        ("beta", linear.velocity[:, :-1, 0], 1),
        ("rho", linear.velocity[:, -1], model.reciprocity),
    ):
        force = (velocity.square() / (getattr(after, name) - getattr(before, name))).nan_to_num()
        torch.testing.assert_close(force, getattr(wanted, name) * moves, rtol=1e-6, atol=1e-6)


def scores(case):
    """A step or a friction that follows the chain biases it. Without them the move is BAOAB.

    Its velocity lies half a step behind, which a new one does not, so it gets time to forget that.
    """
    data, options = CASES[case]
    with mock.patch.multiple(langevin, _FORGETTING=0, _THERMOSTAT=0, STEPS=32):
        return z_scores(data, 1500, 8, moves=["langevin"], kind=LangevinExperiment, **options)


@pytest.mark.parametrize("case", CASES)
def test_with_an_exact_gradient_and_no_adaptation_the_move_keeps_the_joint_distribution(case):
    assert failures(scores(case)) == {}


def test_a_dropped_prior_is_caught(monkeypatch):
    model_of = Experiment.model_of

    def without_the_prior_of_beta(self, y):
        model = model_of(self, y)
        return replace(model, beta_precision=0 * model.beta_precision)

    monkeypatch.setattr(Experiment, "model_of", without_the_prior_of_beta)
    assert failures(scores("undirected"))


def variance_under_a_noisy_force():
    """Of a standard normal, whose force carries noise of sd 3."""
    rng = stream()
    x, motion = rng.normal(1, 50, 33), langevin.at_rest(1, 50, 33, rng)
    variances = []
    for step in range(4000):
        force = 3 * rng.normal(*x.shape) - x
        motion.advance(x, force, torch.ones_like(x), rng if step % 2 else None)
        variances.append(x.square().mean())
    return float(torch.stack(variances[2000:]).mean())


def test_the_friction_takes_out_the_heat_of_a_noisy_gradient(monkeypatch):
    assert variance_under_a_noisy_force() == pytest.approx(1, abs=0.06)
    monkeypatch.setattr(langevin, "_THERMOSTAT", 0)
    assert variance_under_a_noisy_force() > 1.3
