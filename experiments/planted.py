"""Networks with a planted rank, whose components stand at known multiples of the noise edge."""

from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import svds
from scipy.special import expit

WEAKEST, STRONGEST = 2.0, 3.0  # in edges


def sparse_network(nodes: int, rank: int, degree: float, seed: int, edges: float = 3.0) -> Any:
    """Directed ties, in a time that follows their number. Components stand at so many `edges`.

    Factors are signs, so a tie's chance depends only on the two nodes' patterns of signs, and the
    edge is one over the root of the mean degree. Sparse logistic ties are as good as Poisson.
    """
    rng, kinds = np.random.default_rng(seed), 2**rank
    signs = 1 - 2 * (np.arange(kinds)[:, None] >> np.arange(rank) & 1)
    chances = np.exp(edges / degree**0.5 * signs @ signs.T).ravel()
    blocks = rng.choice(kinds**2, int(nodes * degree), p=chances / chances.sum())
    ends = [
        rng.permutation(nodes)[kind + kinds * rng.integers(nodes // kinds, size=len(kind))]
        for kind in np.divmod(blocks, kinds)
    ]
    ties = scipy.sparse.coo_array((np.ones(len(blocks), np.float32), ends), shape=(nodes, nodes))
    return ties.tocsr().sign()


def planted_network(
    nodes: int, rank: int, directed: bool, hubs: bool, degree: float, seed: int
) -> tuple[np.ndarray, np.ndarray, int]:
    """Ties, their linear predictor, and how many eigenvalues are negative.

    The edge is sigma_max(p (1 - p))^(-1/2) at the true chances p, so it is found by iteration.
    """
    rng = np.random.default_rng(seed)

    def frame() -> np.ndarray:
        values = rng.normal(size=(nodes, rank))
        return np.linalg.qr(values - values.mean(0))[0] * nodes**0.5

    def effects() -> np.ndarray:
        return np.log1p(rng.pareto(2.0, nodes)) * 1.5 if hubs else np.zeros(nodes)

    left, by_row = frame(), effects()
    right, by_column = (frame(), effects()) if directed else (left, by_row)
    negative = 0 if directed else rank // 4
    signs = np.where(np.arange(rank) % 4 == 1, -1, 1) if negative else 1
    signal = (left * signs * np.linspace(WEAKEST, STRONGEST, rank)) @ right.T
    intercept, edge = np.log(degree / nodes), degree**-0.5
    for _ in range(25):
        eta = intercept + by_row[:, None] + by_column + edge * signal
        chance = expit(eta)
        intercept += np.log(degree / nodes / chance.mean())
        largest = svds(chance * (1 - chance), 1, return_singular_vectors=False, rng=0)[0]
        edge = edge**0.7 * (largest**-0.5) ** 0.3
    ties = (rng.random(eta.shape) < chance).astype(np.float32)
    if not directed:
        ties = np.triu(ties, 1) + np.triu(ties, 1).T
    np.fill_diagonal(ties, np.nan)
    return ties.astype(float), eta, negative


def block_network(
    nodes: int, blocks: int, edges: float, hubs: bool, degree: float, seed: int
) -> np.ndarray:
    """An undirected degree-corrected block model, whose contrasts stand at so many `edges`.

    Blocks can be told apart once a contrast's eigenvalue passes the root of the mean degree.
    """
    rng, block = np.random.default_rng(seed), np.arange(nodes) % blocks
    activity = 1 + rng.pareto(3.0, nodes) if hubs else np.ones(nodes)
    affinity = 1 + edges / degree**0.5 * (blocks * (block[:, None] == block) - 1)
    chance = np.outer(activity, activity) * affinity
    ties = np.triu(rng.random(chance.shape) < chance * degree / nodes / chance.mean(), 1)
    return np.where(np.eye(nodes, dtype=bool), np.nan, ties + ties.T)
