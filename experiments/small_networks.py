"""Default fits of small networks and tables: their time, and their models beside the others'.

For the times, pass `--threads 2` and leave the machine idle.
"""

from argparse import Namespace
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from common import run, run_parts, share, show, timed, yardstick

import torchbsvd

CASES: dict[str, dict[str, Any]] = {
    "lazega/friendship.csv": {},
    "mite/counts.csv": {"family": "negative_binomial"},
    "butland_protein/adjacency.csv": {},
    "senate109/votes.csv": {},
    "link_benchmarks/usair/edges.csv": {"symmetric": True},
    "bfi/items.csv": {"family": "ordinal"},
    "email_eu_core/edges.csv": {},
}
SEEDS = 3


def plain_call(arguments: Namespace, file: str, **options: Any) -> torchbsvd.Posterior:
    if file.startswith("lazega"):
        nodes = pd.read_csv(arguments.data / "lazega/node_covariates.csv", index_col=0)
        options |= {"row_covariates": nodes, "column_covariates": nodes}
    options = {"method": "auto"} | CASES.get(file, {}) | options
    return run(arguments, arguments.data / file, **options)


def default_fits(arguments: Namespace) -> None:
    """A default run goes on until it has enough, so its length differs by seed."""
    rows = []
    for file in list(CASES)[: 1 if arguments.quick else None]:
        plain_call(arguments, file, warmup=9, draws=4)
        times, draws, doubts = [], [], []
        for seed in range(1 if arguments.quick or "email" in file else SEEDS):
            posterior, seconds = timed(partial(plain_call, arguments, file, seed=seed))
            times.append([seconds, seconds / yardstick(arguments.quick)])
            draws.append(posterior.draws["rank"].shape[1])
            reliable = posterior.verdict()["reliable"]
            doubts += list(reliable.index[~reliable])
        seconds, yardsticks = np.transpose(times)
        row = {"data": file, "seconds": np.median(seconds), "yardsticks": np.median(yardsticks)}
        row |= {"least": yardsticks.min(), "most": yardsticks.max(), "draws": np.median(draws)}
        rows.append(row | {"rows not reliable": pd.Series(doubts).value_counts().to_dict()})
    show(f"Default fits from the file on, the median over {SEEDS} seeds; email has one", rows)


def discrete_engines(arguments: Namespace) -> None:
    """Both engines take small binary data and counts. Each gets the same held-out cells."""
    files = "lazega/friendship.csv", "lazega/advice.csv", "butland_protein/adjacency.csv"
    files += "senate109/votes.csv", "mite/counts.csv", "spider/counts.csv"
    rows = []
    for file in files[: 1 if arguments.quick else None]:
        row: dict[str, Any] = {"data": file}
        for method in ("factor", "latent"):
            options = {"family": "poisson" if "counts" in file else "bernoulli", "method": method}
            fit = partial(run, arguments, arguments.data / file, holdout=0.1, draws=300, **options)
            scores = [
                fit(seed=seed).holdout_scores() for seed in range(1 if arguments.quick else 3)
            ]
            row[method] = np.mean([float(x["log_density"]) for x in scores])
        rows.append(row)
    show("Held-out log predictive density", rows)


def gaps(arguments: Namespace) -> None:
    """Measurements with many gaps are fitted as ratings. The paper's model is the other choice."""
    rng, rows = np.random.default_rng(0), []
    count = 2 if arguments.quick else 6
    for missing, noise, effects in product((0.3, 0.7), (0.1, 1), (0, 1)):
        signal = rng.normal(size=(count, 60, 3)) @ rng.normal(size=(count, 3, 30))
        signal += effects * (3 + rng.normal(size=(count, 60, 1)) + rng.normal(size=(count, 1, 30)))
        hidden = rng.random(signal.shape) < missing
        data = np.where(hidden, np.nan, rng.normal(signal, noise))
        row = {"missing": missing, "noise sd": noise, "with effects": bool(effects)}
        for name, method in {"the default": "auto", "the paper's": "latent"}.items():
            means = run(arguments, data, family="gaussian", method=method, draws=200).predict()
            row[name] = np.sqrt(np.square(np.asarray(means) - signal)[hidden].mean())
        rows.append(row)
    show(f"RMSE of the missing cells' signal, in {count} matrices of 60 x 30 and rank 3", rows)


def heavy_tails(arguments: Namespace) -> None:
    rng = np.random.default_rng(0)
    count = 2 if arguments.quick else 30
    signal = rng.normal(size=(count, 100, 3)) @ rng.normal(size=(count, 3, 30))
    data = signal + rng.standard_t(3, signal.shape)
    rows = []
    for family in ("gaussian", "student_t"):
        ranks = run(arguments, data, family=family, method="auto").rank
        row = {"family": family, "rank 3": share(ranks == 3)}
        rows.append(row | {"lowest": int(ranks.min()), "highest": int(ranks.max())})
    show(f"{count} matrices of 100 x 30 and rank 3, with t(3) noise", rows)


if __name__ == "__main__":
    on_real_data = {x.__name__: x for x in (default_fits, discrete_engines)}
    run_parts(__doc__, {x.__name__: x for x in (gaps, heavy_tails)}, on_real_data)
