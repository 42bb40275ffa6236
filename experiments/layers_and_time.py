"""Layers, forecasts and correlated pairs, with default settings."""

import itertools
from argparse import Namespace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
from common import in_new_process, peak_bytes, run, run_parts, share, show, timed, use_threads
from scipy.special import expit
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import average_precision_score, log_loss, roc_auc_score

import torchbsvd
from torchbsvd.data.layers.past import DECAY, Past

# The better of SI-VGRNN and Euler, for all ties and for new ones (King and Huang, 2022).
PUBLISHED = {"enron10": (93.9, 88.6), "colab": (86.5, 78.4)}


def array_of(arguments: Namespace, name: str, *keys: str, undirected: bool = False) -> Any:
    """[..., nodes, nodes], without loops."""
    table = pd.read_csv(arguments.data / name / "edges.csv.gz")
    nodes = 1 + table[["source", "target"]].max(axis=None)
    values = np.zeros((*(1 + table[list(keys)].max()), nodes, nodes))
    values[tuple(table[[*keys, "source", "target"]].to_numpy().T)] = table.get("value", 1)
    values = np.maximum(values, values.swapaxes(-1, -2)) if undirected else values
    return values + np.diag(np.full(nodes, np.nan))


def planted(arguments: Namespace) -> None:
    """Six layers of 80 nodes, each with two of four components. Half of them are undirected."""
    ranks = []
    for seed in range(2 if arguments.quick else 20):
        rng = np.random.default_rng(100 + seed)
        rows = rng.normal(size=(4, 80))
        columns = rows if seed % 2 else rng.normal(size=(4, 80))
        weights = np.array([np.isin(range(4), x) for x in itertools.combinations(range(4), 2)])
        eta = np.einsum("lk,ki,kj->lij", weights, rows, columns) - 1.5
        y = 1.0 * (rng.logistic(size=eta.shape) < eta)
        y = np.triu(y) + np.triu(y, 1).swapaxes(1, 2) if seed % 2 else y
        ranks.append(int(run(arguments, y + np.diag(np.full(80, np.nan)), layers=True).rank))
    show("A planted rank of 4", [{"found": f"{ranks.count(4)} of {len(ranks)}", "ranks": ranks}])


def correlated_pairs(arguments: Namespace) -> None:
    """Networks of 40 nodes, whose pairs correlate by 0.8, with a symmetric covariate."""
    rng, count = np.random.default_rng(1), 2 if arguments.quick else 300
    x, shared = (
        np.triu(z) + np.triu(z, 1).swapaxes(1, 2) for z in rng.normal(size=(2, count, 40, 40))
    )
    y = 0.5 * x + rng.normal(0, 0.5, (count, 40, 1)) + rng.normal(0, 0.5, (count, 1, 40))
    y += 0.8**0.5 * shared + 0.2**0.5 * rng.normal(size=y.shape) + np.diag(np.full(40, np.nan))
    rows = []
    for reciprocity in (None, False):
        options = {"family": "gaussian", "effects": "both", "chains": 1, "draws": 200}
        posterior = run(arguments, y, covariates={"x": x}, reciprocity=reciprocity, **options)
        slopes = posterior.coefficients().xs("x", level="coefficient")
        covered = (slopes["lower"] < 0.5) & (slopes["upper"] > 0.5)
        rows.append({"reciprocity": reciprocity is None, "90% intervals cover": share(covered)})
    show("The slope among correlated pairs", rows)


def lags_of(steps: Any, cells: Any) -> Any:
    """[cells, lags] after these steps of an undirected network: those that the fit has."""
    empty = scipy.sparse.csr_array(steps.shape[1:])
    past = Past(empty, empty, one_mode=True, undirected=True, has_paths=True, centre=0.0)
    for step in map(np.nan_to_num, steps):
        last = scipy.sparse.csr_array(step)
        past = Past(last, DECAY * past.decayed + last, True, True, True, 0.0)
    of_nodes = [x[:, None] + x for x in past.of_nodes().values()]
    return np.stack(
        [x[cells] for x in [x.toarray() for x in past.of_cells().values()] + of_nodes], 1
    )


