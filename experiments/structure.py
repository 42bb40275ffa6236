"""Whether the intervals of loadings and the probabilities of groups mean what they say."""

from argparse import Namespace
from functools import partial
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
import scipy.sparse
import torch
from common import run, run_parts, show
from scipy.optimize import linear_sum_assignment
from sklearn.cluster import SpectralClustering
from sklearn.metrics import adjusted_mutual_info_score

from torchbsvd.results.rotations import ROTATIONS


def loadings(arguments: Namespace) -> None:
    """Surveys of 200 x 18, with three components of equal size. The truth is rotated by itself."""
    rows = []
    for seed in range(1 if arguments.quick else 20):
        rng = np.random.default_rng(seed)
        pattern = np.eye(3).repeat(6, 0) * rng.uniform(0.6, 1, (18, 1)) + rng.normal(
            0, 0.1, (18, 3)
        )
        signal = rng.normal(size=(200, 3)) @ pattern.T
        _, d, v = np.linalg.svd(signal, full_matrices=False)
        truth = torch.from_numpy(v[:3].T * d[:3] / 200**0.5)
        y = rng.normal(signal, 0.7)
        for method in ("spectral", "factor"):
            posterior = run(
                arguments,
                y,
                family="gaussian",
                method=method,
                **{"draws": 100} if method == "factor" else {},
            )
            for rotation in ("varimax", "oblimin") if int(posterior.rank) >= 3 else ():
                table = posterior.loadings(3, rotation=rotation).unstack()
                turned = (truth @ ROTATIONS[rotation](truth)).numpy()
                overlap = table["mean"].to_numpy().T @ turned
                order = linear_sum_assignment(abs(overlap), maximize=True)[1]
                turned = turned[:, order] * np.sign(overlap[range(3), order])
                covered = (table["lower"].to_numpy() < turned) & (
                    turned < table["upper"].to_numpy()
                )
                rows.append({"engine": method, "rotation": rotation, "cover": covered.mean()})
    table = pd.DataFrame(rows, columns=["engine", "rotation", "cover"])
    show(
        "90% intervals of loadings",
        table.groupby(["engine", "rotation"]).mean().reset_index().to_dict("records"),
    )


def bfi(arguments: Namespace) -> None:
    answers = pd.read_csv(
        arguments.data / "bfi" / "items.csv", nrows=99 if arguments.quick else None
    )
    posterior = run(
        arguments, answers, family=None, method="auto", rank=5 if arguments.quick else None
    )
    rows = []
    for rotation in ("varimax", "oblimin"):
        strongest = posterior.loadings(5, rotation=rotation)["mean"].unstack().abs().idxmax(axis=1)
        counts = pd.crosstab(strongest.index.str[0], strongest.to_numpy()).to_numpy()
        placed = counts[linear_sum_assignment(counts, maximize=True)].sum()
        rows.append({"rotation": rotation, "items in their groups": placed})
    show("bfi", rows)
    print(posterior.summary())


def blocks(arguments: Namespace) -> None:
    """Block models of 240 nodes in 2 to 4 blocks, directed or not, with even or uneven degrees."""
    found, counts = [], []
    for seed in range(1 if arguments.quick else 24):
        rng, count = np.random.default_rng(100 + seed), 2 + seed % 3
        truth = np.arange(240) % count
        activity = rng.lognormal(0, 0.4 * (seed // 6 % 2), 240)
        chance = np.where(truth[:, None] == truth, 0.03 + 0.035 * count, 0.035) * np.outer(
            activity, activity
        )
        y = 1.0 * (rng.random(chance.shape) < chance * (1 if seed % 2 else 0.6))
        y = np.triu(y) + np.triu(y, 1).T if seed % 2 else y
        posterior = run(arguments, y + np.diag(np.full(240, np.nan)), chains=2, draws=150)
        counts.append(posterior.groups().probabilities.shape[1] == count)
        chances = posterior.groups(count).probabilities.to_numpy()
        if chances.shape[1] == count:
            order = linear_sum_assignment(chances.T @ np.eye(count)[truth], maximize=True)[1]
            found.append(
                pd.DataFrame({"given": chances.max(1), "right": order[chances.argmax(1)] == truth})
            )
    nodes = pd.concat(found or [pd.DataFrame({"given": [], "right": []})])
    bins = nodes.groupby(pd.cut(nodes["given"], [0, 0.55, 0.7, 0.9, 0.98, 1]), observed=True)
    show("Probabilities of groups", bins.mean().assign(nodes=bins.size()).to_dict("records"))
    print(f"The number of groups is right in {sum(counts)} of {len(counts)}.")


# The files of edges and of known groups, the latter's column, and the options of the fit.
KNOWN = {
    "email_eu_core": ("edges.csv", "nodes.csv", "department", {}),
    "aucs": ("edges.csv.gz", "nodes.csv.gz", "group", {"layers": "layer", "symmetric": True}),
    "cora": ("edges.csv.gz", "labels.csv.gz", "label", {"symmetric": True}),
    "facebook_pages": ("edges.csv.gz", "labels.csv.gz", "label", {"symmetric": True}),
}


def known_groups(name: str, arguments: Namespace) -> None:
    of_edges, of_nodes, column, options = KNOWN[name]
    edges = pd.read_csv(arguments.data / name / of_edges, nrows=700 if arguments.quick else None)
    truth = pd.read_csv(arguments.data / name / of_nodes, index_col=0)[column].dropna()
    posterior = run(arguments, edges, **options)
    graph = nx.from_pandas_edgelist(edges[edges["source"] != edges["target"]])
    truth, count = truth[truth.index.isin(list(graph))], truth.nunique()
    parts = nx.community.louvain_communities(graph, seed=0)
    spectral = SpectralClustering(count, affinity="precomputed", random_state=0)
    methods: dict[str, Any] = {"torchbsvd": posterior.groups().labels}
    methods["torchbsvd, given the number"] = posterior.groups(count).labels
    methods["Louvain"] = pd.Series({node: k for k, part in enumerate(parts) for node in part})
    ties = scipy.sparse.csr_matrix(nx.to_scipy_sparse_array(graph, dtype=float))
    ties.indices, ties.indptr = (x.astype(np.int32) for x in (ties.indices, ties.indptr))
    methods["spectral, given the number"] = pd.Series(spectral.fit_predict(ties), list(graph))
    score = partial(adjusted_mutual_info_score, truth)
    show(
        name,
        [
            {"method": k, "groups": x.nunique(), "AMI": score(x[truth.index])}
            for k, x in methods.items()
        ],
    )


if __name__ == "__main__":
    real = {name: partial(known_groups, name) for name in KNOWN}
    run_parts(__doc__, {"loadings": loadings, "blocks": blocks}, real | {"bfi": bfi})
