"""Every family, under every exact sum, passes the joint-distribution test."""

import numpy as np
import pytest
import torch
from factor_joint import z_scores
from family_joint import FamilyExperiment
from joint import failures

from torchbsvd.families import normal, student_t
from torchbsvd.families.correlated_normal import CorrelatedNormal
from torchbsvd.families.negative_binomial import GammaPoisson
from torchbsvd.families.ordinal import CumulativeLogit

RNG = np.random.default_rng(0)
TABLE = np.where(RNG.random((8, 4)) < 0.25, np.nan, np.arange(32).reshape(8, 4) % 5)
LOOPS = np.diag(np.full(7, np.nan))
ONE_WAY = np.triu(np.where(RNG.random((7, 7)) < 0.25, np.nan, np.arange(49).reshape(7, 7) % 4), 1)
UNDIRECTED = ONE_WAY + ONE_WAY.T + LOOPS
TIES = np.where(RNG.random((7, 7)) < 0.3, np.nan, np.tri(7))
COUNTS = {"family": "negative_binomial", "offset": RNG.normal(0, 0.5, (8, 1))}
RATINGS = {"family": "gaussian", "effects": "both", "noise": "scaled"}
RATINGS |= {"covariates": RNG.normal(size=(8, 4))}
CASES = {
    "ratings, list": (TABLE, RATINGS | {"way": "list"}),
    "ratings, matrix": (TABLE, RATINGS | {"way": "matrix"}),
    "even noise, undirected": (
        UNDIRECTED,
        {"family": "gaussian", "effects": "both", "way": "list"},
    ),
    "heavy tails, list": (TABLE, RATINGS | {"family": "student_t", "way": "list"}),
    "heavy tails, even, matrix": (
        TABLE,
        {"family": "student_t", "effects": "both", "noise": "even", "way": "matrix"},
    ),
    "counts, list": (TABLE, COUNTS | {"way": "list"}),
    "counts, zeros": (TABLE, COUNTS | {"way": "zeros"}),
    "extra zeros, matrix": (TABLE, {"family": "zero_inflated", "way": "matrix"}),
    "one dispersion, undirected, zeros": (UNDIRECTED, {"family": "poisson", "way": "zeros"}),
    "survey, matrix": (TABLE, {"family": "ordinal", "way": "matrix"}),
    "survey, zeros": (TABLE, {"family": "ordinal", "way": "zeros"}),
    "shared cuts, list": (
        np.where(np.tri(4, 8, -1), np.nan, TABLE.T),
        {"family": "ordinal", "way": "list"},
    ),
    "reciprocity, loops, list": (TIES, {"reciprocity": True, "way": "list"}),
}
VALUED = {"family": "gaussian", "reciprocity": True, "covariates": RNG.normal(size=(7, 7))}
CASES |= {
    "correlated pairs, list": (TIES + LOOPS, VALUED | {"way": "list"}),
    "correlated pairs, loops, matrix": (TIES, VALUED | {"way": "matrix"}),
}
ON_BACKENDS = [(case, backend) for case in CASES for backend in ("torch", "numba")]


def scores(case, *arguments, **more):
    data, options = CASES[case]
    moves = ("hamiltonian", "shear", "family")[: 2 + ("family" in options)]
    return z_scores(data, *arguments, **{"moves": moves} | more, kind=FamilyExperiment, **options)


@pytest.mark.parametrize(("case", "backend"), ON_BACKENDS)
def test_the_moves_keep_the_joint_distribution(case, backend):
    assert failures(scores(case, 1500, 8, backend=backend)) == {}


@pytest.mark.slow
@pytest.mark.parametrize(("case", "backend"), ON_BACKENDS)
def test_the_moves_keep_the_joint_distribution_at_length(case, backend):
    assert failures(scores(case, 4000, 20, seed=1, repeats=3, backend=backend)) == {}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "owner", "name", "spoilt"),
    [
        ("counts, zeros", GammaPoisson, "log_constant", lambda _, y, given: 0 * given[0].double()),
        ("survey, matrix", CumulativeLogit, "log_constant", lambda _, y, given: 0 * given[0]),
        (
            "ratings, list",
            normal,
            "draw_shape",
            lambda x, *_: torch.full_like(x[0, :, None], 5.0),
        ),
        ("correlated pairs, list", CorrelatedNormal, "correlation_shape", 0.0),
        ("heavy tails, list", student_t, "_log_normaliser", lambda df: 0 * df),
    ],
)
def test_a_dropped_term_is_caught(monkeypatch, case, owner, name, spoilt):
    monkeypatch.setattr(owner, name, spoilt)
    assert failures(scores(case, 1500, 8, moves=["family"]))


@pytest.mark.parametrize("case", CASES)
def test_the_moves_move_by_the_forces_of_the_density(case):
    data, options = CASES[case]
    experiment = FamilyExperiment(data, 200, 0, dtype=torch.float64, **options)
    state, target = experiment.prior_state()
    experiment.assert_that_the_forces_are_those_of_the_density(state, target)
    experiment.assert_that_the_kernels_move_as_torch_does(state, target)
    if (before := experiment.parameters).numel():
        experiment.family(state, target)
        assert (experiment.parameters != before).double().mean() > 0.3


def test_the_cases_have_parameters_for_each_column_and_for_all():
    def varies(case):
        return FamilyExperiment(CASES[case][0], 1, 0, **CASES[case][1]).problem.parameters_vary

    assert all(
        map(varies, ["ratings, list", "heavy tails, list", "survey, matrix", "counts, list"])
    )
    assert not any(map(varies, ["heavy tails, even, matrix", "shared cuts, list"]))