def decayed_katz(steps: Any) -> Any:
    count = np.tensordot(DECAY ** np.arange(len(steps))[::-1], np.nan_to_num(steps), 1)
    degree = count.sum(1)
    step = count / np.sqrt(np.outer(degree + 1, degree + 1))
    return np.linalg.inv(np.eye(len(step)) - 0.8 * step) * np.sqrt(np.outer(degree, degree))


def forecasts(name: str, arguments: Namespace) -> None:
    """Each of the last three steps, from all before it, over all pairs."""
    y = array_of(arguments, name, "time", undirected=True)
    upper = np.triu_indices(y.shape[1], 1)
    rows = []
    for step in range(len(y) - (1 if arguments.quick else 3), len(y)):
        posterior, seconds = timed(partial(run, arguments, y[:step], time=True))
        lags = np.concatenate([lags_of(y[:k], upper) for k in range(1, step)])
        regression = LogisticRegression(C=100, max_iter=1000).fit(lags, y[1:step, *upper].ravel())
        future, blending = timed(posterior.forecast)
        print(f"Step {step}: the posterior's share is {future.posterior_share}")
        ours = {"torchbsvd": future, "without the blend": posterior.forecast(blend=False)}
        scores = {name: x.predict().cpu().numpy()[upper] for name, x in ours.items()}
        scores["logistic regression"] = regression.predict_proba(lags_of(y[:step], upper))[:, 1]
        scores["decayed Katz"] = decayed_katz(y[:step])[upper]
        truth, is_new = y[step][upper], y[step - 1][upper] == 0
        for method, x in scores.items():
            row = {"method": method, "all ties": 100 * roc_auc_score(truth, x)}
            row["new ties"] = 100 * roc_auc_score(truth[is_new], x[is_new])
            row["log loss"] = np.nan if "Katz" in method else log_loss(truth, x)
            times = {"torchbsvd": seconds + blending, "without the blend": seconds}
            rows.append(row | {"seconds": times.get(method, np.nan)})
    means = pd.DataFrame(rows).groupby("method", sort=False).mean().reset_index()
    published = dict(
        zip(("method", "all ties", "new ties"), ("published", *PUBLISHED[name]), strict=True)
    )
    show(name, [*means.to_dict("records"), published])


def valued(name: str, arguments: Namespace) -> None:
    """The last step, from all before it."""
    is_trade = name == "comtrade"
    y = array_of(arguments, name, *["layer"] * is_trade, "time")
    before, truth = y[..., :-1, :, :], y[..., -1, :, :]
    seen = ~np.isnan(truth)
    rows = []
    for family in ("gaussian", "student_t") if is_trade else ("ordinal",):
        future = run(arguments, before, layers=is_trade, time=True, family=family).forecast()
        lower, upper = (x.cpu().numpy() for x in future.predict_interval())
        guesses = {
            "RMSE": future.predict().cpu().numpy(),
            "of the last step": before[..., -1, :, :],
        }
        guesses["of the mean"] = np.nanmean(before)
        row = {k: np.sqrt(np.mean((x - truth)[seen] ** 2)) for k, x in guesses.items()}
        cover = ((lower <= truth) & (truth <= upper))[seen].mean()
        rows.append({"family": family} | row | {"90% intervals cover": cover})
    show(name, rows)


def kinships(arguments: Namespace) -> None:
    table = pd.read_csv(arguments.data / "kinships" / "edges.csv.gz")
    y = np.zeros((26, 104, 104))
    y[tuple(table[["layer", "source", "target"]].to_numpy().T)] = 1
    held = np.random.default_rng(0).random(y.shape) < 0.1
    posterior, seconds = timed(partial(run, arguments, y, layers=True, holdout=held))
    cells = posterior.holdout_cells()
    precision = average_precision_score(cells["value"], cells["prediction"])
    show(
        "kinships",
        [{"average precision": precision, "rank": int(posterior.rank), "seconds": seconds}],
    )


