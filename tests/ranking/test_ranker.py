"""The ranker of links: its descriptions, its measures, and what it gains."""

import pickle

import networkx as nx
import numpy as np
import pytest
import torch
from helpers import clear, quick
from sklearn.metrics import average_precision_score

import torchbsvd
from torchbsvd.ranking import classifier, surroundings
from torchbsvd.ranking.graph import Graph
from torchbsvd.results.scores import average_precision


def split(graph):
    edges = list(graph.edges)
    hidden = [
        edges[k] for k in np.random.default_rng(0).permutation(len(edges))[: len(edges) // 10]
    ]
    rest = graph.copy()
    rest.remove_edges_from(hidden)
    return rest, hidden


@pytest.fixture(scope="module")
def ring():
    """No few components describe a ring, but short paths do."""
    graph, hidden = split(
        nx.relabel_nodes(nx.watts_strogatz_graph(200, 4, 0.02, seed=0), "n{}".format)
    )
    return graph, hidden, quick(graph, chains=1, warmup=30).link_ranker()


def test_walks_are_those_of_the_dense_powers(monkeypatch):
    monkeypatch.setattr(surroundings, "_MOST_ENTRIES", 500)
    network = nx.gnm_random_graph(30, 45, seed=0)
    graph = Graph(np.array(network.edges), (30, 30), True, True)
    pairs = np.argwhere(np.ones((30, 30)))
    found = surroundings.Surroundings(graph, 3).describe(pairs).reshape(30, 30, -1)
    adjacency = nx.to_numpy_array(network)
    root = adjacency.sum(1).clip(min=1) ** -0.5
    for k in range(2, 7):
        power = np.linalg.matrix_power(root[:, None] * adjacency * root, k)
        np.testing.assert_allclose(
            np.exp(found[..., k - 2]) * (1 - found[..., k + 3]), power, rtol=1e-4
        )
    np.testing.assert_allclose(np.expm1(found[..., 10]), adjacency @ adjacency, rtol=1e-5)
    np.testing.assert_allclose(
        found.diagonal()[-1], list(nx.clustering(network).values()), rtol=1e-5
    )
    np.testing.assert_array_equal(found, found.swapaxes(0, 1))


def test_the_average_precision():
    ties, others = np.random.default_rng(0).integers(9, size=(2, 50)) + np.array([[2], [0]])
    expected = average_precision_score(
        np.arange(100) < 50, [*ties, *others], sample_weight=[1] * 50 + [3] * 50
    )
    assert average_precision(ties, others, 3) == pytest.approx(expected)


def test_the_blend_follows_the_score_that_knows():
    generator = torch.Generator().manual_seed(0)
    scores = torch.randn(40_000, 2, generator=generator)
    labels = torch.bernoulli((2 * scores[:, 1] - 1).sigmoid(), generator=generator)
    assert classifier.blend_weights(scores, labels).tolist() == pytest.approx([0, 2, -1], abs=0.1)
    # A few pairs say too little to leave equal weights.
    weights = classifier.blend_weights(scores[:10], labels[:10])
    assert weights[:2].tolist() == pytest.approx([0.5, 0.5], abs=0.15)


def test_it_beats_the_posterior_where_nodes_have_few_ties(ring):
    _, hidden, ranker = ring
    blend, alone = (ranker.evaluate(hidden, part=x) for x in ("blend", "posterior"))
    assert list(blend.index) == [
        "auc",
        "average_precision",
        "hits@10",
        "mrr",
        "recall@10",
        "ndcg@10",
    ]
    assert blend["auc"] > 0.95 and (blend > alone).all()


def test_the_top_are_the_best_absent_links(ring):
    graph, _, ranker = ring
    top = ranker.top(3, rows=["n7", "n0"])
    assert top["source"].tolist() == ["n7"] * 3 + ["n0"] * 3
    absent = list(nx.non_neighbors(graph, "n0"))
    np.testing.assert_allclose(
        top["score"][3:], ranker.score("n0", absent).topk(3).values, rtol=1e-5
    )


def test_it_saves_and_loads(ring, tmp_path):
    *_, ranker = ring
    ranker.save(tmp_path / "ranker.pt")
    assert torch.load(tmp_path / "ranker.pt", weights_only=True)["version"] == 2
    for copy in (
        torchbsvd.LinkRanker.load(tmp_path / "ranker.pt"),
        pickle.loads(pickle.dumps(ranker)),
    ):
        assert torch.equal(copy.score("n0", ["n3", "n90"]), ranker.score("n0", ["n3", "n90"]))


def test_a_directed_graph_learns_that_ties_are_returned():
    graph, hidden = split(nx.gnm_random_graph(80, 200, seed=0).to_directed())
    assert quick(graph, chains=1).link_ranker().evaluate(hidden)["auc"] > 0.85


@pytest.mark.parametrize("method", ["factor", "latent"])
def test_a_two_mode_graph(method):
    rng = np.random.default_rng(0)
    ties = (np.abs(np.arange(90)[:, None] - 1.5 * np.arange(60)) < 6) & (rng.random((90, 60)) < 0.8)
    hidden = ties & (rng.random(ties.shape) < 0.1)
    ranker = quick(ties & ~hidden, family="bernoulli", method=method, chains=1).link_ranker()
    assert ranker.evaluate(np.argwhere(hidden))["auc"] > 0.95
    assert ranker.top(2)["target"].max() < 60


def test_it_knows_no_held_out_tie():
    posterior = quick(nx.gnm_random_graph(40, 200, seed=1), holdout=0.2, warmup=0, draws=1)
    graph, data = Graph.of(posterior._record.problem), posterior._data
    assert not graph.has(data.held_cells[:, 1:].numpy()).any()
    assert len(graph.ties) + data.held_values.sum() / 2 == 200


def test_what_it_cannot_do_is_refused(ring):
    graph, _, ranker = ring
    with pytest.raises(ValueError, match="3 of the edges were fitted as ties"):
        ranker.evaluate(list(graph.edges)[:3])
    with pytest.raises(ValueError, match="needs ties or counts"):
        quick(clear(), warmup=0, draws=1).link_ranker()
    with pytest.raises(ValueError, match="needs 20 ties"):
        quick(nx.path_graph(9), warmup=0, draws=1).link_ranker()
