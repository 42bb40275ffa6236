"""Slopes by column: their cover, beside glmmTMB, at new sites, and at size."""

from argparse import Namespace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from common import peak_bytes, run, run_parts, share, show, timed, yardstick

import torchbsvd


def fit(arguments: Namespace, counts: Any, **options: Any) -> torchbsvd.Posterior:
    return run(arguments, counts, **{"family": "negative_binomial"} | options)


def community(arguments: Namespace, name: str) -> tuple[Any, Any, Any]:
    """The counts, the sites' covariates, and the traits if there are any."""
    found = []
    for pattern in ("counts.csv", "*_covariates.csv", "species_traits.csv"):
        paths = list((arguments.data / name).glob(pattern))
        found.append(pd.read_csv(paths[0], index_col=0) if paths else None)
    return tuple(found)


def simulated(rng: Any, sites: Any, traits: Any) -> tuple[Any, Any, Any]:
    """Eta with two factors, the slopes, and the fourth corner. The mean slopes are 0.5."""
    corner = rng.normal(0, 0.3, (sites.shape[1], traits.shape[1])) / sites.shape[1] ** 0.5
    slopes = 0.5 + (traits - traits.mean(0)) @ corner.T
    slopes += rng.normal(0, 0.3, slopes.shape)
    factors = rng.normal(size=(len(sites), 2)) @ rng.normal(0, 0.6, (2, len(traits)))
    effects = rng.normal(0, 0.3, (len(sites), 1)) + rng.normal(0, 0.7, len(traits))
    return sites @ slopes.T + factors + effects, slopes, corner


def cover(arguments: Namespace) -> None:
    """100 communities of 80 sites by 25 species in one batch, with one chain of 500 draws each."""
    rng, rows = np.random.default_rng(0), []
    sites, traits = rng.normal(size=(80, 2)), rng.normal(size=(25, 1))
    each = [simulated(rng, sites, traits) for _ in range(2 if arguments.quick else 100)]
    eta, slopes, corner = map(np.stack, zip(*each, strict=True))
    data = {
        "negative_binomial": rng.poisson(rng.gamma(5, np.exp(eta) / 5)),
        "bernoulli": rng.logistic(size=eta.shape) < eta,
    }
    for family, y in data.items():
        given = {"row_covariates": sites, "column_covariates": traits, "chains": 1, "draws": 500}
        posterior = fit(arguments, y, family=family, **given)
        own, table = posterior.slopes(), posterior.coefficients()
        names = table.index.get_level_values("coefficient")
        row = {
            "family": family,
            "mean slope, of 0.5": table["mean"][names.str.fullmatch("row_.")].mean(),
        }
        for name, found, true in (
            ("slopes", own, slopes),
            ("corner", table[names.str.contains(":")], corner),
        ):
            row[f"{name} covered"] = share(
                (found["lower"] < true.ravel()) & (true.ravel() < found["upper"])
            )
        rows.append(row)
    show("90% intervals", rows)


def glmmtmb(arguments: Namespace) -> None:
    rows = []
    for name in ("spider", "mite"):
        counts, sites, _ = community(arguments, name)
        theirs = pd.read_csv(arguments.data / name / "glmmtmb_slopes.csv", index_col=[0, 1])[
            "slope"
        ]
        sites = sites[theirs.index.levels[1]]
        ours = fit(arguments, counts, row_covariates=sites / sites.std()).slopes()["mean"]
        for covariate in sites:
            one, other = (x.xs(covariate, level=1) for x in (ours, theirs))
            row = {"data": name, "covariate": covariate, "correlation": one.corr(other)}
            row |= {"sd": one.std(), "theirs": other.std(), "mean gap": (one - other).mean()}
            rows.append(row | {"differs most": (one - other).abs().idxmax()})
    show("Beside glmmTMB", rows)


def default_fits(arguments: Namespace) -> None:
    """With all covariates and traits."""
    rows = []
    for name in ("spider", "mite", "ants", "aravo"):
        counts, sites, traits = community(arguments, name)
        given = {"row_covariates": sites, "column_covariates": traits}
        given |= {"family": "ordinal"} if name == "aravo" else {}
        fit(arguments, counts, warmup=6, draws=1, **given)  # loads the kernels
        posterior, seconds = timed(partial(fit, arguments, counts, **given))
        reliable = posterior.verdict()["reliable"]
        row = {"data": name, "seconds": seconds, "yardsticks": seconds / yardstick(arguments.quick)}
        row |= {"draws": posterior.settings["draws"], "rank": int(posterior.rank)}
        rows.append(row | {"not reliable": ", ".join(reliable.index[~reliable])})
    show("Default fits", rows)


def new_sites(arguments: Namespace) -> None:
    """Five folds of sites, on all numeric covariates, with 400 draws a chain."""
    rows = []
    for name in ("spider", "mite", "ants"):
        counts, sites, _ = community(arguments, name)
        sites, found = sites.select_dtypes("number"), []
        for fold in np.array_split(np.random.default_rng(0).permutation(len(counts)), 5):
            new = counts.iloc[fold]
            posterior = fit(arguments, counts.drop(new.index), row_covariates=sites, draws=400)
            alone = posterior.new_rows(row_covariates=sites.iloc[fold]).log_predictive_density(new)
            halves = alone.clone()
            for half in (0, 1):
                placed = posterior.new_rows(new.iloc[:, 1 - half :: 2], row_covariates=sites)
                halves[:, half::2] = placed.log_predictive_density(new)[:, half::2]
            found.append(np.stack([alone.cpu(), halves.cpu()]))
        means = np.concatenate(found, 1).mean((1, 2))
        rows.append({"data": name, "by covariates": means[0], "and half of the species": means[1]})
    show("The log density of a cell at new sites", rows)


def size(arguments: Namespace) -> None:
    """With 10 covariates. The peak never falls, so the small one comes first."""
    rng, rows = np.random.default_rng(0), []
    for m, n in ((40, 10),) if arguments.quick else ((500, 125), (2000, 500)):
        sites = rng.normal(0, 0.5, (m, 10))
        eta = simulated(rng, sites, rng.normal(size=(n, 1)))[0]
        counts = rng.poisson(rng.gamma(5, np.exp(eta) / 5))
        posterior, seconds = timed(partial(fit, arguments, counts, row_covariates=sites))
        reliable = posterior.verdict()["reliable"]
        row = {"cells": m * n, "yardsticks": seconds / yardstick(arguments.quick)}
        row |= {"GB": peak_bytes() / 1e9, "rank": int(posterior.rank)}
        rows.append(row | {"not reliable": ", ".join(reliable.index[~reliable])})
    show("Large communities", rows)


if __name__ == "__main__":
    on_real_data = {x.__name__: x for x in (glmmtmb, default_fits, new_sites)}
    run_parts(__doc__, {x.__name__: x for x in (cover, size)}, on_real_data)
