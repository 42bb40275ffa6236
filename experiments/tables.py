"""The plain call on tables: filling gaps, the rank, pooled slopes, growth, and the choice."""

import runpy
from argparse import Namespace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import scipy
from common import run, run_parts, share, show, timed, yardstick

import torchbsvd

_KINDS = "number", "skewed", "count", "answer", "binary", "category"


def plain_call(arguments: Namespace, data: Any, **options: Any) -> torchbsvd.Posterior:
    return run(arguments, data, **{"family": None, "method": "auto"} | options)


def gaps(arguments: Namespace) -> None:
    """A fifth of the cells are hidden. The means and modes of the columns score 1."""
    folder = arguments.data / "tables"
    scoring = runpy.run_path(str(folder / "score.py"))
    peers = pd.read_csv(folder / "peers.csv").pivot(index="table", columns="method", values="score")
    rows = []
    for name in ["wine"] if arguments.quick else peers.index:
        table, kinds = scoring["load"](folder, name)
        hidden = scoring["hide"](table, 0)
        posterior, seconds = timed(partial(plain_call, arguments, hidden))
        row = {
            "table": name,
            "torchbsvd": scoring["score"](table, hidden, posterior.complete(), kinds),
        }
        row |= peers.loc[name, ["forest", "iterative", "knn"]].to_dict()
        row |= {"yardsticks": seconds / yardstick(arguments.quick), "rank": int(posterior.rank)}
        reliable = posterior.verdict()["reliable"]
        rows.append(row | {"not reliable": ", ".join(reliable.index[~reliable])})
    mean = pd.DataFrame(rows).mean(numeric_only=True).to_dict()
    show("The error in hidden cells", [*rows, {"table": "mean"} | mean])


def mixed_table(rng: Any, rows: int, width: int, rank: int, correlation: float = 0) -> pd.DataFrame:
    """Each column loads 0.55 to 0.85 on one factor, and has a kind and a unit by chance."""
    factors = (1 - correlation) ** 0.5 * rng.normal(size=(rows, max(rank, 1)))
    factors += correlation**0.5 * rng.normal(size=(rows, 1))
    columns = {}
    for j in range(width):
        loading = rng.uniform(0.55, 0.85) * rng.choice([-1, 1]) * (rank > 0)
        common = loading * factors[:, j % factors.shape[1]]
        z, unit = rng.normal(common, (1 - loading**2) ** 0.5), 10 ** rng.uniform(-2, 3)
        utilities = rng.normal(np.outer(common / (1 - loading**2) ** 0.5, [-1, 0, 1]))
        columns[f"x{j}"] = {
            "number": unit * (z + rng.normal(0, 5)),
            "skewed": unit * np.exp(z),
            "count": np.floor(np.exp(z + 0.5)),
            "answer": np.digitize(z, [-1.2, -0.4, 0.3, 1]) + 1,
            "binary": np.where(z > rng.uniform(-0.8, 0.8), "yes", "no"),
            "category": np.array(["red", "green", "blue"])[utilities.argmax(1)],
        }[rng.choice(_KINDS)]
    return pd.DataFrame(columns)


