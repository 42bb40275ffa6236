"""What features add, what an update costs, and how quickly a fit answers. Default settings."""

from argparse import Namespace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
from common import run, run_parts, show, timed, yardstick
from large_networks import auc, edge_split, features_of
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import torchbsvd


def accuracy(arguments: Namespace, name: str, posterior: torchbsvd.Posterior) -> float:
    """Of a logistic regression of the nodes' classes on their embeddings, over five folds."""
    positions = posterior.embeddings().assign(constant=0.0).to_numpy()
    classes = pd.read_csv(arguments.data / name / "labels.csv.gz")["label"][: len(positions)]
    model = make_pipeline(StandardScaler(), LogisticRegression(max_iter=1000))
    return float(cross_val_score(model, positions, classes).mean())


def held_out_edges(name: str, arguments: Namespace) -> None:
    ties, pairs, removed = edge_split(arguments, name)
    real = features_of(arguments, name)[: ties.shape[0]]
    shuffled = real[np.random.default_rng(0).permutation(real.shape[0])]
    rows = []
    for kind, features in {"none": None, "shuffled": shuffled, "real": real}.items():
        posterior, seconds = timed(partial(run, arguments, ties, features=features))
        row = {"features": kind, "AUC": 100 * auc(removed, posterior.predict_pairs(*pairs.T))}
        row["classes right"] = 100 * accuracy(arguments, name, posterior)
        rows.append(row | {"seconds": seconds})
    show(name, rows)


def cold_nodes(arguments: Namespace) -> None:
    """A tenth of the nodes of cora lose all their edges."""
    edges = pd.read_csv(arguments.data / "cora" / "edges.csv.gz").to_numpy()
    features, rng = features_of(arguments, "cora"), np.random.default_rng(0)
    nodes = features.shape[0]
    is_cold = rng.random(nodes) < 0.1
    whole = scipy.sparse.csr_array((np.ones(len(edges)), edges.T), shape=(nodes, nodes))
    whole = (whole + whole.T).sign().tocsr()
    truth = whole[is_cold][:, ~is_cold].toarray().ravel() > 0
    kept = scipy.sparse.diags_array(1.0 * ~is_cold)
    as_zeros = run(arguments, kept @ whole @ kept, features=features).predict().cpu().numpy()
    without = run(arguments, whole[~is_cold][:, ~is_cold], features=features[~is_cold])
    ways = {"fitted without ties": as_zeros[is_cold][:, ~is_cold]}
    ways["folded in"] = without.fold_in(features=features[is_cold])[1].to_numpy()
    show("Cold nodes", [{"way": k, "AUC": 100 * auc(truth, x.ravel())} for k, x in ways.items()])


def update(name: str, arguments: Namespace) -> None:
    """The old graph lacks a random 5% of the nodes, and 5% of the other edges."""
    ties, pairs, removed = edge_split(arguments, name)
    rng = np.random.default_rng(1)
    order = rng.permutation(ties.shape[0])
    ties, pairs = ties[order][:, order], order.argsort()[pairs]
    is_directed = bool((ties != ties.T).nnz)
    size = int(0.95 * len(order))
    old = (ties if is_directed else scipy.sparse.triu(ties).tocsr())[:size, :size]
    old.data *= rng.random(old.nnz) > 0.05
    start = run(arguments, old if is_directed else old + old.T)
    rows = []
    for way, given in {"cold": None, "start=": start}.items():
        posterior, seconds = timed(partial(run, arguments, ties, start=given))
        row = {"fit": way, "AUC": auc(removed, posterior.predict_pairs(*pairs.T))}
        row["predictions reliable"] = posterior.verdict().loc["predictions", "reliable"]
        rows.append(row | {"seconds": seconds})
    show(f"An update of {name}", rows)


def serving(arguments: Namespace) -> None:
    ties = edge_split(arguments, "facebook_pages")[0]
    posterior, unit = run(arguments, ties), yardstick(arguments.quick)
    nodes = np.random.default_rng(0).integers(ties.shape[0], size=21).tolist()
    calls: dict[str, Any] = {
        "one pair": lambda node: posterior.predict_pairs([node], [node // 2]),
        "one node's ten best links": lambda node: posterior.likely_links(10, rows=[node]),
        "folding in a node": lambda node: posterior.fold_in(ties[[node]]),
    }
    rows = []
    for name, call in calls.items():
        first, *later = (timed(partial(call, node))[1] / unit for node in nodes)
        rows.append({"call": name, "first, in yardsticks": first, "later": np.median(later)})
    show(f"Serving, where a yardstick is {unit:.2f} s", rows)


if __name__ == "__main__":
    parts = {name: partial(held_out_edges, name) for name in ("cora", "facebook_pages")}
    parts |= {f"update_{x}": partial(update, x) for x in ("cora", "wiki_vote", "facebook_pages")}
    run_parts(__doc__, {}, parts | {"cold_nodes": cold_nodes, "serving": serving})
