import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from helpers import assert_every_result_is_finite, directed, problem_of, quick

import torchbsvd
from torchbsvd.data.holdout import assign_folds

EDGES = [(10, 3), (3, 7), (7, 10), (10, 3), (7, 7), (12, 3)]
MATRIX = np.array([[np.nan, 1, 0, 0], [0, np.nan, 1, 0], [1, 0, np.nan, 0], [1, 0, 0, np.nan]])


def graph():
    network = nx.DiGraph()
    network.add_nodes_from([3, 7, 10, 12])
    network.add_edges_from(EDGES)
    return network


@pytest.mark.parametrize(
    "network",
    [
        torchbsvd.from_edges(EDGES),
        pd.DataFrame(EDGES, columns=["source", "target"]).iloc[:, ::-1],
        graph(),
        scipy.sparse.csr_array(np.nan_to_num(MATRIX, nan=1)),
        torch.tensor(np.nan_to_num(MATRIX)).to_sparse(),
        pd.DataFrame(MATRIX, list("abcd"), list("abcd")).iloc[:, ::-1],
    ],
)
@pytest.mark.filterwarnings("ignore:.*network has no loops")
def test_every_form_of_a_network_is_the_same_matrix(network):
    np.testing.assert_array_equal(
        problem_of(network, {"family": "bernoulli"}).data.dense()[0], MATRIX
    )


def test_edge_options():
    assert torchbsvd.from_edges(EDGES, counts=True).loc[10, 3] == 2
    assert torchbsvd.from_edges(EDGES, directed=False).loc[3, 12] == 1
    assert torchbsvd.from_edges(EDGES, two_mode=True).loc[7].tolist() == [0, 1, 1]
    assert torchbsvd.from_edges([("a", 1), ((2, 3), "a")], nodes=["z", "a", 1, (2, 3)]).sum(
        axis=1
    ).tolist() == [0, 1, 0, 1]
    with pytest.raises(ValueError, match="12 is in an edge but not in nodes"):
        torchbsvd.from_edges(EDGES, nodes=[3, 7, 10])


def test_a_network_too_large_is_refused_at_once():
    with pytest.raises(MemoryError, match="400,001 x 400,001"):
        torchbsvd.from_edges([(k, k + 1) for k in range(400_000)])
    with pytest.raises(MemoryError, match="too large"):
        quick(scipy.sparse.coo_array((10**6, 10**6)), family="bernoulli", method="latent")


def test_symmetric_network_with_an_isolated_node():
    network = nx.karate_club_graph()
    network.add_node("alone")
    with pytest.warns(UserWarning, match="counted twice"):
        posterior = quick(network, family="bernoulli", method="latent", warmup=30)
    assert_every_result_is_finite(posterior)
    links = posterior.likely_links(20)
    assert links["prediction"].is_monotonic_decreasing
    assert not any(
        a == b or network.has_edge(a, b)
        for a, b in zip(links["source"], links["target"], strict=True)
    )
    observed, replicated = posterior.predictive_check(5)
    assert observed["reciprocity"] == 1 > replicated["reciprocity"].max()
    assert observed["transitivity"] == pytest.approx(nx.transitivity(network))


@pytest.mark.filterwarnings("ignore:the matrix is symmetric")
def test_held_out_ties_take_their_mirror_cells_along():
    one_way = np.triu(np.random.default_rng(0).random((34, 34)) < 0.2)
    for holdout in (0.2, one_way):
        hidden = (
            problem_of(nx.karate_club_graph(), {"family": "bernoulli", "holdout": holdout})
            .data.dense()[0]
            .isnan()
        )
        assert torch.equal(hidden, hidden.T) and 0.15 < hidden.double().mean() < 0.3
    folds = assign_folds(problem_of(nx.karate_club_graph(), {"family": "bernoulli"}).data, 5, 0)
    cells, fold = folds
    folds = torch.full((34, 34), -1).index_put(tuple(cells.T[1:]), fold)
    assert torch.equal(folds, folds.T) and folds.unique().tolist() == [-1, 0, 1, 2, 3, 4]


