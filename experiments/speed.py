"""Effective draws of the rank for the time spent, on complete Gaussian data.

Times are in yardsticks, taken in the same run: one numpy.linalg.svd of a 1000 x 1000 matrix.
"""

from argparse import Namespace
from functools import partial
from typing import Any

import numpy as np
import torch
from common import parse_arguments, show, timed, yardstick

import torchbsvd
from torchbsvd import diagnostics

# The chains, warm-up and draws that docs/speed.md recommends for throughput.
RECOMMENDED = {
    (10, 10): (512, 150, 850),
    (100, 10): (256, 100, 700),
    (100, 100): (128, 60, 540),
    (1000, 1000): (32, 40, 460),
}
EVERYDAY = {
    "detectable": ((40, 20), (100, 10), (100, 100), (1000, 1000)),
    "empirical_bayes": ((10, 10), (100, 10), (100, 100), (40, 20)),
}
MATRICES, FIRST_SEED = 15, 1000  # the defaults were chosen on seeds below 100
LONG_RUN = {"chains": 24, "warmup": 600, "draws": 2000}


def measure(arguments: Namespace, y: Any, **options: Any) -> dict[str, Any]:
    """One fit, with the time of its set-up and warm-up."""
    options |= {"chains": 2, "warmup": 1, "draws": 8} if arguments.quick else {}
    posterior, seconds = timed(
        partial(torchbsvd.fit, y, seed=0, device=arguments.device, progress=False, **options)
    )
    ranks = posterior.draws["rank"]
    return {
        "seconds": seconds,
        "ess": float(diagnostics.ess_mean(ranks).min()),
        "rhat": float(diagnostics.rhat(ranks).nan_to_num(1.0).max()),
        "posterior": posterior,
    }


def matrices(arguments: Namespace, m: int, n: int) -> list[torch.Tensor]:
    shape, count = ((min(m, 20), 10), 1) if arguments.quick else ((m, n), MATRICES)
    return [torchbsvd.simulate(*shape, seed=FIRST_SEED + k) for k in range(count)]


def timed_fits(arguments: Namespace, data: list[Any], **options: Any) -> list[dict[str, Any]]:
    """The yardstick is taken before and after, since a machine's speed drifts."""
    before = yardstick(arguments.quick)
    runs = [measure(arguments, y, **options) for y in data]
    unit = (before + yardstick(arguments.quick)) / 2
    return [run | {"yardsticks": run["seconds"] / unit} for run in runs]


def spread(values: Any, digits: int = 0) -> str:
    return "{1:.{0}f} ({2:.{0}f} to {3:.{0}f})".format(digits, *np.quantile(values, [0.5, 0, 1]))


def throughput(arguments: Namespace) -> None:
    for (m, n), (chains, warmup, draws) in RECOMMENDED.items():
        length = {"chains": chains, "warmup": warmup, "draws": draws}
        runs = timed_fits(arguments, matrices(arguments, m, n), **length)
        rates = [run["ess"] / run["yardsticks"] for run in runs]
        row = length | {"rate": spread(rates), "R-hat": spread([x["rhat"] for x in runs], 3)}
        show(f"{m} x {n}: effective draws a yardstick", [row])


def long_runs(arguments: Namespace, data: list[Any], prior: str) -> torch.Tensor:
    """Rank probabilities from runs many times the default's length, as one batch."""
    length = LONG_RUN if prior != "detectable" else LONG_RUN | {"warmup": 150, "draws": 400}
    return measure(arguments, torch.stack(data), prior=prior, **length)["posterior"].rank_probs


def everyday(prior: str, arguments: Namespace) -> None:
    for m, n in EVERYDAY[prior]:
        data = matrices(arguments, m, n)
        runs = timed_fits(arguments, data, prior=prior)
        found = torch.stack([run["posterior"].rank_probs for run in runs])
        distance = (found - long_runs(arguments, data, prior)).abs().sum(1).cpu() / 2
        row = {"yardsticks": spread([run["yardsticks"] for run in runs], 1)}
        row |= {"ESS of the rank": spread([run["ess"] for run in runs])}
        row |= {"distance to a long run": spread(distance, 3)}
        trusted = sum(not run["posterior"].concerns() for run in runs)
        show(f"Default fits of {m} x {n}, prior {prior}", [row | {"trusted": str(trusted)}])


def float32(arguments: Namespace) -> None:
    """On the strongest signal for which a GPU takes float32 by default, and a weak component."""
    rows = []
    for size in (20,) if arguments.quick else (30, 300):
        strong = torchbsvd.simulate(size, size, 1, noise_sd=0.0, seed=0)
        y = torchbsvd.simulate(size, size, 3, seed=1) + strong / strong.std() * 100
        for dtype in (torch.float64, torch.float32):
            options = {"dtype": dtype, "prior": "detectable", "rank_prior": [1] * 12, "draws": 400}
            table = measure(arguments, y, **options)["posterior"].diagnostics()
            row = {"size": size, "dtype": dtype}
            for name in ("rank", "noise_sd", "top_singular_value"):
                row[name] = "{mean:.7g} ± {mcse:.1g}, sd {sd:.3g}".format(**table.loc[name])
            rows.append(row)
    show("float32 against float64", rows)


def large(arguments: Namespace) -> None:
    size = 50 if arguments.quick else 5000
    y = torchbsvd.simulate(size, size, seed=100)
    _, decomposition = timed(partial(np.linalg.svd, y.numpy()))
    run = measure(arguments, y, chains=8, warmup=80, draws=920)
    del run["posterior"]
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


PARTS = {prior: partial(everyday, prior) for prior in EVERYDAY}
PARTS |= {part.__name__: part for part in (throughput, float32, large, batches)}

if __name__ == "__main__":
    given = parse_arguments(__doc__, PARTS)
    for part in given.only:
        PARTS[part](given)
