"""Every move, family and prior passes the joint-distribution test, and the test has power."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from joint import EXPLICIT, failures, z_scores

from torchbsvd.engines.components.moves import jump, series_step
from torchbsvd.engines.components.priors import Priors
from torchbsvd.engines.latent import reciprocity
from torchbsvd.engines.latent.moves import hamiltonian_target, reciprocal_pairs, theta
from torchbsvd.engines.latent.moves.hamiltonian import hamiltonian
from torchbsvd.engines.specify.options import Prior

RNG = np.random.default_rng(0)
LINK_SCALE = Prior(
    mu_mean=0.5,
    mu_variance=0.5,
    spread_df=20,
    spread_variance=2.0,
    effect_df=20,
    effect_variance=0.3,
    coefficient_variance=0.3,
)
OVERDISPERSED = replace(LINK_SCALE, noise_df=12, noise_variance=0.4)


def noise(m, n):
    return RNG.normal(size=(m, n))


def with_gaps(matrix):
    matrix = matrix.astype(float)
    matrix[0, 1] = matrix[2, 0] = matrix[3, 2] = np.nan
    return matrix


def regressors(m, n):
    return {
        "effects": "both",
        "covariates": RNG.normal(size=(m, n, 1)),
        "row_covariates": RNG.normal(size=m),
        "column_covariates": RNG.normal(size=n),
    }


BINARY = with_gaps(RNG.random((5, 4)) < 0.5)
GAUSSIAN_WITH_EFFECTS = replace(
    EXPLICIT, effect_df=8, effect_variance=0.5, coefficient_variance=1.0
)
CASES = {
    "fixed rank": (noise(5, 4), {"rank": 2, "prior": EXPLICIT}),
    "fixed rank 0": (noise(3, 2), {"rank": 0, "prior": EXPLICIT}),
    "full rank, square": (noise(3, 3), {"rank": 3, "prior": EXPLICIT}),
    "fixed rank, cusp": (noise(4, 3), {"rank": 2, "prior": "cusp"}),
    "fixed rank, vMF prior": (
        noise(4, 3),
        {"rank": 2, "prior": EXPLICIT, "u_prior": noise(4, 2) * 0.7, "v_prior": noise(3, 2) * 0.7},
    ),
    **{
        f"{move}, {prior}": (noise(4, 3) * 2, {"rank_move": move, "prior": prior})
        for move in ("jump", "series")
        for prior in ("empirical_bayes", "diffuse", "cusp")
    },
    "jump, square": (noise(3, 3), {"prior": EXPLICIT}),
    "series, square": (noise(3, 3), {"prior": EXPLICIT, "rank_move": "series"}),
    "jump, one column": (noise(4, 1), {"prior": EXPLICIT}),
    "jump, tall": (noise(30, 2), {"prior": replace(EXPLICIT, mu_mean=3.0)}),
    "series, tall": (noise(30, 2), {"prior": EXPLICIT, "rank_move": "series"}),
    "jump, partial sweeps": (noise(6, 5), {"prior": EXPLICIT, "plan": {"columns": 2}}),
    "jump, long bursts": (noise(6, 5), {"prior": EXPLICIT, "plan": {"rank_steps": 8}}),
    "jump, narrow prior": (
        noise(5, 4),
        {"prior": replace(EXPLICIT, mu_mean=4.0, mu_variance=0.01, spread_variance=0.01)},
    ),
    "jump, known noise, cut prior": (
        noise(6, 5),
        {"noise_variance": 0.3, "rank_prior": [0, 3, 2, 1]},
    ),
    "gaussian, gaps": (
        with_gaps(noise(5, 4)),
        {"prior": GAUSSIAN_WITH_EFFECTS, **regressors(5, 4)},
    ),
    "gaussian, replicates, known scales": (
        with_gaps(noise(4, 5)),
        {
            "prior": GAUSSIAN_WITH_EFFECTS,
            "replicates": RNG.integers(1, 4, (4, 5)),
            "noise_scales": (RNG.uniform(0.3, 3, 4), RNG.uniform(0.3, 3, 5)),
            **regressors(4, 5),
        },
    ),
    "gaussian, gaps, series": (with_gaps(noise(4, 3)), {"prior": EXPLICIT, "rank_move": "series"}),
    "bernoulli": (BINARY, {"family": "bernoulli", "prior": LINK_SCALE, **regressors(5, 4)}),
    "bernoulli, flat spectrum, row effects": (
        BINARY,
        {
            "family": "bernoulli",
            "prior": LINK_SCALE,
            "effects": "rows",
            "plan": {"eigenbasis": False},
        },
    ),
    "bernoulli, the paper's set-up": (BINARY, {"family": "bernoulli", "prior": "paper"}),
    "bernoulli, free noise": (BINARY, {"family": "bernoulli", "prior": OVERDISPERSED}),
    "binomial": (
        BINARY,
        {
            "family": "bernoulli",
            "prior": LINK_SCALE,
            "trials": RNG.integers(1, 30, (5, 4)),
            "effects": "columns",
        },
    ),
    "poisson": (
        BINARY,
        {"family": "poisson", "prior": OVERDISPERSED, "offset": noise(5, 4), **regressors(5, 4)},
    ),
    "poisson, fixed rank, no effects": (
        BINARY,
        {"family": "poisson", "prior": OVERDISPERSED, "rank": 2, "effects": "none"},
    ),
}
# Sparse, since the cells of a pair depend most on each other where ties are rare.
NETWORK = with_gaps(RNG.random((7, 7)) < 0.5) + np.diag(np.full(7, np.nan))
SPARSE = replace(LINK_SCALE, coefficient_variance=3.0)
RECIPROCAL = {"family": "bernoulli", "prior": SPARSE, "reciprocity": True}
CASES |= {
    "reciprocity": (NETWORK, RECIPROCAL | regressors(7, 7)),
    "reciprocity, loops, column effects, Laplace": (
        with_gaps(RNG.random((5, 5)) < 0.5),
        RECIPROCAL | {"effects": "columns", "theta_proposal": "laplace"},
    ),
}


def hamiltonian_alone(state, model, tuning, rng):
    return hamiltonian(state, model, tuning, 8, rng)[0]


CASES |= {
    f"{case}, hamiltonian alone": (CASES[case][0], CASES[case][1] | {"alone": hamiltonian_alone})
    for case in ("bernoulli", "binomial", "poisson")
}


# The default prior follows these data, which put much of it on either side of the noise edge.
SPIKED = np.diag([6.0, 3.0, 1.5]).repeat(2, 0)[:5] + noise(5, 3)
for prior in ("detectable", "by_rank"):
    CASES |= {
        f"jump, {prior}": (SPIKED, {"prior": prior}),
        f"series, {prior}": (SPIKED, {"prior": prior, "rank_move": "series"}),
        f"series, known noise, {prior}": (
            SPIKED,
            {"prior": prior, "rank_move": "series", "noise_variance": 3.0},
        ),
        f"fixed rank, {prior}": (SPIKED, {"prior": prior, "rank": 2}),
        f"known noise, {prior}": (SPIKED, {"prior": prior, "noise_variance": 1.5}),
        f"gaps, {prior}": (
            with_gaps(SPIKED),
            {"prior": prior, "replicates": RNG.integers(1, 3, (5, 3))},
        ),
    }


def paired_theta_alone(state, model, tuning, rng):
    return reciprocal_pairs.draw_paired_theta(state, model, False, rng)[0]


STRONGEST = {"family": "bernoulli", "rho": 0.9999, "covariates": RNG.normal(size=(9, 9, 1))}
STRONGEST["prior"] = replace(SPARSE, effect_variance=1.5, spread_variance=20.0)
# Under its prior the dependence is mostly weak, so these two moves also meet it at its strongest.
CASES |= {
    f"full reciprocity, {name} alone": (
        with_gaps(np.tri(9)) + np.diag([np.nan] * 9),
        STRONGEST | {"alone": f},
    )
    for name, f in (("hamiltonian", hamiltonian_alone), ("theta", paired_theta_alone))
}


# Its high ranks expect little noise, which makes the series long.
COSTLY = "series, by_rank"


@pytest.mark.parametrize("case", [x for x in CASES if x != COSTLY])
def test_scan_keeps_the_joint_distribution(case):
    data, options = CASES[case]
    batch, scans = (500, 4) if "series" in case else (1500, 8)
    assert failures(z_scores(data, batch, scans, **options)) == {}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_scan_keeps_the_joint_distribution_at_length(case):
    data, options = CASES[case]
    batch, scans, repeats = (1000, 8, 4) if "series" in case else (4000, 20, 3)
    assert failures(z_scores(data, batch, scans, seed=1, repeats=repeats, **options)) == {}


@pytest.mark.parametrize("case", ["bernoulli", "poisson"])
def test_the_trajectories_of_large_matrices_keep_the_joint_distribution(monkeypatch, case):
    """They have four stages a step, a lighter d, and anchors nearer to it."""
    monkeypatch.setattr("torchbsvd.engines.latent.rules.LARGE_SIDES", 1)
    monkeypatch.setattr("torchbsvd.engines.latent.moves.hamiltonian._WIDEST_ANCHOR", 0.5)
    data, options = CASES[f"{case}, hamiltonian alone"]
    assert failures(z_scores(data, 1500, 8, **options)) == {}


def as_if_independent(original):
    return lambda theta, signs, coupling: original(theta, signs, coupling * 0)


def without_proposal_density(original):
    return lambda *args: (lambda value, density: (value, density * 0))(*original(*args))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "owner", "name", "spoil"),
    [
        ("jump, square", jump, "log_chance_to_die", lambda _: lambda x, _: torch.zeros_like(x)),
        ("jump, square", jump, "propose_size", without_proposal_density),
        ("jump, long bursts", jump, "propose_right", without_proposal_density),
        ("jump, tall", jump, "propose_left", without_proposal_density),
        ("jump, by_rank", jump, "_log_hyperprior_ratio", lambda _: lambda rest, _: 0 * rest.phi),
        pytest.param(
            COSTLY,
            series_step,
            "_log_hyperprior_ratio",
            lambda _: lambda x, _: 0 * x.phi,
            marks=pytest.mark.slow,
        ),
        ("jump, detectable", Priors, "allows", lambda _: lambda _, d, __: d == d),
        ("reciprocity", reciprocal_pairs, "_log_prior", lambda _: torch.zeros_like),
        ("full reciprocity, theta alone", reciprocity, "log_likelihood", as_if_independent),
        ("full reciprocity, hamiltonian alone", reciprocity, "log_likelihood", as_if_independent),
        ("poisson", theta, "_laplace_proposal", without_proposal_density),
        (
            "bernoulli, hamiltonian alone",
            hamiltonian_target.Target,
            "_centred",
            lambda original: lambda *args: original(*args)._replace(d=args[1].d * 0),
        ),
    ],
)
def test_a_dropped_term_is_caught(monkeypatch, case, owner, name, spoil):
    monkeypatch.setattr(owner, name, spoil(getattr(owner, name)))
    data, options = CASES[case]
    assert failures(z_scores(data, *((1000, 8) if case == COSTLY else (3000, 12)), **options))
