"""The rank of a network with a planted one: the posterior against two spectral rules.

Row and column effects are a component of the adjacency matrix, so the rules should find one more.
"""

import itertools
from argparse import Namespace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
from common import parse_arguments, run, show, timed
from planted import planted_network
from scipy.sparse.linalg import svds
from scipy.stats import norm

MOST, NODES, MEAN_DEGREE = 20, 400, 30
TEST_SHARE, SPLITS, LEVEL = 0.05, 10, 0.05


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


def one_network(
    arguments: Namespace, seed: int, rank: int, directed: bool, hubs: bool
) -> list[Any]:
    y = planted_network(60 if arguments.quick else NODES, rank, directed, hubs, MEAN_DEGREE, seed)[
        0
    ]
    ties = scipy.sparse.csr_array(np.nan_to_num(y))
    posterior, seconds = timed(partial(run, arguments, y, chains=1, seed=seed))
    rows = [("torchbsvd", int(posterior.rank), seconds)]
    for rule in (scree_elbow, second_elbow, cross_validated_eigenvalues):
        found, seconds = timed(partial(rule, ties, directed))
        rows.append((rule.__name__, found - 1, seconds))
    return [(name, rank, hubs, found == rank, found, seconds) for name, found, seconds in rows]


if __name__ == "__main__":
    given = parse_arguments(__doc__)
    kinds = itertools.product((0, 4, 8), (False, True), (False, True))
    cases = list(enumerate(kinds, 500))[4:5] if given.quick else enumerate(kinds, 500)
    rows = [row for seed, kind in cases for row in one_network(given, seed, *kind)]
    table = pd.DataFrame(rows, columns=["method", "planted", "hubs", "right", "found", "seconds"])
    summary = table.groupby(["method", "planted"]).agg(
        right=("right", "sum"),
        of=("right", "size"),
        found=("found", list),
        seconds=("seconds", "median"),
    )
    show("Planted ranks", summary.reset_index().to_dict("records"))
