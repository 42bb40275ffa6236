"""What a time limit gives: the AUC of links beside ALS, and recommendations beside EASE.

ALS is left out unless the package `implicit` is installed. Give it two threads and an idle machine.
"""

import importlib.util
from argparse import Namespace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
from common import run, run_parts, save, show, timed, yardstick
from large_networks import auc, edge_split, resource_allocation, truncated_svd
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

HAS_ALS = importlib.util.find_spec("implicit") is not None


def als(ties: Any, threads: int, alpha: float) -> tuple[Any, Any]:
    from implicit.als import AlternatingLeastSquares

    with threadpool_limits(1, "blas"):
        model = AlternatingLeastSquares(32, alpha=alpha, num_threads=threads, random_state=0)
        model.fit(scipy.sparse.csr_matrix(ties), show_progress=False)
    return model.user_factors, model.item_factors


def links(arguments: Namespace) -> None:
    ties, pairs, removed = edge_split(arguments, "facebook_pages")
    run(arguments, ties, zeros="sampled", chains=1, warmup=1, draws=1)  # loads the kernels
    rows = []
    for limit in (1,) if arguments.quick else (1, 1.5, 2, 3, 5, 10, 20):
        posterior, seconds = timed(partial(run, arguments, ties, time_limit=limit))
        found = auc(removed, posterior.predict_pairs(*pairs.T))
        rows.append({"method": f"limit {limit}", "seconds": seconds, "AUC": found})
        rows[-1] |= {x: posterior.settings[x] for x in ("chains", "warmup", "draws")}
    figure = Figure(figsize=(5.5, 3.4), layout="constrained")
    axes = figure.subplots()
    axes.semilogx("seconds", "AUC", "o-", data=pd.DataFrame(rows), label="torchbsvd")

    def implicit_als(ties: Any, pairs: Any) -> Any:
        left, right = als(ties, arguments.threads, 40)
        return (left[pairs[:, 0]] * right[pairs[:, 1]]).sum(1)

    for method in (truncated_svd, resource_allocation, *[implicit_als] * HAS_ALS):
        scores, seconds = timed(partial(method, ties, pairs))
        rows.append({"method": method.__name__, "seconds": seconds, "AUC": auc(removed, scores)})
        axes.plot(seconds, rows[-1]["AUC"], "s", label=method.__name__.replace("_", " "))
    axes.set(xlabel="seconds", ylabel="AUC")
    axes.legend()
    save(figure, arguments.out, "time_limit")
    show("facebook_pages", rows)


def recall(scores: Any, seen: Any, hidden: Any) -> float:
    top = np.argsort(np.where(seen > 0, np.inf, -scores), 1)[:, :10]
    counts = hidden.sum(1)
    return float(
        (np.take_along_axis(hidden, top, 1).sum(1)[counts > 0] / counts[counts > 0]).mean()
    )


def ease(seen: Any, penalty: float) -> Any:
    inverse = np.linalg.inv(seen.T @ seen + penalty * np.eye(seen.shape[1]))
    return seen @ (np.eye(len(inverse)) - inverse / inverse.diagonal())


def clicks(arguments: Namespace) -> None:
    """Each rating is a click, and a fifth are hidden. The peers get their best setting."""
    path = arguments.data / "insteval" / "ratings.csv.gz"
    table = pd.read_csv(path, nrows=2000 if arguments.quick else None)
    ends = np.stack([pd.factorize(table[x])[0] for x in ("user", "item")], 1)
    is_hidden = np.random.default_rng(0).random(len(ends)) < 0.2
    seen, hidden = np.zeros((2, *ends.max(0) + 1), np.float32)
    seen[*ends[~is_hidden].T], hidden[*ends[is_hidden].T] = 1, 1
    ties, unit = scipy.sparse.csr_array(seen), yardstick(arguments.quick)
    together = seen.T @ seen
    counts = np.maximum(together.diagonal(), 1)
    peers = {"EASE": [ease(seen, x) for x in (5, 10, 20, 50, 100, 200, 500)]}
    peers["item neighbours"] = [seen @ (together / np.sqrt(np.outer(counts, counts)))]
    if HAS_ALS:
        factors = (als(ties, arguments.threads, x) for x in (1, 3, 10, 40))
        peers["ALS"] = [left @ right.T for left, right in factors]
    rows = [
        {"method": name, "recall@10": max(recall(x, seen, hidden) for x in each)}
        for name, each in peers.items()
    ]
    for limit in (20, None):
        posterior, fitting = timed(partial(run, arguments, ties, time_limit=limit))
        ranker, ranking = timed(posterior.link_ranker)
        for part in ("blend", "posterior"):
            found = ranker.evaluate(ends[is_hidden], part=part)[["recall@10", "ndcg@10"]].to_dict()
            row = {"method": f"{part}, limit {limit}"} | found | {"seconds of the fit": fitting}
            rows.append(row | {"yardsticks with the ranker": (fitting + ranking) / unit})
        show("insteval as clicks", rows)


if __name__ == "__main__":
    run_parts(__doc__, {}, {x.__name__: x for x in (links, clicks)})
