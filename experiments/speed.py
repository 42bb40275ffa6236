"""Effective draws of the rank for the time spent, on complete Gaussian data.

Times are in yardsticks, taken in the same run: one numpy.linalg.svd of a 1000 x 1000 matrix.
"""

from argparse import Namespace
from functools import partial
from typing import Any

import numpy as np
from common import parse_arguments, show, timed, yardstick

import torchbsvd
from torchbsvd import diagnostics

# The chains, warm-up and draws that docs/speed.md recommends for throughput.
RECOMMENDED = {
    (10, 10): (1024, 80, 1120),
    (100, 10): (256, 50, 750),
    (100, 100): (128, 30, 370),
    (1000, 1000): (32, 25, 275),
}


def measure(arguments: Namespace, y: Any, **options: Any) -> dict[str, float]:
    """One fit, with the time of its set-up and warm-up."""
    options |= {"chains": 2, "warmup": 1, "draws": 8} if arguments.quick else {}
    posterior, seconds = timed(
        partial(torchbsvd.fit, y, seed=0, device=arguments.device, progress=False, **options)
    )
    ranks = posterior.draws["rank"]
    return {
        "seconds": seconds,
        "ess": float(diagnostics.ess_mean(ranks)),
        "rhat": float(diagnostics.rhat(ranks).nan_to_num(1.0)),
    }


def five_matrices(arguments: Namespace, m: int, n: int, **options: Any) -> list[dict[str, float]]:
    """The yardstick is taken around each fit, since a machine's speed drifts."""
    runs, before = [], yardstick(arguments.quick)
    for seed in range(1 if arguments.quick else 5):
        run = measure(
            arguments,
            torchbsvd.simulate(*((min(m, 20), 10) if arguments.quick else (m, n)), seed=100 + seed),
            **options,
        )
        after = yardstick(arguments.quick)
        runs.append(run | {"yardsticks": 2 * run["seconds"] / (before + after)})
        before = after
    return runs


def listed(values: Any, digits: int = 0) -> str:
    return ", ".join(f"{value:.{digits}f}" for value in values)


def throughput(arguments: Namespace) -> None:
    for (m, n), (chains, warmup, draws) in RECOMMENDED.items():
        runs = five_matrices(arguments, m, n, chains=chains, warmup=warmup, draws=draws)
        rates = [run["ess"] / run["yardsticks"] for run in runs]
        counted = [rate * (run["rhat"] < 1.05) for rate, run in zip(rates, runs, strict=True)]
        row = {
            "chains": chains,
            "median": float(np.median(counted)),
            "each": listed(rates, 1),
            "R-hat": listed((run["rhat"] for run in runs), 3),
        }
        show(
            f"{m} x {n}: effective draws a yardstick; a run with R-hat of 1.05 or more counts as 0",
            [row],
        )


def everyday(arguments: Namespace) -> None:
    runs = five_matrices(arguments, 100, 100)
    rows = [
        {
            "quantity": name,
            "median": float(np.median([run[name] for run in runs])),
            "each": listed((run[name] for run in runs), 2),
        }
        for name in ("ess", "yardsticks", "seconds", "rhat")
    ]
    show("Default fit of one 100 x 100 matrix", rows)


def large(arguments: Namespace) -> None:
    size = 50 if arguments.quick else 5000
    y = torchbsvd.simulate(size, size, seed=100)
    _, decomposition = timed(partial(np.linalg.svd, y.numpy()))
    run = measure(arguments, y, chains=8, warmup=40, draws=460)
    show(f"{size} x {size}", [run | {"time over one numpy SVD": run["seconds"] / decomposition}])


def batches(arguments: Namespace) -> None:
    count, scans = (3, 1) if arguments.quick else (100, 25)
    y, rows = torchbsvd.simulate(100, 100, datasets=count, seed=100), []
    for chains in (1, 4):
        fit = partial(
            torchbsvd.fit,
            chains=chains,
            warmup=scans,
            draws=scans,
            seed=0,
            device=arguments.device,
            progress=False,
        )
        _, together = timed(partial(fit, y))
        apart = sum(timed(partial(fit, matrix))[1] for matrix in y)
        rows.append({"chains": chains, "times faster in one batch": apart / together})
    y[0] = torchbsvd.simulate(100, 100, 50, strength=(2, 3), seed=100)
    show(f"{count} matrices of 100 x 100, {2 * scans} scans", rows)
    show(
        "The same batch with one matrix of rank 50",
        [{"time over that without": timed(partial(fit, y))[1] / together}],
    )


PARTS = {"throughput": throughput, "everyday": everyday, "large": large, "batches": batches}

if __name__ == "__main__":
    given = parse_arguments(__doc__, PARTS)
    for part in given.only:
        PARTS[part](given)