def together(name: str, arguments: Namespace) -> None:
    """The same tenth of the cells, held out of one fit and of a fit for each layer."""
    if name == "lazega":
        files = (arguments.data / name / f"{x}.csv" for x in ("advice", "friendship", "cowork"))
        y = np.stack([pd.read_csv(file, index_col=0) for file in files])
    else:
        y = array_of(arguments, name, "layer", undirected=True)
    held = np.random.default_rng(0).random(y.shape) < 0.1
    is_symmetric = (np.nan_to_num(y) == np.nan_to_num(y).swapaxes(1, 2)).all((1, 2), keepdims=True)
    held = np.where(is_symmetric, np.triu(held) | np.triu(held).swapaxes(1, 2), held) & ~np.isnan(y)
    apart = [
        run(arguments, x, holdout=mask).predict().cpu() for x, mask in zip(y, held, strict=True)
    ]
    ways = {"one fit": run(arguments, y, layers=True, holdout=held).predict().cpu().numpy()}
    ways["separate fits"] = np.stack(apart)
    scores = {"log loss": log_loss, "AUC": roc_auc_score}
    show(
        name,
        [{"way": k} | {s: f(y[held], x[held]) for s, f in scores.items()} for k, x in ways.items()],
    )


def changing_network(nodes: int, steps: int) -> list[Any]:
    """Ten ties a node in each step. Half last into the next, and most lie within 8 groups."""
    rng = np.random.default_rng(0)
    found = []
    ends = np.zeros((0, 2), int)
    for _ in range(steps):
        ends = ends[rng.random(len(ends)) < 0.5]
        new = rng.integers(nodes, size=(5 * nodes - len(ends), 2))
        within = rng.random(len(new)) < expit(1.5)
        new[within, 1] = (new[within, 1] // 8 * 8 + new[within, 0] % 8) % nodes
        ends = np.concatenate([ends, new[new[:, 0] != new[:, 1]]])
        ties = scipy.sparse.csr_array((np.ones(len(ends), np.float32), ends.T), (nodes, nodes))
        found.append((ties + ties.T).sign())
    return found


def scans(nodes: int, whole: bool, **options: Any) -> dict[str, Any]:
    use_threads(1)
    steps = changing_network(nodes, 10)
    y = steps if options else steps[0]
    fixed = {"family": "bernoulli", "zeros": "sampled", "chains": 2, "seed": 0}
    sampler = torchbsvd.Sampler(y, **fixed, **options, slots=16)
    seconds = np.median([timed(sampler.step)[1] for _ in range(7)][2:])
    del sampler
    if whole:
        torchbsvd.fit(
            y, family="bernoulli", seed=0, progress=False, **options
        ).forecast().predict_pairs(0, 1)
    return {"seconds a scan": seconds, "GB": peak_bytes() / 1e9}


def large(arguments: Namespace, whole: bool = False) -> None:
    """30,000 nodes. With `whole`, the memory is that of a default fit and a forecast."""
    nodes = 400 if arguments.quick else 30_000
    cases = {
        "one step": {},
        "ten steps": {"time": True},
        "without lags": {"time": True, "lags": False},
    }
    cases = {"ten steps": cases["ten steps"]} if whole else cases
    show(
        "Scans",
        [{"data": k} | in_new_process(partial(scans, nodes, whole, **x)) for k, x in cases.items()],
    )


if __name__ == "__main__":
    simulated = {x.__name__: x for x in (planted, correlated_pairs, large)}
    real = {name: partial(forecasts, name) for name in PUBLISHED} | {"kinships": kinships}
    real |= {name: partial(valued, name) for name in ("dutchcollege", "coldwar", "comtrade")}
    real |= {name: partial(together, name) for name in ("aucs", "lazega")}
    run_parts(__doc__, simulated | {"large_fit": partial(large, whole=True)}, real)
