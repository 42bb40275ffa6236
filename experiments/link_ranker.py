"""The ranker beside its two parts, on the standard splits. Times are on the same threads.

A peak of memory is that of a whole process, so run one part at a time.
"""

import importlib.util
from argparse import Namespace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from common import peak_bytes, run, run_parts, show, timed, yardstick
from factor_networks import link_splits
from large_networks import (
    NETWORKS,
    alternating_least_squares,
    auc,
    edge_split,
    features_of,
    real,
    resource_allocation,
)

SEAL = {"usair": 96.6, "celegans": 90.3, "ns": 98.9, "yeast": 97.9, "power": 87.6, "router": 96.4}
PARTS = ("posterior", "surroundings", "blend")
PLACED, RIVALS = 1000, 100


def measured(arguments: Namespace, posterior: Any, fitting: float, pairs: Any, removed: Any) -> Any:
    """A row of the table and the ranker, from a fit and its seconds."""
    before = peak_bytes()
    ranker, building = timed(posterior.link_ranker)
    costs = {
        "seconds of the fit": fitting,
        "time over the fit's": building / fitting,
        "memory over the fit's": peak_bytes() / before,
    }
    costs["yardsticks"] = building / yardstick(arguments.quick)
    row = {f"AUC, {x}": 100 * auc(removed, ranker.score(*pairs.T, part=x)) for x in PARTS}
    for part in PARTS:
        row[f"AP, {part}"] = 100 * ranker.evaluate(pairs[removed], part=part)["average_precision"]
    return row | costs, ranker


def benchmark(name: str, arguments: Namespace) -> None:
    rows = []
    for ties, test in link_splits(arguments, name, 3):
        fit = timed(partial(run, arguments, ties, symmetric=True))
        split = test[["source", "target"]].to_numpy(), test["label"].to_numpy() == 1
        rows.append(measured(arguments, *fit, *split)[0])
    show(name, [pd.DataFrame(rows).mean().to_dict() | {"splits": len(rows), "SEAL": SEAL[name]}])


def hits(ties: Any, edges: Any, score: Any) -> float:
    """The share of removed edges that are among the first 10, with 100 pairs of their source."""
    rng = np.random.default_rng(0)
    edges = rng.permutation(edges)[:PLACED]
    targets = np.c_[edges[:, 1], rng.integers(ties.shape[1], size=(len(edges), RIVALS))]
    pairs = np.c_[edges[:, 0].repeat(1 + RIVALS), targets.ravel()]
    is_rival = (ties[tuple(pairs.T)] == 0) & (pairs[:, 0] != pairs[:, 1])
    scores = np.where(is_rival, np.asarray(score(pairs)), -np.inf).reshape(targets.shape)
    above = (scores[:, 1:] > scores[:, :1]).sum(1)
    level = (scores[:, 1:] == scores[:, :1]).sum(1)
    # Equal scores stand in a random order.
    return float(((10 - above) / (1 + level)).clip(0, 1).mean())


def large(name: str, arguments: Namespace) -> None:
    ties, pairs, removed = edge_split(arguments, name)
    if name in NETWORKS:
        fit = real(name, arguments)
    else:
        features = features_of(arguments, name)[: ties.shape[0]]
        fit = timed(partial(run, arguments, ties, features=features))
    row, ranker = measured(arguments, *fit, pairs, removed)
    show(name, [row])
    methods = {x: lambda pairs, x=x: ranker.score(*pairs.T, part=x) for x in PARTS}
    peers = [resource_allocation] + [alternating_least_squares] * bool(
        importlib.util.find_spec("implicit")
    )
    methods |= {peer.__name__: partial(peer, ties) for peer in peers}
    rows = [
        {"method": k, "Hits@10": 100 * hits(ties, pairs[removed], x)} for k, x in methods.items()
    ]
    show(f"{name}: Hits@10", rows)


if __name__ == "__main__":
    parts = {name: partial(benchmark, name) for name in SEAL}
    parts |= {x: partial(large, x) for x in ("cora", *NETWORKS)}
    run_parts(__doc__, {}, parts)
