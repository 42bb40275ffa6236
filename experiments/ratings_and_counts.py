"""The factor engine on ratings, counts and a survey, with default settings; and reading speed.

myfm and SMURFF are left out unless they are installed. A peak of memory is that of a whole
process, so run `pbmc` by itself.
"""

import importlib.util
import tempfile
import time
from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.csv
import scipy.sparse
from common import in_new_process, peak_bytes, run, run_parts, show, timed, yardstick
from sklearn.decomposition import PCA
from sklearn.model_selection import cross_val_score
from sklearn.neighbors import KNeighborsClassifier

from torchbsvd.data.files.dialect import Reading
from torchbsvd.data.files.loading import read_with
from torchbsvd.engines.factor.rules import run_length
from torchbsvd.results.verdict.bias import totals_of

# The held-out RMSE to reach, and the rank that myfm and SMURFF are given.
RATINGS = {"jester": (3.939, 32), "insteval": (1.187, 12)}
PEERS_WARMUP, PEERS_DRAWS = 100, 500
Curve = list[tuple[float, float]]  # seconds, and the RMSE of the mean so far


def ratings_split(arguments: Namespace, name: str) -> tuple[pd.DataFrame, Any]:
    table = pd.read_csv(arguments.data / name / "ratings.csv.gz")
    if arguments.quick:
        table = table[table.user.isin(table.user.unique()[:100])]
    return table, np.random.default_rng(0).random(len(table)) < 0.1


def fit_ratings(arguments: Namespace, table: Any, held: Any, **options: Any) -> Any:
    model = {"family": "gaussian", "absent": "missing", "holdout": held, "chains": 1}
    return run(arguments, table, **model | options)


