"""Shares, loadings, groups, multiple imputation and the table of coefficients."""

import re

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch
from helpers import directed, quick
from sklearn.decomposition._factor_analysis import _ortho_rotation
from sklearn.metrics import adjusted_rand_score

import torchbsvd
from torchbsvd.results.groups import find_groups
from torchbsvd.results.mixture import estimates_of, fitted_mixture
from torchbsvd.results.network_statistics import of_ties, of_values
from torchbsvd.results.rotations import oblimin, varimax

RNG = np.random.default_rng(1)
PATTERN = np.eye(3).repeat(4, 0)
ITEMS = [f"{trait}{k}" for trait in "ABC" for k in range(4)]
SCORES = np.linalg.qr(RNG.normal(size=(150, 3)))[0] * 150**0.5
SURVEY = pd.DataFrame(RNG.normal(SCORES @ PATTERN.T, 0.5), columns=ITEMS)
GRAPH = nx.planted_partition_graph(3, 25, 0.5, 0.04, seed=0)


@pytest.fixture(scope="module", params=["spectral", "latent", "factor"])
def survey(request):
    return quick(SURVEY, method=request.param, rank=3, warmup=60, draws=50)


@pytest.mark.parametrize("rotation", ["varimax", "oblimin"])
def test_rotated_loadings_find_the_pattern_although_the_sizes_are_equal(survey, rotation):
    table = survey.loadings(3, rotation=rotation)
    means = table["mean"].unstack()
    order = means.iloc[::4].abs().to_numpy().argmax(1)
    assert means.index.tolist() == ITEMS
    np.testing.assert_allclose(means.iloc[:, order], PATTERN, atol=0.15)
    # That of a regression on known scores. Order and sign alone would give far more.
    assert table["sd"].mean() == pytest.approx(0.5 / 150**0.5, rel=0.25)
    np.testing.assert_allclose(table.attrs["correlations"], np.eye(3), atol=0.15)


def test_unrotated_loadings_are_the_factors(survey):
    factors = survey.factors()
    for side, vectors, others in (("columns", factors.v, 150), ("rows", factors.u, 12)):
        means = survey.loadings(side=side)["mean"].unstack()
        # The mean of unit vectors is a little shorter than they are.
        lengths = np.linalg.norm(means, axis=0)
        np.testing.assert_allclose(means / lengths, vectors, atol=0.02)
        np.testing.assert_allclose(lengths * others**0.5, factors.d, rtol=0.06)


def test_the_shares_add_up(survey):
    table = survey.variance_explained()
    assert table["cumulative"].iloc[-1] == pytest.approx(1)
    np.testing.assert_allclose(table["share"], 1 / 3, atol=0.06)
    assert (table["share_lower"] < table["share"]).all() and "% so far" in survey.summary()


def test_the_summary_names_a_clear_drop():
    sizes = np.array([90, 80, 70, 25, 22, 20])
    left, right = (np.linalg.qr(RNG.normal(size=(k, 6)))[0] for k in (80, 40))
    summary = quick(RNG.normal(left * sizes @ right.T, 0.5), prior="detectable").summary()
    share = re.search(r"The first 3 components hold (\d+)% of the signal", summary)[1]
    assert int(share) == pytest.approx(100 * (sizes[:3] ** 2).sum() / (sizes**2).sum(), abs=1.5)


def test_varimax_is_scikit_learns_and_oblimin_recovers_correlated_factors():
    loadings = PATTERN * RNG.uniform(0.5, 1, (12, 1)) + RNG.normal(0, 0.1, (12, 3))
    mixed = loadings @ np.linalg.qr(RNG.normal(size=(3, 3)))[0]
    ours = mixed @ varimax(torch.tensor(mixed)).numpy()
    theirs = _ortho_rotation(mixed, tol=1e-14, max_iter=2000).T
    np.testing.assert_allclose(np.sort(abs(ours), 1), np.sort(abs(theirs), 1), atol=1e-4)
    root = np.linalg.cholesky(np.full((3, 3), 0.4) + 0.6 * np.eye(3))
    turn = oblimin(torch.tensor(PATTERN @ root)).numpy()
    np.testing.assert_allclose(
        np.sort(abs(PATTERN @ root @ turn), 1), np.sort(PATTERN, 1), atol=1e-3
    )
    np.testing.assert_allclose(
        np.sort(abs(np.linalg.inv(turn.T @ turn))), [[0.4, 0.4, 1]] * 3, atol=1e-3
    )


