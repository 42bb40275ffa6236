"""The simulation study of Hoff (2007): 100 matrices of rank 5 at each of three sizes."""

from argparse import Namespace
from typing import Any

import numpy as np
import torch
from common import (
    PAPER_SIZES,
    paper_matrices,
    parse_arguments,
    save,
    share,
    show,
    squared_error,
    truncated,
)
from matplotlib.figure import Figure
from sklearn.decomposition import PCA

import torchbsvd

# The last differs from the diffuse prior in one thing: the variance of mu is not 1 / psi.
PRIORS = {
    **{name: name for name in ("detectable", "by_rank", "diffuse", "cusp")},
    "diffuse with mu untied": torchbsvd.Prior(
        mu_mean=0, mu_variance=1000, spread_df=2, spread_variance=1, noise_df=2, noise_variance=1
    ),
}


def classical_ranks(y: np.ndarray) -> dict[str, int]:
    eigenvalues = np.linalg.svd(y, compute_uv=False) ** 2
    return {
        "largest gap": int(np.argmax(-np.diff(eigenvalues))) + 1,
        "correlation eigenvalues above 1": int((np.linalg.eigvalsh(np.corrcoef(y.T)) > 1).sum()),
        "Minka": int(PCA("mle", svd_solver="full").fit(y).n_components_),
    }


def draw(column: Any, title: str, posterior: torchbsvd.Posterior, ratios: np.ndarray) -> None:
    average, modes = (
        posterior.rank_probs.mean(0).cpu()[:16],
        posterior.rank.cpu().bincount(minlength=16)[:16],
    )
    column[0].bar(range(len(average)), average)
    column[0].set(title=title, xlabel="rank", ylabel="average posterior")
    column[1].bar(range(len(average)), modes[: len(average)] / len(ratios))
    column[1].set(xlabel="posterior mode", ylabel="share of data sets")
    column[2].hist(ratios, 20)
    column[2].axvline(1, color="black", linewidth=1)
    column[2].set(xlabel="squared error: Bayes / least squares", ylabel="data sets")


def run(
    arguments: Namespace, y: torch.Tensor, warmup: int, draws: int, prior: Any = None
) -> torchbsvd.Posterior:
    return torchbsvd.fit(
        y,
        prior=prior,
        chains=1,
        warmup=2 if arguments.quick else warmup,
        draws=draws // 400 if arguments.quick else draws,
        seed=0,
        factor_draws=1,
        device=arguments.device,
        progress=False,
    )


def tally(ranks: Any) -> str:
    found = np.asarray(ranks)
    return f"{np.bincount(found).argmax()}, {share(found == 5)}"


def rank_row(name: str, posterior: torchbsvd.Posterior) -> dict[str, str]:
    """The central 90% interval of the rank: its mean width, and how often it holds the truth."""
    low, high = ((posterior.rank_probs.cumsum(1) < x).sum(1).cpu() for x in (0.05, 0.95))
    interval = (
        f"{(high - low).double().mean():.1f}, {((low <= 5) & (high >= 5)).double().mean():.2f}"
    )
    return {f"posterior mode, {name}": f"{tally(posterior.rank.cpu())}; {interval}"}


def one_size(arguments: Namespace, m: int, n: int, column: Any) -> dict[str, str]:
    count = 3 if arguments.quick else 100
    y, signal = paper_matrices(m, n, count)
    posterior = run(arguments, y, 500, 2500)
    least_squares = truncated(y, posterior.rank)
    ratios = (squared_error(posterior.mean, signal) / squared_error(least_squares, signal)).numpy()
    draw(column, f"{m} x {n}", posterior, ratios)

    cells = rank_row("empirical Bayes", posterior)
    for name, prior in PRIORS.items():
        length = (200, 800) if prior == "detectable" else (300, 1700)
        cells |= rank_row(name, run(arguments, y, *length, prior))
    classical = [classical_ranks(matrix) for matrix in y.numpy()]
    cells |= {name: tally([each[name] for each in classical]) for name in classical[0]}
    return cells | {
        "largest gap after the sixth or later": share([x["largest gap"] > 5 for x in classical]),
        "posterior mean beats least squares": share(ratios < 1),
        "median ratio of their errors": f"{np.median(ratios):.2f}",
    }


def main() -> None:
    arguments = parse_arguments(__doc__)
    figure = Figure(figsize=(10, 7), layout="constrained")
    for (m, n), column in zip(PAPER_SIZES, figure.subplots(3, 3).T, strict=True):
        show(
            f"{m} x {n}: the commonest estimate, the share that is right; interval width, cover",
            ({"estimator": k, "result": x} for k, x in one_size(arguments, m, n, column).items()),
        )
    save(figure, arguments.out, "paper_simulation")


if __name__ == "__main__":
    main()
