"""The dependence between a tie and its reverse. Its moves are in test_joint_distribution."""

import itertools
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import (
    assert_every_result_is_finite,
    assert_identical,
    directed,
    of_family,
    problem_of,
    quick,
)
from joint import draw_network

import torchbsvd
from torchbsvd.engines.latent import reciprocity
from torchbsvd.engines.latent.moves.hamiltonian_target import Point, Target
from torchbsvd.engines.latent.pair_tiles import make_tiles

pytestmark = pytest.mark.filterwarnings("ignore:the matrix is symmetric")
COUPLINGS = [-4.0, 0.0, 0.7, 12.0]

latent = partial(quick, method="latent")


def chances_of_outcomes(theta, mirror_theta, coupling):
    """By the two signs, from the textbook formula."""
    p, q = theta.sigmoid(), mirror_theta.sigmoid()
    both = p * q / (1 - np.tanh(coupling) * (1 - p) * (1 - q))
    known = {(1, 1): both, (1, -1): p - both, (-1, 1): q - both, (-1, -1): 1 - p - q + both}
    return known | {(1, 0): p, (-1, 0): 1 - p, (0, 1): q, (0, -1): 1 - q, (0, 0): p * 0 + 1}


@pytest.mark.parametrize("coupling", COUPLINGS)
@pytest.mark.parametrize(("dtype", "error"), [(torch.float64, 1e-7), (torch.float32, 1e-4)])
def test_the_likelihood_of_a_pair(coupling, dtype, error):
    rng = np.random.default_rng(0)
    theta = torch.from_numpy(rng.uniform(-14, 3, (2, 500)))
    for signs, chance in chances_of_outcomes(*theta, coupling).items():
        found = reciprocity.log_likelihood(
            theta.to(dtype),
            torch.tensor(signs, dtype=dtype)[:, None].expand(2, 500),
            torch.tensor(coupling, dtype=dtype),
        )
        assert (found - chance.log()).abs().max() < error


@pytest.mark.parametrize("coupling", COUPLINGS)
def test_the_gradient_is_that_of_the_density(monkeypatch, coupling):
    rng = np.random.default_rng(0)
    monkeypatch.setattr("torchbsvd.engines.sampling.budgets.block_rows", lambda *_: 5)
    options = {"rank": 2, "holdout": 0.2, "covariates": rng.normal(size=(12, 12, 2)), "chains": 2}
    engine = torchbsvd.Sampler(
        directed(), family="bernoulli", method="latent", seed=0, **options
    )._run.engine
    engine.state.coupling.fill_(coupling)
    engine.state.d.fill_(3.0)
    target = Target(engine.state, engine.model, engine.rng)
    direction = [engine.rng.normal(*part.shape) for part in target.start]
    direction[-1].zero_()
    ahead, behind = (
        target.log_density(
            Point(*(x + h * v for x, v in zip(target.start, direction, strict=True)))
        )
        for h in (1e-6, -1e-6)
    )
    parts = zip(target.gradient(target.start), direction, strict=True)
    slope = sum((g * v).flatten(1).sum(1) for g, v in parts)
    torch.testing.assert_close(slope, (ahead - behind) / 2e-6, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("step", [1, 3, 7, 64])
def test_tiles_hold_each_cell_once(step):
    rng = np.random.default_rng(0)
    w = torch.from_numpy(rng.random((2, 7, 7)) < 0.8).double()
    y = w * torch.from_numpy(rng.random((2, 7, 7)) < 0.4)
    tiles, rebuilt = make_tiles(y, w, step), torch.full((2, 1, 7, 7), torch.nan).double()
    for tile in tiles:
        tile.write(rebuilt, *tile.signs(torch.float64))
    assert torch.equal(rebuilt[:, 0], 2 * y - w)
    assert sum(half.abs().sum() for tile in tiles for half in tile.packed) == w.sum()


@pytest.mark.parametrize(("coupling", "mirror"), list(itertools.product(COUPLINGS, (0, 1))))
def test_the_chance_of_a_tie_given_its_mirror(coupling, mirror):
    eta = torch.tensor([[-8.0, -3.0, 0.0, 2.0], [-7.0, 1.0, -4.0, 2.0]]).double()
    nodes = torch.linspace(-8, 8, 201).double()
    weights = (-nodes.square() / 2).softmax(0)
    outcomes = chances_of_outcomes(
        eta[0, :, None, None] + nodes[:, None], eta[1, :, None, None] + nodes, coupling
    )
    tie, none = (outcomes[sign, 2 * mirror - 1] @ weights @ weights for sign in (1, -1))
    scalars = (torch.tensor([float(x)]).double() for x in (mirror, 1, coupling))
    found = reciprocity.mean_given_mirror(*eta, *scalars)
    torch.testing.assert_close(found, tie / (tie + none), rtol=1e-3, atol=0)


@pytest.mark.parametrize("coupling", COUPLINGS)
def test_new_networks_follow_the_law(coupling):
    rng = np.random.default_rng(0)
    theta = torch.tensor([[0.0, -1.0], [-2.0, 0.0]]).double()
    uniform = torch.from_numpy(rng.random((100_000, 2, 2)))
    ties = reciprocity.draw_ties(
        theta.sigmoid().expand_as(uniform), torch.tensor(coupling), uniform
    )
    chances = chances_of_outcomes(theta[0, 1], theta[1, 0], coupling)
    for a, b in itertools.product((0, 1), repeat=2):
        share = ((ties[:, 0, 1] == a) & (ties[:, 1, 0] == b)).double().mean()
        assert abs(share - chances[2 * a - 1, 2 * b - 1]) < 0.007


@pytest.mark.parametrize(
    ("data", "options", "expected"),
    [
        (directed(), {}, True),
        (np.stack([directed(), directed(seed=1)]), {}, True),
        (pd.DataFrame({"source": [1, 2, 3], "target": [2, 3, 1]}), {}, True),
        (np.nan_to_num(directed()), {"reciprocity": True}, True),
        (np.nan_to_num(directed()), {}, False),
        (directed(), {"reciprocity": False}, False),
        (directed(), {"prior": "paper"}, False),
        (directed(), {"prior": torchbsvd.Prior(noise_df=4)}, False),
        (directed(), {"family": "poisson"}, False),
        (directed(), {"trials": 3}, False),
        (np.maximum(directed(), directed().T), {}, False),
        (np.where(np.tri(12), np.nan, directed()), {}, False),
        (pd.DataFrame(directed(3), list("abc"), list("xyz")), {}, False),
    ],
)
def test_it_is_the_default_for_directed_binary_networks_only(data, options, expected):
    assert problem_of(data, {"family": "bernoulli"} | options).reciprocity is expected


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (directed(), {"family": "poisson"}, "needs binary data"),
        (of_family("bernoulli"), {}, "needs the same nodes"),
        (directed(), {"prior": torchbsvd.Prior(noise_df=4)}, "needs a fixed noise"),
        (directed(), {"reciprocity": "yes"}, "must be one of True, False"),
    ],
)
def test_asking_for_it_elsewhere_is_an_error(data, options, message):
    with pytest.raises(ValueError, match=f"reciprocity {message}"):
        latent(data, **{"family": "bernoulli", "reciprocity": True} | options)