def our_curve(arguments: Namespace, table: Any, held: Any) -> tuple[Curve, Any]:
    """The default run, made in steps of 20 draws, which changes none of them."""
    posterior, seconds = timed(partial(fit_ratings, arguments, table, held, draws=20))
    usual = run_length(posterior._record.problem, 1).draws
    curve = [(seconds, float(posterior.holdout_scores()["rmse"]))]
    for _ in range(0 if arguments.quick else usual // 20 - 1):
        posterior, more = timed(partial(posterior.extend, 20, progress=False))
        curve.append((curve[-1][0] + more, float(posterior.holdout_scores()["rmse"])))
    return curve, posterior


def myfm_curve(ends: Any, y: Any, held: Any, rank: int) -> Curve:
    from myfm import MyFMRegressor

    sizes = list(ends.max(0) + 1)
    x = scipy.sparse.hstack(
        [scipy.sparse.eye(k, format="csr")[j] for k, j in zip(sizes, ends.T, strict=True)]
    ).tocsr()
    start, total, curve, test = time.perf_counter(), np.zeros(held.sum()), [], x[held]

    def note(scan: int, model: Any, *_: Any) -> tuple[bool, None]:
        if scan >= PEERS_WARMUP:
            total[:] += model.predict_score(test, [])
            error = np.mean((total / (len(curve) + 1) - y[held]) ** 2) ** 0.5
            curve.append((time.perf_counter() - start, error))
        return False, None

    scans = {"n_iter": PEERS_WARMUP + PEERS_DRAWS, "n_kept_samples": 1}
    MyFMRegressor(rank).fit(x[~held], y[~held], group_shapes=sizes, callback=note, **scans)
    return curve


def smurff_curve(ends: Any, y: Any, held: Any, rank: int) -> Curve:
    import smurff

    centred, shape = y - y[~held].mean(), tuple(ends.max(0) + 1)
    train, test = (scipy.sparse.coo_matrix((centred[k], ends[k].T), shape) for k in (~held, held))
    length = {"burnin": PEERS_WARMUP, "nsamples": PEERS_DRAWS, "num_threads": 1, "verbose": 0}
    session = smurff.TrainSession(["normal"] * 2, num_latent=rank, seed=1, **length)
    session.setTrain(train, smurff.AdaptiveNoise(1.0, 10.0))
    session.setTest(test)
    start, curve = time.perf_counter(), []
    session.init()
    while (status := session.step()) is not None:
        if status.phase != "Burnin":
            curve.append((time.perf_counter() - start, status.rmse_avg))
    return curve


def ratings(name: str, arguments: Namespace) -> None:
    (table, held), (target, rank) = ratings_split(arguments, name), RATINGS[name]
    curve, posterior = our_curve(arguments, table, held)
    curves, test = {"torchbsvd": curve}, table[held]
    lower, upper = (x.cpu().numpy() for x in posterior.predict_pairs_interval(test.user, test.item))
    ends = np.stack([pd.factorize(table[k])[0] for k in ("user", "item")], 1)
    for peer, its_curve in (("myfm", myfm_curve), ("smurff", smurff_curve)):
        if importlib.util.find_spec(peer):
            curves[peer] = its_curve(ends, table.rating.to_numpy(float), held, rank)
    rows = [
        {
            "method": method,
            "RMSE": each[-1][1],
            "seconds": each[-1][0],
            "to within 0.2%": next((t for t, x in each if x <= 1.002 * target), "never"),
        }
        for method, each in curves.items()
    ]
    show(f"{name}; 90% intervals cover {test.rating.between(lower, upper).mean():.3f}", rows)


def rank_by_start(arguments: Namespace) -> None:
    rows = []
    for name in RATINGS:
        fit = partial(fit_ratings, arguments, *ratings_split(arguments, name), draws=150)
        ranks = {
            f"from {k} slots": float(fit(slots=k).draws["rank"].double().mean()) for k in (4, 64)
        }
        rows.append({"data": name} | ranks)
    show("The mean rank", rows)


def species(arguments: Namespace) -> None:
    rows, unit = [], yardstick(arguments.quick)
    for name in ("mite", "spider"):
        path = arguments.data / name / "counts.csv"
        posterior, seconds = timed(partial(run, arguments, path, family="negative_binomial"))
        table = posterior.diagnostics()
        row = {"data": name, "rank": int(posterior.rank), "yardsticks": seconds / unit}
        rows.append(row | {"worst R-hat": table.rhat.max(), "least ESS": table.ess_bulk.min()})
    show("Negative binomial, four chains", rows)


def pbmc(arguments: Namespace) -> None:
    counts = scipy.sparse.csr_array(scipy.sparse.load_npz(arguments.data / "pbmc" / "counts.npz"))
    types = pd.read_csv(arguments.data / "pbmc" / "cell_types.csv").celltype
    if arguments.quick:
        counts, types = counts[:400, :500], types[:400]
    fit = partial(run, arguments, counts, family="negative_binomial", chains=1)
    (posterior, seconds), unit = timed(fit), yardstick(arguments.quick)
    factors = posterior.factors(max(2, int(posterior.rank)))
    row = {"rank": int(posterior.rank), "yardsticks": seconds / unit, "GB": peak_bytes() / 1e9}
    row["expected over real counts"] = 1 + totals_of(posterior._signal).excess()[0]
    logs = (counts * (1e4 / np.maximum(counts.sum(1), 1)[:, None])).tocsr().log1p()
    embeddings = {"factors": (factors.u * factors.d).cpu().numpy()}
    embeddings |= {
        f"PCA, {k}": PCA(k, random_state=0).fit_transform(logs) for k in (len(factors.d), 50)
    }
    for name, points in embeddings.items():
        row[name] = cross_val_score(KNeighborsClassifier(15), points, types).mean()
    show("pbmc: cell types from 15 neighbours, in five folds", [row])


def read_once(path: Path, ours: bool) -> tuple[float, float]:
    idle = peak_bytes()
    seconds = timed(partial(read_with, path, Reading()) if ours else partial(pd.read_csv, path))[1]
    return seconds, max(1, peak_bytes() - idle)


def read_in_turn(path: Path) -> np.ndarray:
    return np.divide(*(in_new_process(partial(read_once, path, ours)) for ours in (True, False)))


def write_pairs(path: Path, lines: int) -> None:
    rng = np.random.default_rng(0)
    keys = rng.permutation(rng.integers(1, 2 * 10**12 // lines, lines).cumsum())
    i, j = np.divmod(keys, 10**6)
    edges, rated = {"source": i, "target": j}, {"user": i, "item": j, "rating": keys % 10 / 2}
    pyarrow.csv.write_csv(pyarrow.table(edges if path.stem == "edges" else rated), path)


def reading(arguments: Namespace) -> None:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for name in ("edges", "ratings"):
            path = Path(folder, f"{name}.csv")
            in_new_process(partial(write_pairs, path, 1000 if arguments.quick else 10**7))
            # One ratio varies twofold with the machine's load.
            ratios = [read_in_turn(path) for _ in range(1 if arguments.quick else 7)]
            time_ratio, memory_ratio = np.median(ratios, 0)
            rows.append({"file": name, "time": time_ratio, "memory": memory_ratio})
    show("Ten million lines, as multiples of pandas.read_csv", rows)


PARTS = {name: partial(ratings, name) for name in RATINGS}
PARTS |= {part.__name__: part for part in (rank_by_start, species, pbmc)}

if __name__ == "__main__":
    run_parts(__doc__, {"reading": reading}, PARTS)