def ranks(arguments: Namespace) -> None:
    """Of 200 to 1,000 rows, 4 to 6 columns a factor, and up to a tenth missing."""
    rng, found = np.random.default_rng(1), []
    for k in range(2 if arguments.quick else 204):
        rank, correlation = k % 6, 0.3 * (k // 6 % 2)
        width = rank * rng.integers(4, 7) if rank > 1 else rng.integers(6, 21)
        table = mixed_table(rng, rng.choice([200, 400, 1000]), width, rank, correlation)
        posterior = plain_call(arguments, table.mask(rng.random(table.shape) < rng.uniform(0, 0.1)))
        reliable = posterior.verdict().loc["rank", "reliable"]
        found.append({"rank": rank, "right": int(posterior.rank) == rank, "reliable": reliable})
    every = pd.DataFrame(found)
    groups = {"all": every, "called reliable": every[every["reliable"]]} | dict(
        list(every.groupby("rank"))
    )
    show(
        "The rank",
        [{"tables": k, "count": len(x), "right": share(x["right"])} for k, x in groups.items()],
    )


def pooled_slopes(arguments: Namespace) -> None:
    """y has a slope of 3 on x. Whether x is missing depends on y, and whether y is on w."""
    rng, tables = np.random.default_rng(1), []
    for _ in range(2 if arguments.quick else 100):
        w, side = rng.normal(size=400), rng.random(400) < 0.4
        x = 0.5 * w + rng.normal(0, 0.87, 400)
        y = rng.normal(3 * x, 3)
        table = pd.DataFrame(
            {"x": x, "y": 100 + y, "w": np.exp(w), "side": np.where(side, "a", "b")}
        )
        lacks_x = rng.random(400) < scipy.special.expit(y / 4 - 1)
        lacks_y = ~lacks_x & (rng.random(400) < scipy.special.expit(w - 2))
        tables.append(table.assign(x=table["x"].mask(lacks_x), y=table["y"].mask(lacks_y)))
    copies = plain_call(arguments, tables).complete(draws=20)
    slopes, covers = [], []
    for k in range(len(tables)):
        fits = [scipy.stats.linregress(x.loc[k, "x"], x.loc[k, "y"]) for x in copies]
        each, within = np.array([x.slope for x in fits]), np.mean([x.stderr**2 for x in fits])
        between = (1 + 1 / len(fits)) * each.var(ddof=1)
        law = scipy.stats.t((len(fits) - 1) * (1 + within / between) ** 2)
        slopes.append(each.mean())
        covers.append(abs(each.mean() - 3) < law.isf(0.05) * (within + between) ** 0.5)
    whole = [scipy.stats.linregress(*x.dropna()[["x", "y"]].T.to_numpy()).slope for x in tables]
    row = {"pooled slope": np.mean(slopes), "90% intervals cover": share(covers)}
    show("Rubin's rules", [row | {"slope of the whole rows alone": np.mean(whole)}])


def growth(arguments: Namespace) -> None:
    """The same number of scans at each size. A default run has no more at the larger one."""
    rng, rows = np.random.default_rng(0), []
    for count in (100, 1000) if arguments.quick else (10_000, 100_000):
        table = mixed_table(rng, count, 50, 5).mask(rng.random((count, 50)) < 0.1)
        seconds = timed(partial(plain_call, arguments, table, warmup=10, draws=10))[1]
        rows.append({"rows": count, "seconds for 20 scans, with the set-up": seconds})
    show("50 mixed columns", rows)


def choice(arguments: Namespace) -> None:
    """The plain call beside the options that suit each set, on the same held-out tenth."""
    cases: dict[str, list[dict[str, Any]]] = {
        "cornelius_maize/yield.csv": [{"effects": "both"}, {"effects": "both", "noise": "scaled"}],
        "gauch_soy/yield.csv": [{"effects": "both"}, {"effects": "both", "noise": "scaled"}],
        "spider/counts.csv": [{"family": "negative_binomial"}, {"family": "poisson"}],
        "mite/counts.csv": [{"family": "negative_binomial"}, {"family": "poisson"}],
        "bfi/items.csv": [{"family": "ordinal"}],
        "lazega/friendship.csv": [{"family": "bernoulli"}],
        "senate109/votes.csv": [{"family": "bernoulli"}],
    }
    rows = []
    for file, others in list(cases.items())[: 1 if arguments.quick else None]:
        for options in ({}, *({"family": "gaussian"} | x for x in others)):
            posterior = plain_call(arguments, arguments.data / file, holdout=0.1, **options)
            cells = posterior.holdout_cells()
            row = {
                "data": file,
                "call": options or f"plain: {posterior._record.problem.family.name}",
            }
            row["log density"] = float(posterior.holdout_scores()["log_density"])
            rows.append(row | {"RMSE": (cells["value"] - cells["prediction"]).pow(2).mean() ** 0.5})
    show("Held-out cells", rows)


if __name__ == "__main__":
    simulated = {x.__name__: x for x in (ranks, pooled_slopes, growth)}
    run_parts(__doc__, simulated, {x.__name__: x for x in (gaps, choice)})
