"""Features place nodes that ties cannot."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import assert_identical, of_family, quick

import torchbsvd
from torchbsvd.families import FAMILIES
from torchbsvd.results.scores import area_under_roc

RNG = np.random.default_rng(1)
NODES, NEW = 90, 15
GROUP = np.arange(NODES + NEW) % 3
LABELS = [f"n{k:03}" for k in range(NODES + NEW)]
FEATURES = pd.DataFrame(np.eye(3, 8)[GROUP] + RNG.normal(0, 0.2, (NODES + NEW, 8)), LABELS)
SAME = GROUP[:, None] == GROUP
ARCS = (RNG.random(SAME.shape) < np.where(SAME, 0.35, 0.02)) + np.diag(np.nan * GROUP)
TIES = {"directed": ARCS, "undirected": np.triu(ARCS) + np.triu(ARCS, 1).T}
TIES = {name: pd.DataFrame(x, LABELS, LABELS) for name, x in TIES.items()}
SHORT = {"family": "bernoulli", "chains": 2, "warmup": 48, "draws": 20}


def auc(truth, scores):
    return area_under_roc(torch.tensor(np.ravel(truth)), torch.tensor(np.ravel(scores)))


@pytest.fixture(scope="module", params=["directed", "undirected", "undirected, sampled"])
def fitted(request):
    """Its first six nodes show no cell."""
    ties = TIES[request.param.split(",")[0]]
    seen = ties.iloc[:NODES, :NODES].copy()
    seen.iloc[:6] = seen.iloc[:, :6] = np.nan
    zeros = "sampled" if "sampled" in request.param else "all"
    return ties, quick(seen, features=FEATURES, zeros=zeros, **SHORT)


def test_nodes_without_cells_are_placed_by_their_features(fitted):
    assert auc(SAME[:6, 6:NODES], fitted[1].predict()[:6, 6:].numpy()) > 0.9


def test_new_nodes_are_folded_in_by_features_by_ties_or_by_both(fitted):
    ties, posterior = fitted
    own = ties.iloc[NODES:, :NODES]
    for given in (
        {"features": FEATURES[NODES:]},
        {"Y": own},
        {"Y": own[3:], "features": FEATURES[NODES + 1 :][::-1]},
    ):
        factors, predicted = posterior.fold_in(**given)
        assert factors.index.equals(predicted.index) and len(factors) >= NEW - 1
        rows = [LABELS.index(label) for label in predicted.index]
        assert auc(SAME[rows, :NODES], predicted) > 0.9
    with pytest.raises(ValueError, match="cells, their features, or both"):
        posterior.fold_in()


def test_embeddings_multiply_to_the_signal_and_show_the_groups(fitted):
    posterior = fitted[1]
    rows, columns = posterior.embeddings(2), posterior.embeddings(2, side="columns")
    u, d, v = (getattr(posterior.factors(2), name).numpy() for name in "udv")
    np.testing.assert_allclose((rows * np.sign(d)) @ columns.T, u * d @ v.T, atol=1e-9)
    assert rows.index.tolist() == LABELS[:NODES]
    assert auc(SAME[:NODES, :NODES], rows @ rows.T) > 0.95


def test_a_run_with_features_is_saved_continued_and_resumed(tmp_path):
    ties, path = TIES["directed"], tmp_path / "run.pt"
    options = {"family": "bernoulli", "features": FEATURES, "warmup": 9}
    first = quick(ties, **options, draws=2, checkpoint=path)
    whole = quick(ties, **options, draws=4)
    assert_identical(torchbsvd.load(path).extend(2), whole)
    assert_identical(quick(ties, **options, draws=4, checkpoint=path, resume=True), whole)
    copy = pickle.loads(pickle.dumps(first))
    assert copy.fold_in(features=FEATURES[:2])[1].equals(first.fold_in(features=FEATURES[:2])[1])
    with pytest.raises(ValueError, match="differ in row_features"):
        quick(ties, **options | {"features": FEATURES**2}, checkpoint=path, resume=True)


@pytest.mark.parametrize("family", FAMILIES)
def test_every_family_takes_the_features_of_both_sides(family):
    y = np.array(of_family(family), float)
    rows, columns = (RNG.normal(size=(size, 3)) for size in y.shape)
    short = {"family": family, "method": "factor", "warmup": 2, "draws": 2}
    posterior = quick(y, row_features=rows, column_features=columns, **short)
    assert not torch.equal(posterior.predict(), quick(y, row_features=rows, **short).predict())
    assert posterior.fold_in(features=rows[:2])[1].notna().all(axis=None)


def test_the_x_of_a_pyg_graph_is_taken_as_it_is():
    data = pytest.importorskip("torch_geometric.data")
    edges = torch.tensor(TIES["undirected"].fillna(0).to_numpy()).nonzero().T
    graph = data.Data(x=torch.tensor(FEATURES.to_numpy()), edge_index=edges)
    short = {"warmup": 1, "draws": 2}
    assert_identical(quick(graph, features=graph.x, **short), quick(graph, features=graph, **short))


def test_features_in_the_wrong_place_are_refused():
    ties = TIES["directed"]
    with pytest.raises(ValueError, match="pass row_features or column_features"):
        quick(ties.iloc[:, :20], family="bernoulli", features=FEATURES)
    with pytest.raises(ValueError, match="pass features alone"):
        quick(ties, family="bernoulli", row_features=FEATURES, column_features=-FEATURES)
    with pytest.raises(ValueError, match="features needs method='factor'"):
        quick(ties, family="bernoulli", features=FEATURES, method="latent")
    with pytest.raises(ValueError, match="fitted without features"):
        quick(ties, family="bernoulli", warmup=1, draws=1).fold_in(features=FEATURES)
