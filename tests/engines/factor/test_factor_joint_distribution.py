"""The factor engine's moves pass the joint-distribution test, and the test has power."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from factor_joint import EFFECT_DF, EFFECT_VARIANCE, Experiment, z_scores
from joint import failures

from torchbsvd.engines.factor.cpu import backend as compiled
from torchbsvd.engines.factor.model import features
from torchbsvd.engines.factor.model.target import Target
from torchbsvd.engines.factor.moves import hamiltonian, shear
from torchbsvd.engines.factor.rules import Source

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
MODELS = list(CASES)
CASES |= {
    f"{case}, {move} alone": (CASES[case][0], CASES[case][1] | {"moves": [move]})
    for case in ("reciprocity", "two-mode", "undirected", "features, reciprocity")
    for move in ("hamiltonian", "shear", "scales")
}
# These go as a matrix by default. Covariates of cells and trials by cell allow nothing else.
CASES |= {
    f"{case}, zeros": (data, options | {"covariates": None, "source": Source.ZEROS})
    for case, (data, options) in CASES.items()
    if case in MODELS and not np.ndim(options.get("trials"))
}
IN_TORCH = (
    "reciprocity",
    "two-mode",
    "features, undirected",
    "reciprocity, a hold-out pattern, zeros",
)
CASES |= {f"{x}, torch": (CASES[x][0], CASES[x][1] | {"backend": "torch"}) for x in IN_TORCH}


@pytest.mark.parametrize("case", CASES)
def test_the_moves_keep_the_joint_distribution(case):
    data, options = CASES[case]
    assert failures(z_scores(data, 1500, 8, **options)) == {}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_the_moves_keep_the_joint_distribution_at_length(case):
    data, options = CASES[case]
    assert failures(z_scores(data, 4000, 20, seed=1, repeats=3, **options)) == {}


def without_jacobian(original):
    def spoilt(self, *arguments):
        original(self, *arguments)
        self.log_jacobian = self.log_jacobian * 0

    return spoilt


def in_the_table(**changes):
    """Spoil what the compiled moves are told of the model."""

    def spoil(original):
        def spoilt(*arguments):
            table = original(*arguments)
            return table._replace(**{k: change(getattr(table, k)) for k, change in changes.items()})

        return spoilt

    return spoil


def with_independent_roles(original):
    return lambda prior, sides: original(prior._replace(across=0 * prior.across), sides)


def around_zero(_):
    return lambda self, nodes: nodes


def never_refusing(original):
    return lambda *given: (x := original(*given))._replace(uniform=0 * x.uniform + 1e-300)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "owner", "name", "spoil"),
    [
        ("two-mode, torch", hamiltonian.Trajectory, "__init__", without_jacobian),
        ("directed", compiled, "pack_model", in_the_table(log_floor=lambda x: 0.8 * x)),
        ("reciprocity, zeros", compiled, "pack_cells", in_the_table(listed_y=np.nan_to_num)),
        (
            "reciprocity, a hold-out pattern, zeros",
            compiled,
            "pack_cells",
            in_the_table(seen=lambda x: x | -1),
        ),
        ("features, reciprocity", features, "_independent", with_independent_roles),
        ("features, reciprocity, scales alone", Target, "residuals", around_zero),
        ("undirected, shear alone", shear, "draw_noise", never_refusing),
    ],
)
def test_a_dropped_term_is_caught(monkeypatch, case, owner, name, spoil):
    monkeypatch.setattr(owner, name, spoil(getattr(owner, name)))
    data, options = CASES[case]
    assert failures(z_scores(data, 3000, 12, **options))


@pytest.mark.parametrize("move", ["hamiltonian", "shear"])
def test_a_move_that_gives_nan_does_not_pass(monkeypatch, move):
    spoil = in_the_table(log_floor=lambda x: x * np.nan)
    monkeypatch.setattr(compiled, "pack_model", spoil(compiled.pack_model))
    with pytest.raises(FloatingPointError):
        z_scores(UNDIRECTED, 100, 2, moves=[move])


def drift_under_a_wide_stretch(batch, backend, **constants):
    """The z scores of the change in some statistics over eight trajectories from exact draws.

    A fault of the stretch pushes the scale of eta one way, a little in each scan. Comparing each
    chain with its own start shows that far sooner than fresh draws do, and so does a wide stretch.
    """
    experiment = Experiment(UNDIRECTED, batch, 0, backend=backend)
    experiment.constants = hamiltonian.Constants(stretch_sd=0.25, **constants)
    experiment.stretch_mass = 0 * experiment.stretch_mass
    before, target = experiment.prior_state()
    state = before
    for _ in range(8):
        state = experiment.hamiltonian(state, target, gradients=20)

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

    old, new = (statistics(experiment.point_of(x)) for x in (before, state))
    return {k: (new[k] - x).mean() / (new[k] - x).std() * batch**0.5 for k, x in old.items()}


@pytest.mark.slow
@pytest.mark.parametrize("constants", [{}, {"unstretched": -1.0, "fully_stretched": 0.0}], ids=str)
def test_a_wide_stretch_keeps_the_joint_distribution(constants):
    assert failures(drift_under_a_wide_stretch(40_000, "numba", **constants)) == {}


@pytest.mark.slow
def test_a_stretch_that_crosses_a_fold_is_caught(monkeypatch):
    never = lambda _, end: end.scales[:, 0].isnan()  # noqa: E731
    monkeypatch.setattr(hamiltonian.Trajectory, "has_crossed_a_fold", never)
    assert failures(drift_under_a_wide_stretch(40_000, "torch", unstretched=0.0))


def experiment_of(case, batch, **more):
    data, options = CASES[case]
    return Experiment(data, batch, 0, **options | more)


def test_a_stretched_variance_may_not_end_beyond_its_fold():
    experiment = experiment_of("undirected", 200)
    state, target = experiment.prior_state()
    noise = hamiltonian.draw_noise(state, experiment.engine.rng)
    trajectory = hamiltonian.Trajectory(state, target, experiment.tuning(target), noise)
    is_stretched = (trajectory.node_powers[:, 1:3, 0] > 0).any(1)
    assert 0.1 < is_stretched.double().mean() < 0.8
    assert not trajectory.has_crossed_a_fold(state).any()
    assert torch.equal(
        trajectory.has_crossed_a_fold(state._replace(scales=-state.scales)), is_stretched
    )


@pytest.mark.parametrize("case", ["reciprocity", "two-mode", "undirected"])
def test_each_move_changes_its_fields_in_a_sane_share_of_chains(case):
    experiment = experiment_of(case, 400, dtype=torch.float64)
    state, target = experiment.prior_state()
    before = experiment.point_of(state)
    fields = ["nodes", "beta", "log_effect_variance", "height"]
    fields += ["rho", "alignment"] if experiment.problem.reciprocity else []
    for move, names in ((experiment.hamiltonian, fields), (experiment.shear, fields[:2])):
        after = experiment.point_of(move(state, target))
        for name in names:
            moved = (getattr(after, name) - getattr(before, name)).flatten(1).abs().amax(1) > 1e-6
            assert 0.5 < moved.double().mean() < 0.995, name
    np.testing.assert_allclose(experiment.eta(after), experiment.eta(before), atol=1e-10)


@pytest.mark.parametrize("case", [x for x in CASES if "alone" not in x and "torch" not in x])
def test_the_forces_are_those_of_the_density_and_the_kernels_follow_them(case):
    experiment = experiment_of(case, 40, dtype=torch.float64)
    state, target = experiment.prior_state()
    experiment.assert_that_the_forces_are_those_of_the_density(state, target)
    experiment.assert_that_the_kernels_move_as_torch_does(state, target)


def test_so_it_is_for_a_row_that_is_fixed_on_one_side():
    """Such a row is a slope for each column, of a covariate that the rows hold."""
    experiment = experiment_of("two-mode", 40, dtype=torch.float64)
    rows = replace(experiment.model.rows)
    vars(rows)["free"] = free = experiment.model.rows.free.clone()
    free[:, 2, 0] = 0
    experiment.model = replace(experiment.model, rows=rows)
    state, target = experiment.prior_state()
    experiment.assert_that_the_forces_are_those_of_the_density(state, target)
    experiment.assert_that_the_kernels_move_as_torch_does(state, target)
    moved = experiment.shear(experiment.hamiltonian(state, target), target).nodes != state.nodes
    assert not moved[:, 2, :NODES].any() and moved[:, 2, NODES:].double().mean() > 0.5