@pytest.fixture(scope="module")
def fitted():
    """A network whose ties are returned, and one whose ties are independent."""
    data = np.stack([directed(90, rho, intercept=-2.5) for rho in (0.97, 0.0)])
    options = {"family": "bernoulli", "holdout": 0.2, "rank": 0, "warmup": 60, "draws": 120}
    return latent(data, **options), latent(data, reciprocity=False, **options)


def test_it_is_recovered_and_leaves_the_linear_predictor_its_meaning(fitted):
    posterior, independent = fitted
    draws = posterior.draws["reciprocity"].flatten(1)
    assert ((draws.mean(1) - torch.tensor([0.97, 0.0])).abs() < 3.5 * draws.std(1)).all()
    assert draws[0].min() > 0.85
    assert (posterior.mean - independent.mean).mean((1, 2)).abs().max() < 0.05
    assert (
        "reciprocity" in posterior[0].summary()
        and "reciprocity" in posterior[0].diagnostics().index
    )


def test_it_helps_prediction_where_it_is_real_and_costs_nothing_elsewhere(fitted):
    ours, theirs = (each.holdout_scores()["log_loss"] for each in fitted)
    assert ours[0] < 0.98 * theirs[0] and ours[1] < 1.01 * theirs[1]


def test_intervals_agree_with_predictions_that_use_the_mirror(fitted):
    posterior = fitted[0]
    lower, upper = posterior.predict_interval(observation=False)
    assert ((lower < posterior.predict()) & (posterior.predict() < upper)).all()


def test_replicated_networks_return_their_ties(fitted):
    observed, replicated = fitted[0][0].predictive_check(40)
    _, without = fitted[1][0].predictive_check(40)
    assert (
        replicated["reciprocity"].min() < observed["reciprocity"] < replicated["reciprocity"].max()
    )
    assert without["reciprocity"].max() < observed["reciprocity"]


@pytest.mark.parametrize("effects", ["rows", "columns"])
def test_a_missing_cell_follows_its_own_mirror(effects):
    rng = np.random.default_rng(0)
    y = draw_network(np.full((60, 60), 0.08), 0.999, rng) + np.diag(np.full(60, np.nan))
    y[3, 50], y[50, 3], y[4, 50], y[50, 4] = np.nan, 1, np.nan, 0
    chance = latent(y, family="bernoulli", effects=effects, rank=0, warmup=40).predict()
    assert chance[3, 50] > 3 * chance[4, 50] and chance[3, 50] > 2 * chance[50, 3]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("case", ["empty", "tournament", "symmetric", "lost node", "separated"])
def test_extreme_networks_give_finite_results(case, dtype):
    y, options = directed(20), {}
    if case == "empty":
        y *= 0
    elif case == "tournament":
        y = y * 0 + np.tri(20)
    elif case == "symmetric":
        y = np.maximum(y, y.T)
    elif case == "lost node":
        y[3] = y[:, 3] = y[5] = np.nan
    else:
        options = {"covariates": {"the answer": np.nan_to_num(y)}}
    options |= {"family": "bernoulli", "reciprocity": True, "warmup": 40, "dtype": dtype}
    assert_every_result_is_finite(latent(y, leapfrog_steps=4, **options))


def test_an_edge_list_and_its_matrix_give_the_same_run():
    y = directed()
    edges = pd.DataFrame(np.argwhere(y == 1), columns=["source", "target"])
    assert_identical(latent(edges, draws=5), latent(y, family="bernoulli", draws=5))