@pytest.mark.parametrize("method", ["factor", "latent"])
@pytest.mark.filterwarnings("ignore:the matrix is symmetric")
def test_groups_are_the_blocks(method):
    posterior = quick(GRAPH, method=method, rank=2, warmup=60, draws=50)
    groups = posterior.groups()
    assert adjusted_rand_score(np.arange(75) // 25, groups.labels) == 1
    assert groups.criterion.idxmin() == 3 and "information criterion" in repr(groups)
    assert "continuum" not in groups.how_many
    np.testing.assert_allclose(groups.probabilities.sum(axis=1), 1)
    np.testing.assert_allclose(groups.together(0, [0, 1, 30]), [1, 1, 0], atol=0.02)
    assert posterior.groups(2).probabilities.shape == (75, 2)
    with pytest.raises(ValueError, match="76 groups need as many nodes"):
        posterior.groups(76)


def test_the_probabilities_of_groups_are_those_of_the_true_model():
    """Positions at plus or minus 1, seen with noise, and drawn under a normal prior."""
    truth, errors = RNG.choice([-1, 1], 3000), RNG.uniform(0.3, 1.5, 3000)
    seen = RNG.normal(truth, errors**0.5)
    draws = RNG.normal(seen / (1 + errors), (errors / (1 + errors)) ** 0.5, (400, 3000))
    estimates = estimates_of(draws[..., None])
    chances = fitted_mixture(estimates, 2, 0)[0].probabilities(estimates).max(1)
    assert abs(chances - 1 / (1 + np.exp(-2 * abs(seen) / errors))).mean() < 0.025


def test_one_unsure_coordinate_does_not_throw_a_node_out_of_its_group():
    truth = np.arange(360) % 12
    means = np.eye(12)[truth] + RNG.normal(0, 0.1, (360, 12))
    sds = np.where(RNG.random((360, 12)) < 0.1, 0.5, 0.1)
    draws = torch.from_numpy(RNG.normal(means, sds, (100, 360, 12)))
    groups = find_groups(draws, pd.RangeIndex(360), None, 0)
    assert adjusted_rand_score(truth, groups.labels) > 0.98


def test_groups_that_cut_up_a_continuum_say_so():
    draws = torch.from_numpy(RNG.normal(RNG.normal(size=(300, 2)), 0.5, (50, 300, 2)))
    assert "continuum" in find_groups(draws, pd.RangeIndex(300), 6, 0).how_many


@pytest.mark.parametrize("gap", [0, 8])
def test_sure_groups_are_distinct_only_with_gaps_between_them(gap):
    rng = np.random.default_rng(0)
    places = rng.standard_t(8, size=(1500, 4)) + gap * np.eye(4)[np.arange(1500) % 4]
    draws = torch.from_numpy(rng.normal(places, 0.02, (20, 1500, 4)))
    groups = find_groups(draws, pd.RangeIndex(1500), 4, 0)
    assert groups.distinct == (gap > 0)


def test_a_rank_of_zero_has_one_group_and_no_loadings():
    posterior = quick(RNG.normal(size=(12, 8)), rank=0)
    assert posterior.loadings(rotation="varimax").empty and posterior.variance_explained().empty
    assert (posterior.groups().labels == 1).all()


@pytest.mark.parametrize("method", ["latent", "factor"])
def test_imputations_keep_the_data_and_cover_the_gaps(method):
    gaps = RNG.random(SURVEY.shape) < 0.15
    copies = (
        quick(SURVEY.mask(gaps), method=method, rank=3, warmup=60, draws=50)
        .impute(draws=39)
        .numpy()
    )
    assert copies.shape == (39, 150, 12) and (copies[:, ~gaps] == SURVEY.to_numpy()[~gaps]).all()
    truth, ordered = SURVEY.to_numpy()[gaps], np.sort(copies[:, gaps], 0)
    assert ((ordered[1] < truth) & (truth < ordered[-2])).mean() == pytest.approx(0.9, abs=0.06)


def test_imputed_ties_respect_symmetry_and_reciprocity():
    copies = quick(GRAPH, holdout=0.2).impute(3)
    assert torch.equal(copies, copies.mT) and set(copies.unique().tolist()) == {0, 1}
    y = directed(40)
    gaps = np.triu(RNG.random(y.shape) < 0.4, 1)
    posterior = quick(np.where(gaps, np.nan, y), family="bernoulli", warmup=40)
    chances, imputed = posterior.predict().numpy(), posterior.impute(40).mean(0).numpy()
    for returned in (0, 1):
        cells = gaps & (returned == y.T)
        assert imputed[cells].mean() == pytest.approx(chances[cells].mean(), abs=0.03)


def test_coefficients_of_pairs_and_of_an_undirected_networks_nodes():
    nodes = pd.DataFrame(
        {"team": np.repeat(["red", "blue", "tan"], 25), "age": RNG.normal(size=75)}
    )
    alike = torchbsvd.pair_covariates(nodes, same="team", difference=["age"])
    posterior = quick(
        GRAPH, covariates=alike, row_covariates=nodes, column_covariates=nodes, warmup=60
    )
    table = posterior.coefficients()
    of_nodes = ["row:team[red]", "row:team[tan]", "row:age"]
    assert table.index.tolist() == ["intercept", *of_nodes, "same team", "difference in age"]
    assert table.loc["same team", "positive"] == 1 and table.loc["intercept", "positive"] == 0
    assert table.attrs["references"] == {"team": "blue"} and "against team[blue]" in str(table)
    np.testing.assert_allclose(posterior.draws["coefficients"].mean((0, 1)), table["mean"])
    diagnosed = posterior.diagnostics().filter(like="coefficient", axis=0)
    np.testing.assert_allclose(table[["rhat", "mcse"]], diagnosed[["rhat", "mcse"]])
    with pytest.raises(ValueError, match="difference needs numbers"):
        torchbsvd.pair_covariates(nodes, difference="team")


def test_the_statistics_of_a_network_are_networkxs():
    graph = nx.disjoint_union(nx.karate_club_graph(), nx.empty_graph(2))
    found = of_ties(nx.to_scipy_sparse_array(graph, weight=None) * 1.0, 36 * 35)
    partners = [len(list(nx.common_neighbors(graph, *edge))) for edge in graph.edges]
    expected = {
        "mean distance": nx.average_shortest_path_length(nx.karate_club_graph()),
        "share of pairs connected": 34 * 33 / (36 * 35),
        "shared partners of a tie": np.mean(partners),
        "share of ties with shared partners": np.mean(np.sign(partners)),
        "largest degree": 17,
        "share of nodes of degree 0": 2 / 36,
    }
    assert {name: found[name] for name in expected} == pytest.approx(expected)


def test_the_statistics_of_valued_ties_are_means_over_pairs_and_triads():
    y = RNG.normal(size=(6, 6)) + np.diag(np.full(6, np.nan))
    y[0, 1] = np.nan
    e = (y - np.nanmean(y)) / np.nanstd(y)
    products = e * e.T, np.einsum("ij,jk,ki->ijk", e, e, e), np.einsum("ij,jk,ik->ijk", e, e, e)
    assert list(of_values(y).values()) == pytest.approx(list(map(np.nanmean, products)))
    assert "cyclic triads" in quick(y).predictive_check(2)[0]
