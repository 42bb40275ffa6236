"""Answers about a few nodes are those that the whole would give."""

import pickle

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch
from helpers import directed, of_family, quick
from sklearn.metrics import average_precision_score, roc_auc_score

from torchbsvd.engines.factor.results import fold_in, kept_nodes, signal

RNG = np.random.default_rng(1)
GRAPH = nx.relabel_nodes(nx.planted_partition_graph(3, 30, 0.4, 0.03, seed=0), "n{}".format)
ARCS = nx.planted_partition_graph(3, 30, 0.4, 0.03, seed=0, directed=True)
CASES = {
    "undirected": (GRAPH, {"row_covariates": RNG.normal(size=90)}),
    "reciprocity": (ARCS, {"column_covariates": RNG.normal(size=90)}),
    "cell covariates": (
        directed(),
        {"family": "bernoulli", "covariates": RNG.normal(size=(12, 12))},
    ),
    "counts": (of_family("poisson"), {"family": "negative_binomial"}),
    "latent": (of_family("bernoulli"), {"family": "bernoulli", "method": "latent"}),
}


@pytest.fixture(scope="module")
def fits():
    return {k: quick(y, **x, holdout=0.2, warmup=20, draws=12) for k, (y, x) in CASES.items()}


@pytest.mark.parametrize("case", CASES)
def test_the_links_of_some_rows_are_theirs_among_all(fits, case):
    posterior = fits[case]
    asked = [posterior.row_labels[k] for k in (7, 2, 7, 9)]
    every = posterior.likely_links(3, per_row=True)
    expected = pd.concat([every[every["source"] == x] for x in dict.fromkeys(asked)])
    pd.testing.assert_frame_equal(
        posterior.likely_links(3, rows=asked), expected.reset_index(drop=True)
    )
    assert posterior.likely_links(rows=[]).empty
    with pytest.raises(ValueError, match="rows holds 'nobody'"):
        posterior.likely_links(rows="nobody")


@pytest.mark.parametrize("free_bytes", [0, 2**30])
@pytest.mark.parametrize("case", list(CASES)[:-1])
def test_draws_of_a_few_nodes_predict_what_all_do(fits, case, free_bytes, monkeypatch):
    monkeypatch.setattr(kept_nodes, "available_bytes", lambda _: free_bytes)
    posterior = pickle.loads(pickle.dumps(fits[case]))
    cells = torch.tensor([[0, 5, 1], [0, 1, 5], [0, 3, 3], [0, 2, 4]])
    expected = posterior._signal.prediction_at(cells)
    whole = posterior._signal
    parts, law = whole._all_but_nodes
    kept = kept_nodes.KeptNodes(whole.record)
    some = signal.DrawsOfSome(
        whole.record, whole._covariates, whole._terms, parts, cells, kept.served
    )
    assert (kept.by_node is None) == (free_bytes == 0)
    monkeypatch.setattr(whole, "_batches_for", lambda _: [(some, law)])
    assert some.nodes.shape[2] <= 10
    torch.testing.assert_close(whole.prediction_at(cells), expected)


@pytest.mark.parametrize("case", ["undirected", "reciprocity"])
def test_a_sampled_curvature_leads_to_the_same_place(fits, case, monkeypatch):
    rows = np.nan_to_num(fits[case]._data.dense()[0, :4].numpy())
    exact = fits[case].fold_in(rows, 1)[1]
    monkeypatch.setattr(fold_in, "_CURVATURE_COLUMNS", 45)
    pd.testing.assert_frame_equal(fits[case].fold_in(rows, 1)[1], exact, atol=2e-3)


@pytest.mark.parametrize("case", ["undirected", "reciprocity", "latent"])
def test_the_scores_are_those_of_the_listed_cells(fits, case):
    posterior = fits[case]
    cells, scores = posterior.holdout_cells(), posterior.holdout_scores()
    assert len(cells) == len(posterior._data.held_cells) // (1 + (case == "undirected"))
    again = posterior.predict_pairs(cells["source"], cells["target"])
    np.testing.assert_allclose(again, cells["prediction"])
    truth, predicted = cells["value"].to_numpy(), cells["prediction"].to_numpy()
    assert scores["auc"] == pytest.approx(roc_auc_score(truth, predicted))
    precision = average_precision_score(truth, predicted)
    assert scores["average_precision"] == pytest.approx(precision, abs=0.01)
    rivals = RNG.choice(predicted[truth == 0], (2000, 1, 100))
    places = 1 + (rivals > predicted[truth == 1, None]).sum(2)
    assert scores["hits@10"] == pytest.approx((places <= 10).mean(), abs=0.01)
    assert scores["mrr"] == pytest.approx((1 / places).mean(), abs=0.01)
