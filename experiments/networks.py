"""The latent engine with default settings: simulated networks, and the real ones."""

import math
import time
from argparse import Namespace
from functools import partial
from typing import Any
from unittest import mock

import common
import numpy as np
import pandas as pd
import torch
from common import latent_network, peak_bytes, run_parts, show, timed, yardstick

import torchbsvd

run = partial(common.run, method="latent")


def scores(posterior: torchbsvd.Posterior) -> dict[str, float]:
    return {name: float(posterior.holdout_scores()[name]) for name in ("log_loss", "auc")}


def simulated(arguments: Namespace) -> None:
    rows = []
    for family in ("bernoulli", "poisson"):
        y, eta = latent_network(family, 30 if arguments.quick else 500, seed=0)
        posterior = run(arguments, y, family=family, chains=1)
        lower, upper = (bound.cpu().numpy() for bound in posterior.interval(0.9))
        rows.append(
            {
                "family": family,
                "detected rank": int(posterior.detected_rank),
                "its probability": float(posterior.detected_rank_probs.max()),
                "most probable K": int(posterior.rank),
                "90% intervals cover": float(((lower <= eta) & (eta <= upper)).mean()),
            }
        )
    show("500 x 500 networks of rank 4, one chain", rows)


def email(arguments: Namespace) -> None:
    """With a rank that mixes slowly, R-hat itself varies much from run to run."""
    for seed in range(1 if arguments.quick else 3):
        email_once(arguments, f"seed {seed}", seed=seed)


def longer(arguments: Namespace) -> None:
    for seed in range(1 if arguments.quick else 3):
        email_once(arguments, f"twice as long, seed {seed}", seed=seed, warmup=1000, draws=1000)


def independent(arguments: Namespace) -> None:
    email_once(arguments, "without reciprocity", reciprocity=False)


def below(arguments: Namespace) -> None:
    """Default chains all start from above the rank. Do these find the same one?"""
    eight = torch.tensor(8, device=arguments.device)
    with mock.patch("torchbsvd.engines.latent.engine.rank_range") as ranks:
        ranks.side_effect = lambda _, chains: [eight.expand(chains)] * 2
        email_once(arguments, "started at rank 8", chains=2)


def email_once(arguments: Namespace, title: str, **options: Any) -> None:
    before, path = yardstick(arguments.quick), arguments.data / "email_eu_core" / "edges.csv"
    posterior, seconds = timed(partial(run, arguments, path, holdout=0.1, **options))
    unit, table = (before + yardstick(arguments.quick)) / 2, posterior.diagnostics()
    row: dict[str, Any] = scores(posterior) | {
        "yardsticks a chain": seconds / unit / len(posterior.failed),
        "seconds a chain": seconds / len(posterior.failed),
    }
    for name in ("detected_rank", "rank"):
        row[f"{name} by chain"] = ", ".join(
            f"{x:.2f}" for x in posterior.draws[name].double().mean(1)
        )
        row |= {f"{name} {column}": table.loc[name, column] for column in ("rhat", "ess_bulk")}
    others = table["rhat"].drop(["detected_rank", "rank"])
    row["worst other R-hat"] = f"{others.max():.2f}, of {others.fillna(0).idxmax()}"
    if "reciprocity" in posterior.draws:
        row["1 - reciprocity"] = 1 - float(posterior.draws["reciprocity"].double().mean())
    show(
        f"email_eu_core, {title}",
        [{"quantity": name, "value": value} for name, value in row.items()],
    )


def wiki(arguments: Namespace) -> None:
    """The peak is that of the whole process, so this part runs first."""
    stamps: list[float] = []
    path = arguments.data / ("email_eu_core" if arguments.quick else "wiki_vote") / "edges.csv"
    unit = yardstick(arguments.quick)
    posterior = run(
        arguments,
        path,
        holdout=0.1,
        chains=1,
        warmup=40,
        draws=60,
        callback=lambda *_: stamps.append(time.perf_counter()),
    )
    row = scores(posterior) | {"yardsticks a scan": float(np.diff(stamps).mean()) / unit}
    row |= {
        "seconds a scan": float(np.diff(stamps).mean()),
        "K": int(posterior.rank),
        "detected": int(posterior.detected_rank),
    }
    show(
        "wiki_vote, one chain of 40 + 60 scans",
        [row | {"peak bytes a cell": peak_bytes() / math.prod(posterior.shape)}],
    )


def small(arguments: Namespace) -> None:
    """The last two are symmetric, which the model is not."""
    rows = []
    for name in (
        "lazega/advice",
        "lazega/friendship",
        "lazega/cowork",
        "butland_protein/adjacency",
    ):
        fit = partial(run, arguments, arguments.data / f"{name}.csv", family="bernoulli")
        for label, options in (("default", {}), ("long", {"warmup": 2000, "draws": 4000})):
            posterior = fit(holdout=0.1, **options)
            table = posterior.diagnostics()
            rows.append(
                {"data": name, "run": label}
                | scores(posterior)
                | {
                    "detected rank": int(posterior.detected_rank),
                    "its R-hat": table.loc["detected_rank", "rhat"],
                    "worst R-hat": f"{table['rhat'].max():.2f}, of {table['rhat'].idxmax()}",
                }
            )
    show("Small networks", rows)


def senate(arguments: Namespace) -> None:
    folder = arguments.data / "senate109"
    posterior = run(arguments, folder / "votes.csv", family="bernoulli", chains=1)
    party = (
        pd.read_csv(folder / "legislators.csv", index_col=0)["party"]
        .loc[posterior.row_labels]
        .to_numpy()
    )
    position = posterior.factors(1).u[:, 0].cpu().numpy()
    above = (position[party == "R"][:, None] > position[party == "D"]).mean()
    row = {
        "detected rank": int(posterior.detected_rank),
        "pairs of a Republican and a Democrat in order": float(max(above, 1 - above)),
    }
    show("senate109, one chain", [row])


def species(arguments: Namespace) -> None:
    rows = []
    for name, sites in (("spider", "site_covariates"), ("mite", "core_covariates")):
        covariates = pd.read_csv(arguments.data / name / f"{sites}.csv", index_col=0)
        fit = partial(
            run,
            arguments,
            arguments.data / name / "counts.csv",
            family="poisson",
            row_covariates=covariates,
            holdout=0.1,
        )
        default, null = fit(), fit(rank=0)
        # A default run aims for this ESS too, but gives up sooner.
        longer = default if arguments.quick else default.extend(target_ess=150, progress=False)
        for label, posterior in (("default", default), ("to an ESS of 150", longer)):
            table = posterior.diagnostics()
            rows.append(
                {
                    "data": name,
                    "run": label,
                    "draws a chain": posterior.draws["rank"].shape[1],
                    "worst R-hat of a coefficient": table["rhat"].filter(like="coefficient:").max(),
                    "R-hat of the noise": table.loc["noise_sd", "rhat"],
                    "its ESS": table.loc["noise_sd", "ess_bulk"],
                    "held-out log density": float(posterior.holdout_scores()["log_density"]),
                    "at rank 0": float(null.holdout_scores()["log_density"]),
                }
            )
    show("Counts of species, with site covariates", rows)


PARTS = {
    part.__name__: part
    for part in (wiki, email, longer, independent, below, small, senate, species)
}

if __name__ == "__main__":
    run_parts(__doc__, {"simulated": simulated}, PARTS)
