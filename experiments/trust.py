"""Whether the verdict is true: coefficients, reported errors, misfits, and the time to a yes."""

import itertools
from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd
from common import run, run_parts, show
from scipy.special import expit

SIZES = (60, 100, 200)
# The mean of eta, for dense and for sparse networks.
LEVELS = {"bernoulli": (-0.7, -3.2), "poisson": (0.0, -2.5)}


def network(
    rng: Any, family: str, nodes: int, level: float, directed: bool, rank: int, x: Any
) -> Any:
    """The covariate x has a slope of 1. Directed ties are returned, with a log odds ratio of 1."""
    effects = rng.normal(0, 0.5, (2, nodes))
    u, v = rng.normal(0, 0.9, (2, nodes, rank))
    eta = level + x + effects[0, :, None] + effects[int(directed)] + u @ (v if directed else u).T
    if family == "poisson":
        y = rng.poisson(np.exp(eta) * rng.gamma(5, 1 / 5, eta.shape))
    elif directed:
        weights = np.stack([0 * eta, eta, eta.T, eta + eta.T + 1])
        outcome = (weights + rng.gumbel(size=weights.shape)).argmax(0)
        y = np.triu(outcome % 2, 1) + np.triu(outcome // 2, 1).T
    else:
        y = rng.random(eta.shape) < expit(eta)
    y = y if directed else np.triu(y, 1) + np.triu(y, 1).T
    return y + np.diag(np.full(nodes, np.nan))


def slopes(arguments: Namespace) -> None:
    """A fixed length, since a batch goes on for as long as its slowest data set."""
    rows = []
    count = 2 if arguments.quick else 9
    cases = itertools.product(
        LEVELS, SIZES[: 1 if arguments.quick else None], (0, 1), (0, 1), (0, 2)
    )
    for seed, (family, nodes, sparse, directed, rank) in enumerate(cases):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=(nodes, nodes))
        x = (x + x.T) / 2**0.5
        given = family, nodes, LEVELS[family][sparse], bool(directed), rank, x
        data = np.stack([network(rng, *given) for _ in range(count)])
        posterior = run(arguments, data, family=family, covariates={"x": x}, chains=1, draws=200)
        case = {"family": family, "nodes": nodes, "sparse": sparse, "directed": directed}
        for row in posterior.coefficients().xs("x", level=1).itertuples():
            rows.append(
                case | {"rank": rank, "slope": row.mean, "cover": row.lower < 1 < row.upper}
            )
    table = pd.DataFrame(rows)
    for keys in ([], ["nodes"], ["sparse"], ["directed"], ["rank"]):
        groups = table.groupby(["family", *keys])
        means = groups[["slope", "cover"]].mean().assign(networks=groups.size()).reset_index()
        show("Slopes whose truth is 1, and the cover of 90% intervals", means.to_dict("records"))


if __name__ == "__main__":
    run_parts(__doc__, {x.__name__: x for x in (slopes,)}, {})
