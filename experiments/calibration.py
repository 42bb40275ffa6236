"""Simulation-based calibration, and the coverage of 90% sets, on data drawn from the prior."""

from argparse import Namespace
from typing import Any

import numpy as np
from common import parse_arguments, share, show
from scipy import stats

import torchbsvd

ROWS, COLUMNS, MAX_RANK, BINS, KEPT = 12, 8, 4, 10, 49
SIZES = {"mu_mean": 5.0, "mu_variance": 1.0, "spread_df": 10, "spread_variance": 4.0}
NOISE = {"noise_df": 10, "noise_variance": 0.3}
EFFECTS = {"effect_df": 10, "effect_variance": 0.25, "coefficient_variance": 0.25}


def draw_from_prior(family: str, rng: np.random.Generator) -> dict[str, Any]:
    """One data set and its truth, drawn without any of the library's code."""

    def sd(df: float, variance: float) -> float:
        return float(np.sqrt(df * variance / rng.chisquare(df)))

    def frame(size: int) -> np.ndarray:
        x = rng.normal(size=(size, MAX_RANK))
        q, r = np.linalg.qr(x if family == "gaussian" else x - x.mean(0))
        return q * np.sign(np.diag(r))

    rank, mu = rng.integers(MAX_RANK + 1), rng.normal(SIZES["mu_mean"], SIZES["mu_variance"] ** 0.5)
    d = rng.normal(mu, sd(SIZES["spread_df"], SIZES["spread_variance"]), MAX_RANK) * (
        np.arange(MAX_RANK) < rank
    )
    eta = (frame(ROWS) * d) @ frame(COLUMNS).T
    if family != "gaussian":
        eta += rng.normal(0, EFFECTS["coefficient_variance"] ** 0.5)
        for shape in ((ROWS, 1), (1, COLUMNS)):
            eta += rng.normal(0, sd(EFFECTS["effect_df"], EFFECTS["effect_variance"]), shape)
    noise_sd = 1.0 if family == "bernoulli" else sd(NOISE["noise_df"], NOISE["noise_variance"])
    y = rng.normal(eta, noise_sd)
    if family != "gaussian":
        y = rng.logistic(size=y.shape) < y if family == "bernoulli" else rng.poisson(np.exp(y))
    return {
        "y": y.astype(float),
        "eta": eta,
        "rank": rank,
        "mu": mu,
        "noise_sd": noise_sd,
        "largest d": np.abs(d).max(),
    }


def uniformity(draws: np.ndarray, truth: np.ndarray, rng: np.random.Generator) -> float:
    """The p-value of the truth's rank among thinned draws being uniform; ties break at random."""
    kept = draws[:, np.linspace(0, draws.shape[1] - 1, KEPT).astype(int)]
    places = (kept < truth[:, None]).sum(1) + rng.integers((kept == truth[:, None]).sum(1) + 1)
    return float(stats.chisquare(np.bincount(places * BINS // (KEPT + 1), minlength=BINS)).pvalue)


def calibrate(arguments: Namespace, families: tuple[str, ...], count: int, seed: int) -> None:
    count, warmup, draws = (4, 2, 10) if arguments.quick else (count, 200, 1000)
    rng, rows = np.random.default_rng(seed), []
    for family in families:
        cases = [draw_from_prior(family, rng) for _ in range(count)]
        truth = {name: np.array([case[name] for case in cases]) for name in cases[0]}
        prior = torchbsvd.Prior(**SIZES, **EFFECTS, **({} if family == "bernoulli" else NOISE))
        posterior = torchbsvd.fit(
            truth["y"],
            family=family,
            prior=prior,
            max_rank=MAX_RANK,
            chains=1,
            warmup=warmup,
            draws=draws,
            seed=0,
            device=arguments.device,
            progress=False,
        )
        traces = {name: values[:, 0].cpu().numpy() for name, values in posterior.draws.items()}
        traces["largest d"] = traces["singular_values"].max(-1, initial=0)
        row: dict[str, Any] = {"family": family}
        for name in ("rank", "mu", "largest d", "noise_sd"):
            fixed = name == "noise_sd" and family == "bernoulli"
            row[f"p, {name}"] = (
                "fixed" if fixed else f"{uniformity(traces[name], truth[name], rng):.2f}"
            )

        # The smallest set of ranks with 90% of the posterior; being discrete, it holds more.
        probabilities = posterior.rank_probs.cpu().numpy()
        inside = (probabilities[:, None] * (probabilities[:, None] > probabilities[..., None])).sum(
            -1
        ) < 0.9
        row["rank set covers"] = share(inside[np.arange(count), truth["rank"]])
        row["its posterior mass"] = f"{(probabilities * inside).sum(1).mean():.2f}"
        lower, upper = (bound.cpu().numpy() for bound in posterior.interval(0.9))
        covered = ((lower <= truth["eta"]) & (truth["eta"] <= upper)).mean((1, 2))
        row["cell intervals cover"] = share(covered)
        row["where K > 0"] = share(covered[truth["rank"] > 0])
        rows.append(row)
    show(f"{count} data sets of {ROWS} x {COLUMNS} from the prior", rows)


PARTS = {
    "families": (("gaussian", "bernoulli", "poisson"), 200, 0),
    "gaussian": (("gaussian",), 10_000, 1),
}

if __name__ == "__main__":
    given = parse_arguments(__doc__, PARTS)
    for part in given.only:
        calibrate(given, *PARTS[part])
