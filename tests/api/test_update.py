"""A run that starts from one on fewer entries, rows and columns."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch
from helpers import assert_identical, quick

import torchbsvd

RNG = np.random.default_rng(1)
GRAPH = nx.relabel_nodes(nx.planted_partition_graph(3, 25, 0.5, 0.03, seed=0), "n{}".format)
SMALLER = nx.Graph(list(GRAPH.subgraph(list(GRAPH)[2:-2]).edges)[::-1][5:])
FEATURES = pd.DataFrame({"group": np.arange(75) // 25}, list(GRAPH)).astype(str)
RATINGS = pd.DataFrame(RNG.normal(size=(40, 2)) @ RNG.normal(size=(2, 12))).round().clip(-2, 2)
RATINGS = RATINGS.add_prefix("i").rename(index="u{}".format).mask(RNG.random((40, 12)) < 0.3)


@pytest.mark.parametrize("options", [{}, {"zeros": "sampled"}, {"features": FEATURES}])
def test_old_nodes_start_where_they_were_and_new_ones_find_their_place(options):
    old = quick(SMALLER, chains=2, warmup=60, draws=10, **options)
    first = quick(GRAPH, start=old, warmup=0, draws=1)
    shared = old.row_labels
    before, after = (x.to_frame().loc[shared, shared].to_numpy().ravel() for x in (old, first))
    assert np.corrcoef(before, after)[0, 1] > 0.8
    new = torchbsvd.fit(GRAPH, start=old, chains=2, seed=0)
    assert new._job.scans < 130 and ("sampled zeros" in new.summary()) == ("zeros" in options)
    assert ("features" in new.summary()) == ("features" in options)
    targets = new.likely_links(5, rows=["n0"])["target"]
    assert all(int(label[1:]) < 25 for label in targets)


@pytest.mark.parametrize("family", ["gaussian", "ordinal"])
def test_ratings_take_new_users_and_items_and_keep_their_model(family, tmp_path):
    options = {"family": family, "absent": "missing"}
    old = quick(RATINGS.iloc[3:, 1:], **options, warmup=9, draws=2)
    old.save(tmp_path / "run.pt")
    short = {"warmup": 9, "draws": 2}
    new = quick(RATINGS, start=old, **short)
    assert new.shape == (40, 12) and new.predict().isfinite().all()
    assert_identical(new, quick(RATINGS, start=tmp_path / "run.pt", **options, **short))
    assert_identical(new.extend(1), quick(RATINGS, start=old, **short | {"draws": 3}))


def test_a_directed_network_keeps_its_reciprocity_and_needs_its_covariates_again():
    arcs = nx.gnp_random_graph(30, 0.2, seed=0, directed=True)
    age = pd.DataFrame({"age": RNG.normal(size=30)})
    old = quick(arcs.subgraph(range(28)), row_covariates=age[:28], warmup=1, draws=1)
    new = quick(arcs, start=old, row_covariates=age, warmup=1, draws=1)
    assert torch.isfinite(new.draws["reciprocity"]).all()
    with pytest.raises(ValueError, match="pass the same covariates again"):
        quick(arcs, start=old)


def test_a_large_change_gets_a_whole_run_and_other_data_are_refused():
    old = quick(SMALLER, warmup=1, draws=1)
    denser = nx.compose(GRAPH, nx.relabel_nodes(nx.gnp_random_graph(75, 0.3, seed=1), "n{}".format))
    assert torchbsvd.fit(denser, start=old, chains=1, draws=1)._job.settings.warmup == 150
    with pytest.raises(ValueError, match="under half of its entries"):
        quick(nx.relabel_nodes(GRAPH, "m{}".format), start=old)
    with pytest.raises(ValueError, match="differ in effects"):
        quick(GRAPH, start=old, effects="none")
    with pytest.raises(ValueError, match="without these features"):
        quick(GRAPH, start=old, features=FEATURES)
