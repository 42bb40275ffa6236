"""The factor engine's moves pass the joint-distribution test, and the test has power."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from factor_joint import EFFECT_DF, EFFECT_VARIANCE, Experiment, as_point, z_scores
from helpers import stream
from joint import failures

from torchbsvd.engines.factor.model.priors import features
from torchbsvd.engines.factor.model.target import Target
from torchbsvd.engines.factor.moves import metric, trajectory
from torchbsvd.engines.factor.moves.trajectory import Course
from torchbsvd.engines.factor.sums import all_cells
from torchbsvd.numerics.random import Random

pytestmark = pytest.mark.filterwarnings("ignore")
RNG = np.random.default_rng(0)
NODES = 10


def symmetric(matrix):
    return np.triu(matrix) + np.triu(matrix, 1).T


def with_gaps(m, n, share=0.25):
    return np.where(RNG.random((m, n)) < share, np.nan, np.tri(m, n))


NO_LOOPS = np.diag(np.full(NODES, np.nan))
DIRECTED = with_gaps(NODES, NODES) + NO_LOOPS
UNDIRECTED = symmetric(with_gaps(NODES, NODES) * 0 + np.eye(NODES, k=1)) + NO_LOOPS
NEAR, AGE = RNG.normal(size=(NODES, NODES)), RNG.normal(size=NODES)
COVARIATES = {"covariates": NEAR, "row_covariates": AGE, "column_covariates": NEAR[0]}
PATTERN = RNG.random((4, 4)) < 0.35
CASES = {
    "directed": (DIRECTED, COVARIATES | {"reciprocity": False}),
    "reciprocity": (DIRECTED, COVARIATES),
    "reciprocity, loops, column effects": (
        with_gaps(NODES, NODES),
        {"reciprocity": True, "effects": "columns"},
    ),
    "reciprocity, a hold-out pattern": (DIRECTED, {"pattern": PATTERN}),
    "two-mode": (
        with_gaps(NODES, 4),
        {"covariates": NEAR[:, :4], "row_covariates": AGE, "column_covariates": AGE[:4]},
    ),
    "two-mode, binomial, no effects": (
        with_gaps(4, NODES),
        {"trials": RNG.integers(1, 6, (4, NODES)), "effects": "none"},
    ),
    "undirected": (UNDIRECTED, {"covariates": symmetric(NEAR), "row_covariates": AGE}),
    "undirected, binomial, a hold-out pattern": (
        UNDIRECTED,
        {"trials": 3, "pattern": symmetric(PATTERN)},
    ),
}
FEATURES = np.where(np.arange(NODES)[:, None] == 3, np.nan, NEAR[:, :4] + NEAR[:, 4:5])
CASES |= {
    "features, reciprocity": (DIRECTED, COVARIATES | {"features": FEATURES}),
    "features, column effects": (DIRECTED, {"features": FEATURES, "effects": "columns"}),
    "features, undirected": (UNDIRECTED, {"features": FEATURES}),
    "features, two-mode": (
        CASES["two-mode"][0],
        {"row_features": FEATURES, "column_features": NEAR[:4, :2]},
    ),
}
CASES |= {
    f"{case}, {move} alone": (CASES[case][0], CASES[case][1] | {"moves": [move]})
    for case in ("reciprocity", "two-mode", "undirected", "features, reciprocity")
    for move in ("trajectory", "shear", "variances")
}


# Kernels take ties as a matrix, or as zeros and a list, unless the trials differ by cell.
ON_KERNELS = {
    f"{case}, numba, {'matrix' if dense else 'zeros'}": (
        data,
        options | {"backend": "numba", "dense": dense},
    )
    for case, (data, options) in CASES.items()
    for dense in (True, False)
    if ("alone" not in case or dense) and (dense or not np.ndim(options.get("trials")))
}
QUICK = CASES | {
    case: ON_KERNELS[case]
    for case in (
        "directed, numba, zeros",
        "reciprocity, numba, zeros",
        "reciprocity, loops, column effects, numba, matrix",
        "reciprocity, a hold-out pattern, numba, zeros",
        "two-mode, binomial, no effects, numba, matrix",
        "undirected, binomial, a hold-out pattern, numba, zeros",
        "reciprocity, variances alone, numba, matrix",
        "features, reciprocity, numba, zeros",
    )
}


@pytest.mark.parametrize("case", QUICK)
def test_the_moves_keep_the_joint_distribution(case):
    data, options = QUICK[case]
    assert failures(z_scores(data, 1500, 8, **options)) == {}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES | ON_KERNELS)
def test_the_moves_keep_the_joint_distribution_at_length(case):
    data, options = (CASES | ON_KERNELS)[case]
    assert failures(z_scores(data, 4000, 20, seed=1, repeats=3, **options)) == {}


def without_jacobian(original):
    def spoilt(self, *arguments):
        original(self, *arguments)
        self.log_jacobian = self.log_jacobian * 0

    return spoilt


def without_open_cells(original):
    return lambda tile, eta, given_mirror: original(tile._replace(open=()), eta, [])


def without_the_prior_of_rho(original):
    return lambda self, state, *rest: original(self, state.with_blocks(rho=0 * state["rho"]), *rest)


def with_independent_roles(original):
    return lambda prior, sides: original(prior._replace(across=None), sides)


def around_zero(_):
    return lambda self, nodes: nodes


def never_refusing(_):
    return lambda self, log_ratio: torch.ones_like(log_ratio, dtype=torch.bool)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "owner", "name", "spoil"),
    [
        ("directed", metric.Metric, "__init__", without_jacobian),
        ("two-mode", metric.Metric, "__init__", without_jacobian),
        ("reciprocity", all_cells, "_listed_terms", without_open_cells),
        ("reciprocity", Target, "log_prior", without_the_prior_of_rho),
        ("features, reciprocity", features, "_independent", with_independent_roles),
        ("features, reciprocity, shear alone", Target, "residuals", around_zero),
        ("features, reciprocity, variances alone", Target, "residuals", around_zero),
        ("undirected, shear alone", Random, "accept", never_refusing),
    ],
)
def test_a_dropped_term_is_caught(monkeypatch, case, owner, name, spoil):
    monkeypatch.setattr(owner, name, spoil(getattr(owner, name)))
    data, options = CASES[case]
    assert failures(z_scores(data, 3000, 12, **options))


def drift_under_a_wide_stretch(monkeypatch, batch):
    """The z scores of the change in some statistics over eight trajectories from exact draws.

    A fault of the stretch pushes the scale of eta one way, a little in each scan. Comparing each
    chain with its own start shows that far sooner than fresh draws do, and so does a wide stretch.
    """
    for module in (metric, trajectory):
        monkeypatch.setattr(module, "STRETCH_SD", 0.25)
    experiment = Experiment(UNDIRECTED, batch, 0)
    steps = replace(experiment.steps, stretch_information=0 * experiment.steps.stretch_information)
    before = experiment.draw_prior()
    target = experiment.target_of(experiment.draw_data(before))
    state = experiment.state_of(before)
    for _ in range(8):
        state = trajectory.trajectory(state, target, steps, 20, experiment.engine.rng).state

    def statistics(point):
        squares = point.nodes[:, :3].square().sum(2)
        # The conditional law of the effects' precision, at its draw.
        rate = (EFFECT_DF * EFFECT_VARIANCE + squares[:, 0]) / 2
        scaled = rate * (-point.log_effect_variance[:, 0]).exp()
        return {
            "effect variance": point.log_effect_variance[:, 0],
            "its quantile": torch.special.gammainc(0 * rate + (EFFECT_DF + NODES) / 2, scaled),
            "heights": point.height.abs()[:, :2].sum(1),
            "nodes": squares.log().sum(1),
        }

    old, new = statistics(before), statistics(as_point(state))
    return {k: (new[k] - x).mean() / (new[k] - x).std() * batch**0.5 for k, x in old.items()}


@pytest.mark.slow
def test_a_wide_stretch_keeps_the_joint_distribution(monkeypatch):
    assert failures(drift_under_a_wide_stretch(monkeypatch, 40_000)) == {}


@pytest.mark.slow
def test_the_stretch_of_release_0fa9527_is_caught(monkeypatch):
    """It moved variances at any distance from their folds, and let them cross."""
    monkeypatch.setattr(metric, "_UNSTRETCHED", 0.0)
    monkeypatch.setattr(Course, "has_crossed_a_fold", lambda _, end: end.values[:, 0].isnan())
    scores = drift_under_a_wide_stretch(monkeypatch, 40_000)
    assert failures(scores)


def test_a_stretched_variance_may_not_end_beyond_its_fold():
    experiment, point, target = prior_state("undirected", 200)
    course = Course(experiment.state_of(point), target, experiment.steps, stream())
    mirrored = course.start.with_blocks(height=-course.start["height"])
    is_stretched = (course.metric.shares[:, 1:3] > 0).any(1)
    assert (
        0.2 < is_stretched.double().mean() < 0.8
        and not course.has_crossed_a_fold(course.start).any()
    )
    assert torch.equal(course.has_crossed_a_fold(mirrored), is_stretched)


def prior_state(case, batch):
    data, options = CASES[case]
    experiment = Experiment(data, batch, 0, **options)
    point = experiment.draw_prior()
    target = experiment.target_of(experiment.draw_data(point))
    return experiment, point, experiment.means(point, target)


@pytest.mark.parametrize("case", ["reciprocity", "two-mode", "undirected"])
def test_each_move_changes_its_fields_in_a_sane_share_of_chains(case):
    experiment, before, target = prior_state(case, 400)
    fields = ["nodes", "beta", "log_effect_variance", "height"]
    fields += ["rho", "alignment"] if experiment.problem.reciprocity else []
    for move, names in ((experiment.trajectory, fields), (experiment.shear, fields[:2])):
        after = move(before, target)
        for name in names:
            moved = (getattr(after, name) - getattr(before, name)).flatten(1).abs().amax(1) > 1e-6
            assert 0.5 < moved.double().mean() < 0.995, name
    np.testing.assert_allclose(experiment.eta(after), experiment.eta(before), atol=1e-10)


@pytest.mark.parametrize("case", [case for case in CASES if "alone" not in case])
def test_the_forces_are_those_of_the_density(case):
    """Wrong ones would cost acceptance only, and so pass every test of exactness."""
    experiment, point, target = prior_state(case, 20)

    def course():
        return Course(experiment.state_of(point), target, experiment.steps, stream())

    def log_density_after(drift):
        moving = course()
        moving.advance(0, drift, with_value=False)
        return moving.advance(0, 0, with_value=True).log_density

    # A kick adds the force to the momentum, which is the way in which a drift goes.
    before, after = course(), course()
    after.advance(1, 0, with_value=False)
    slope = (before.momentum * (after.momentum - before.momentum)).sum(1)
    slope += (before.flight.momentum * (after.flight.momentum - before.flight.momentum)).sum((1, 2))
    difference = (log_density_after(1e-5) - log_density_after(-1e-5)) / 2e-5
    torch.testing.assert_close(slope, difference, rtol=1e-5, atol=1e-5)
