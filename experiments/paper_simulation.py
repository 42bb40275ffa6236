"""The simulation study of Hoff (2007): 100 matrices of rank 5 at each of three sizes."""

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
from torchbsvd import diagnostics

PRIORS = ("empirical_bayes", "diffuse", "cusp")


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


def main() -> None:
    arguments = parse_arguments(__doc__)
    count, warmup, draws = (3, 2, 20) if arguments.quick else (100, 500, 2500)
    figure = Figure(figsize=(10, 7), layout="constrained")
    table: dict[str, dict[str, str]] = {}
    for (m, n), column in zip(PAPER_SIZES, figure.subplots(3, 3).T, strict=True):
        size, (y, signal) = f"{m} x {n}", paper_matrices(m, n, count)
        estimates, extra = {}, {}
        for prior in PRIORS:
            posterior = torchbsvd.fit(
                y,
                prior=prior,
                chains=1,
                warmup=warmup,
                draws=draws,
                seed=0,
                factor_draws=1,
                device=arguments.device,
                progress=False,
            )
            estimates[f"posterior mode, {prior}"] = posterior.rank.cpu().numpy()
            if prior == PRIORS[0]:
                ratios = (
                    squared_error(posterior.mean, signal)
                    / squared_error(truncated(y, posterior.rank), signal)
                ).numpy()
                phi = posterior.draws["noise_precision"]
                settled = (diagnostics.geweke_z(phi)[:, 0].abs() <= 2) & (
                    diagnostics.ess_mean(phi) >= 100
                )
                extra = {
                    "posterior mean beats least squares": share(ratios < 1),
                    "median ratio of their errors": f"{np.median(ratios):.2f}",
                    "Geweke z within 2, and ESS of phi 100": share(settled),
                    "median ESS of phi": f"{torch.median(diagnostics.ess_mean(phi)):.0f}",
                }
                draw(column, size, posterior, ratios)
        classical = [classical_ranks(matrix) for matrix in y.numpy()]
        estimates |= {name: np.array([each[name] for each in classical]) for name in classical[0]}
        cells = {
            name: f"{np.bincount(ranks).argmax()}, {share(ranks == 5)}"
            for name, ranks in estimates.items()
        }
        for name, cell in (cells | extra).items():
            table.setdefault(name, {"estimator": name})[size] = cell
    show("The most frequent estimate, and the share that is the true 5", table.values())
    save(figure, arguments.out, "paper_simulation")


if __name__ == "__main__":
    main()
