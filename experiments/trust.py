"""Whether the verdict is true: coefficients, reported errors, misfits, and the time to a yes."""

import itertools
from argparse import Namespace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from common import run, run_parts, show, timed, yardstick
from scipy.signal import lfilter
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


def _signal(rng: Any, m: int, n: int, rank: int) -> Any:
    return rng.normal(size=(m, rank)) @ rng.normal(size=(rank, n))


def _with_a_typo(rng: Any, y: Any, value: int = 9999) -> Any:
    y[tuple(rng.choice(np.argwhere(~np.isnan(y))))] = value
    return y


def _matrix(rng: Any) -> Any:
    return rng.normal(_signal(rng, 100, 30, 3))


def _dominated(rng: Any) -> Any:
    u, v = (np.linalg.qr(rng.normal(size=(n, 3)))[0] for n in (100, 60))
    return rng.normal((u * [1e5, 80, 50]) @ v.T)


def _autoregressive(rng: Any) -> Any:
    return _signal(rng, 100, 30, 3) + lfilter([0.75**0.5], [1, -0.5], rng.normal(size=(100, 30)))


def _ratings(rng: Any) -> Any:
    return np.where(
        rng.random((80, 30)) < 0.6, rng.normal(3 + _signal(rng, 80, 30, 2) / 1.5, 0.5), np.nan
    )


def _answers(rng: Any) -> Any:
    return np.digitize(rng.logistic(_signal(rng, 80, 20, 2)), [-2, -0.7, 0.7, 2]) + 1.0


def _counts(rng: Any, rank: int = 0, outliers: float = 0) -> Any:
    mean = np.exp(1 + _signal(rng, 60, 30, rank) / 2 + rng.normal(0, 0.4, 30))
    y = rng.poisson(mean * rng.gamma(10, 0.1, mean.shape))
    return np.where(rng.random(y.shape) < outliers, rng.poisson(10 * mean + 10), y)


def _valued(rng: Any, correlation: float) -> Any:
    noise = rng.normal(size=(50, 50))
    angle = np.arcsin(correlation) / 2
    y = _signal(rng, 50, 50, 2) + np.cos(angle) * noise + np.sin(angle) * noise.T
    return y + np.diag(np.full(50, np.nan))


_GAUSSIAN: dict[str, Any] = {"family": "gaussian", "method": "auto"}
_OVER_SEEDS = {
    "spider": "counts.csv",
    "mite": "counts.csv",
    "lazega": "friendship.csv",
    "butland_protein": "adjacency.csv",
    "senate109": "votes.csv",
}
_RATINGS = _GAUSSIAN | {"absent": "missing"}
_POISSON = {"family": "poisson", "method": "auto"}
# Each kind of data: how to draw it, the options of its fit, and whether the model is wrong.
KINDS: dict[str, tuple[Any, dict[str, Any], bool]] = {
    "t(3) noise": (lambda r: _signal(r, 100, 30, 3) + r.standard_t(3, (100, 30)), _GAUSSIAN, True),
    "AR(1) noise": (_autoregressive, _GAUSSIAN, True),
    "columns in different units": (lambda r: _matrix(r) * r.lognormal(size=30), _GAUSSIAN, True),
    "a 9999 in a matrix": (lambda r: _with_a_typo(r, _matrix(r)), _GAUSSIAN, True),
    "a 9999 among ratings": (lambda r: _with_a_typo(r, _ratings(r)), _RATINGS, True),
    # The 9999s of a whole batch of answers would be read as a code for a gap.
    "a 44 among answers": (lambda r: _with_a_typo(r, _answers(r), 44), {"family": "ordinal"}, True),
    "counts, 1% outliers": (partial(_counts, outliers=0.01), _POISSON, True),
    "the same, negative binomial": (
        partial(_counts, outliers=0.01),
        {"family": "negative_binomial"},
        True,
    ),
    "pairs that correlate by 0.5": (
        partial(_valued, correlation=0.5),
        _GAUSSIAN | {"reciprocity": False},
        True,
    ),
    "a matrix": (_matrix, _GAUSSIAN, False),
    "a 10 x 10 matrix": (lambda r: r.normal(_signal(r, 10, 10, 3)), _GAUSSIAN, False),
    "one dominant component": (_dominated, _GAUSSIAN, False),
    "ratings": (_ratings, _RATINGS, False),
    "answers": (_answers, {"family": "ordinal"}, False),
    "counts": (partial(_counts, rank=2), _POISSON, False),
    "negative binomial counts": (partial(_counts, rank=2), {"family": "negative_binomial"}, False),
    "a valued network": (partial(_valued, correlation=0), _GAUSSIAN, False),
}


def misfits(arguments: Namespace) -> None:
    """Short runs in batches, since the checks read only a few draws."""
    rows = []
    count = 1 if arguments.quick else 30
    for seed, (name, (make, options, is_wrong)) in enumerate(KINDS.items()):
        rng = np.random.default_rng(seed)
        data = np.stack([make(rng) for _ in range(count)])
        posterior = run(arguments, data, chains=1, warmup=150, draws=50, **options)
        flagged = [not posterior[k].verdict().loc["model", "reliable"] for k in range(count)]
        row = {"data": name, "misfit": is_wrong, "flagged": f"{sum(flagged)} of {count}"}
        rows.append(row | {"median rank": int(posterior.rank.median())})
    show("The verdict's row on the model", rows)


def errors(arguments: Namespace) -> None:
    """Warm-up ends with a number of slots that can differ between seeds."""
    rows = []
    for name, file in _OVER_SEEDS.items():
        seeds = range(2 if arguments.quick else 12)
        fits = [
            run(arguments, arguments.data / name / file, family=None, seed=seed) for seed in seeds
        ]
        found = pd.DataFrame([x.diagnostics().loc["rank"] for x in fits])
        row = {"data": name, "slots": sorted({int(x.draws["slots"].max()) for x in fits})}
        row |= {"mean rank": found["mean"].mean(), "its sd": found["mean"].std()}
        rows.append(row | {"reported error": (found["mcse"] ** 2).mean() ** 0.5})
    show("The mean rank over seeds", rows)


def settling(arguments: Namespace) -> None:
    """All of insteval by default, and 35,000 of its ratings with one chain."""
    ratings = pd.read_csv(
        arguments.data / "insteval/ratings.csv.gz", nrows=3000 if arguments.quick else None
    )
    fit = partial(run, arguments, **_RATINGS, holdout=0.1)
    fit(ratings, warmup=6, draws=1)  # loads the kernels
    rows = []
    for table, chains in ((ratings, None), (ratings[:35_000], 1)):
        posterior, seconds = timed(partial(fit, table, chains=chains))
        row = {"ratings": len(table), "yardsticks": seconds / yardstick(arguments.quick)}
        row |= posterior.settings | {"RMSE": float(posterior.holdout_scores()["rmse"])}
        rows.append(row | posterior.verdict()["reliable"].to_dict())
    show("Ratings, and the rows that are reliable", rows)


if __name__ == "__main__":
    run_parts(
        __doc__,
        {x.__name__: x for x in (slopes, misfits)},
        {x.__name__: x for x in (errors, settling)},
    )
