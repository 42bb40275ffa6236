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
        quick(scipy.sparse.coo_array((10**6, 10**6)), family="bernoulli")


def test_symmetric_network_with_an_isolated_node():
    network = nx.karate_club_graph()
    network.add_node("alone")
    with pytest.warns(UserWarning, match="counted twice"):
        posterior = quick(network, family="bernoulli", warmup=30)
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