def test_a_symmetric_matrix_among_directed_ones_does_not_leak():
    y = directed()
    with pytest.warns(UserWarning, match="counted twice"):
        problem = problem_of(
            np.stack([np.maximum(y, y.T), y]), {"family": "bernoulli", "holdout": 0.2}
        )
    assert [torch.equal(hidden, hidden.T) for hidden in problem.data.dense().isnan()] == [
        True,
        False,
    ]


@pytest.mark.parametrize(
    "network",
    [
        pd.DataFrame(EDGES, columns=["source", "target"]),
        graph().to_undirected(),
        scipy.sparse.csr_array(np.nan_to_num(MATRIX)),
        np.triu(np.nan_to_num(np.fmax(MATRIX, MATRIX.T))),
        np.where(np.tri(4), np.fmax(MATRIX, MATRIX.T), np.nan),
    ],
)
@pytest.mark.filterwarnings("ignore:.*network has no loops")
def test_every_form_of_an_undirected_network_is_the_same_matrix(network):
    problem = problem_of(network, {"family": "bernoulli", "symmetric": True})
    np.testing.assert_array_equal(problem.data.dense()[0], np.fmax(MATRIX, MATRIX.T))


def test_loops_that_are_left_out_are_counted():
    y = np.nan_to_num(np.fmax(MATRIX, MATRIX.T)) + np.diag([1, 0, 1, 0])
    with pytest.warns(UserWarning, match="no loops: 2 are left out"):
        assert problem_of(y, {"family": "bernoulli"}).data.lacks_loops


def test_a_graph_marked_as_bipartite_has_two_modes():
    women = nx.davis_southern_women_graph()
    data = problem_of(women, {}).data
    assert (data.rows, data.columns) == (women.graph["top"], women.graph["bottom"])
    expected = nx.bipartite.biadjacency_matrix(women, data.rows, data.columns).toarray()
    np.testing.assert_array_equal(data.dense()[0], expected)
    # A covariate that was made for all the nodes keeps them together, and so does a stray edge.
    assert problem_of(women, {"covariates": np.eye(32)}).data.shape == (1, 32, 32)
    with pytest.raises(ValueError, match=r"shape \[18, 14, covariates\]"):
        problem_of(women, {"covariates": np.eye(31)})
    women.add_edge(*data.rows[:2])
    assert problem_of(women, {}).data.shape == (1, 32, 32)


@pytest.mark.filterwarnings("ignore:.*network has no loops")
def test_a_sparse_mask_holds_out_its_cells():
    mask = scipy.sparse.coo_array(([1, 1], ([0, 3], [1, 2])), shape=(4, 4))
    data = problem_of(graph(), {"holdout": mask, "method": "factor"}).data
    assert data.held_cells.tolist() == [[0, 0, 1], [0, 3, 2]] and data.held_values.tolist() == [
        1,
        0,
    ]


def test_an_impossible_entry_of_a_sparse_matrix_is_named():
    with pytest.raises(ValueError, match=r"must be 0 or 1.*row 1, column 2 is 3"):
        problem_of(scipy.sparse.coo_array(([3], ([1], [2])), shape=(4, 5)), {"family": "bernoulli"})


def test_a_gap_in_the_one_triangle_that_is_used_stays_a_gap():
    y = np.triu(np.nan_to_num(np.fmax(MATRIX, MATRIX.T)))
    y[1, 3] = np.nan
    fitted = problem_of(y, {"family": "bernoulli", "symmetric": True}).data.dense()[0]
    assert fitted[1, 3].isnan() and fitted[3, 1].isnan() and fitted[3, 0] == 1


def test_trials_and_covariates_come_from_the_side_that_is_seen():
    lower, numbers = np.where(np.tri(4, k=-1), 1, np.nan), np.arange(1.0, 17).reshape(4, 4)
    options = {
        "family": "bernoulli",
        "symmetric": True,
        "trials": lower * numbers,
        "covariates": lower * numbers,
    }
    problem = problem_of(lower, options)
    assert problem.data.size[0, 1, 3] == problem.cell_covariates[0, 0, 1, 3] == numbers[3, 1]
