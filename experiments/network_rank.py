"""The rank of a network with a planted one: the posterior against three spectral rules.

The effects are a component of the adjacency matrix, so one is taken off the rules' ranks.
"""

import itertools
from argparse import Namespace
from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
from common import parse_arguments, run, show, timed
from planted import block_network, planted_network
from scipy.sparse.linalg import svds
from scipy.stats import norm

# Nodes, and the ranks that are planted in each of the four kinds of network.
PLANTED = {300: (0, 4, 8), 600: (0, 4, 8, 0, 4, 8), 1000: (4,), 2000: (8,)}
MEAN_DEGREE, BLOCKS = 30, 5
MOST, TEST_SHARE, SPLITS, LEVEL = 20, 0.05, 10, 0.05


def scree_elbow(ties: Any, directed: bool, skipped: int = 0) -> int:
    """Zhu and Ghodsi (2006): the best split of the leading values into two normal groups."""
    values = np.sort(svds(ties, MOST + skipped, return_singular_vectors=False, rng=0))[:MOST][::-1]
    spread = [k * values[:k].var() + (MOST - k) * values[k:].var() for k in range(1, MOST)]
    return int(np.argmin(spread)) + 1 + skipped


def second_elbow(ties: Any, directed: bool) -> int:
    """Without the first value, which holds the degrees and dwarfs the others."""
    return scree_elbow(ties, directed, skipped=1)


def cross_validated_eigenvalues(ties: Any, directed: bool) -> int:
    """Chen, Roch, Rohe and Yu (2021): vectors from most of the edges, tested on the others.

    Singular vectors stand in for eigenvectors, so that negative eigenvalues count too.
    """
    rng, scores = np.random.default_rng(0), np.zeros(MOST)
    edges = scipy.sparse.coo_array(ties if directed else scipy.sparse.triu(ties))
    for _ in range(SPLITS):
        tested = rng.random(edges.nnz) < TEST_SHARE
        test, train = (
            scipy.sparse.coo_array((1.0 * x, edges.coords), ties.shape) for x in (tested, ~tested)
        )
        if not directed:
            test, train = test + test.T, train + train.T
        sent, received = (x + x.mean() for x in (train.sum(1), train.sum(0)))
        left, values, right = svds(train / np.sqrt(sent)[:, None] / np.sqrt(received), MOST, rng=0)
        left, right = left[:, np.argsort(-values)], right.T[:, np.argsort(-values)]
        variance = (2 - directed) * TEST_SHARE * (left**2 * (ties @ right**2)).sum(0)
        scores += (left * (test @ right)).sum(0) / np.sqrt(variance) / SPLITS
    return int(np.argmin(np.r_[scores > norm.isf(LEVEL), False]))


RULES = (scree_elbow, second_elbow, cross_validated_eigenvalues)


def compared(
    arguments: Namespace, y: np.ndarray, directed: bool, seed: int
) -> tuple[Any, dict[str, Any]]:
    """The fit, and each method's rank and time."""
    ties = scipy.sparse.csr_array(np.nan_to_num(y))
    chains = {"chains": 1} if len(y) > 300 else {}
    posterior, seconds = timed(partial(run, arguments, y, seed=seed, **chains))
    row = {"torchbsvd": int(posterior.rank), "its seconds": seconds}
    for rule in RULES:
        found, seconds = timed(partial(rule, ties, directed))
        row |= {rule.__name__: found - 1, f"{rule.__name__} seconds": seconds}
    return posterior, row


def factor_row(
    arguments: Namespace, seed: int, nodes: int, rank: int, directed: bool, hubs: bool
) -> dict[str, Any]:
    y, eta, negative = planted_network(nodes, rank, directed, hubs, MEAN_DEGREE, seed)
    posterior, ranks = compared(arguments, y, directed, seed)
    lower, upper = (bound.cpu().numpy() for bound in posterior.interval(0.9))
    row = {"nodes": nodes, "directed": directed, "hubs": hubs, "planted": rank} | ranks
    row["signs right"] = int((posterior.factors().d < 0).sum()) == negative
    row["90% intervals cover"] = float(((lower <= eta) & (eta <= upper))[~np.isnan(y)].mean())
    return row


def block_row(
    arguments: Namespace, seed: int, nodes: int, edges: float, hubs: bool
) -> dict[str, Any]:
    y = block_network(nodes, BLOCKS, edges, hubs, MEAN_DEGREE, seed)
    ranks = compared(arguments, y, False, seed)[1]
    return {"edges": edges, "hubs": hubs, "planted": BLOCKS - 1} | ranks


def report(rows: Iterable[dict[str, Any]], by: str) -> None:
    done = []
    for row in rows:
        show("A network", [row])
        done.append(row)
    table = pd.DataFrame(done)
    methods = ["torchbsvd", *(rule.__name__ for rule in RULES)]
    table[methods] = table[methods].eq(table["planted"], axis=0)
    show(
        "The share with the right rank, and means",
        table.groupby(by).mean().reset_index().to_dict("records"),
    )


def factors(arguments: Namespace, sizes: tuple[int, ...]) -> None:
    """Networks from our model."""
    settings = [(size, rank) for size, ranks in PLANTED.items() for rank in ranks]
    cases = enumerate(itertools.product(settings, (False, True), (False, True)), 100)
    chosen = [(seed, *setting, *kind) for seed, (setting, *kind) in cases if setting[0] in sizes]
    chosen = [(0, 80, 4, False, False)] if arguments.quick else chosen
    report((factor_row(arguments, *case) for case in chosen), "planted")


def blocks(arguments: Namespace) -> None:
    """Networks from the model that the spectral rules assume."""
    kinds = itertools.product((400,), (1.5, 2.5), (False, True, False, True))
    chosen = [(0, (80, 2.5, False))] if arguments.quick else enumerate(kinds, 500)
    report((block_row(arguments, seed, *kind) for seed, kind in chosen), "edges")


PARTS = {
    "small": partial(factors, sizes=(300, 600)),
    "large": partial(factors, sizes=(1000, 2000)),
    "blocks": blocks,
}

if __name__ == "__main__":
    given = parse_arguments(__doc__, PARTS)
    for part in given.only:
        PARTS[part](given)
