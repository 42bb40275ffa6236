"""The ranker beside its two parts, on the standard splits. Times are on the same threads."""

from argparse import Namespace
from functools import partial
from typing import Any

import pandas as pd
from common import run, run_parts, show, timed
from factor_networks import link_splits
from large_networks import auc, edge_split

SEAL = {"usair": 96.6, "celegans": 90.3, "ns": 98.9, "yeast": 97.9, "power": 87.6, "router": 96.4}
PARTS = ("posterior", "surroundings", "blend")


def measured(arguments: Namespace, ties: Any, pairs: Any, removed: Any, **options: Any) -> Any:
    posterior, fitting = timed(partial(run, arguments, ties, **options))
    ranker, building = timed(posterior.link_ranker)
    row = {f"AUC, {x}": 100 * auc(removed, ranker.score(*pairs.T, part=x)) for x in PARTS}
    for part in PARTS:
        row[f"AP, {part}"] = 100 * ranker.evaluate(pairs[removed], part=part)["average_precision"]
    return row | {"time over the fit's": building / fitting}


def benchmark(name: str, arguments: Namespace) -> None:
    rows = [
        measured(
            arguments,
            ties,
            test[["source", "target"]].to_numpy(),
            test["label"].to_numpy() == 1,
            symmetric=True,
        )
        for ties, test in link_splits(arguments, name, 3)
    ]
    show(name, [pd.DataFrame(rows).mean().to_dict() | {"splits": len(rows), "SEAL": SEAL[name]}])


def large(name: str, arguments: Namespace) -> None:
    show(name, [measured(arguments, *edge_split(arguments, name))])


if __name__ == "__main__":
    parts = {name: partial(benchmark, name) for name in SEAL}
    run_parts(__doc__, {}, parts | {x: partial(large, x) for x in ("facebook_pages", "slashdot")})
