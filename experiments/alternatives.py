"""Rank recovery, squared error and time, against today's alternatives on the same matrices."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from common import (
    PAPER_SIZES,
    paper_matrices,
    parse_arguments,
    show,
    squared_error,
    timed,
    truncated,
)
from optht import optht
from scipy import integrate, optimize
from screenot.ScreeNOT import adaptiveHardThresholding
from sklearn.decomposition import PCA

import torchbsvd

# Name: m, n, data sets, and what differs from the paper's simulation.
SETTINGS: dict[str, tuple[int, int, int, dict[str, Any]]] = {
    **{f"{m} x {n}": (m, n, 100, {}) for m, n in PAPER_SIZES},
    "pure noise": (100, 100, 20, {"rank": 0}),
    "rank 1": (100, 100, 20, {"rank": 1}),
    "rank 20": (100, 100, 20, {"rank": 20}),
    "weak": (100, 100, 20, {"strength": (0.4, 0.8)}),
    "1000 x 1000": (1000, 1000, 10, {}),
}
# scikit-learn's loop over ranks takes many minutes a matrix at 1,000 columns.
MOST_MLE_COLUMNS = 200


def marchenko_pastur_median(ratio: float) -> float:
    low, high = (1 - ratio**0.5) ** 2, (1 + ratio**0.5) ** 2

    def density(x: float) -> float:
        return float(np.sqrt(max(0.0, (high - x) * (x - low))) / (2 * np.pi * ratio * x))

    return float(
        optimize.brentq(lambda x: integrate.quad(density, low, x)[0] - 0.5, low + 1e-9, high)
    )


def optimal_shrinkage(y: np.ndarray) -> tuple[int, np.ndarray]:
    """Gavish and Donoho's shrinker for squared error, scaled by the median singular value."""
    (m, n), (left, values, right) = y.shape, np.linalg.svd(y, full_matrices=False)
    scale = np.median(values) / marchenko_pastur_median(n / m) ** 0.5
    t = values / scale
    above = t > 1 + (n / m) ** 0.5
    shrunk = np.sqrt(np.maximum(0, (t**2 - n / m - 1) ** 2 - 4 * n / m)) / t * above
    return int(above.sum()), (left * shrunk * scale) @ right


def optht_rank(y: np.ndarray) -> int:
    try:
        return int(optht(y, np.linalg.svd(y, compute_uv=False)))
    except ValueError:
        # What it raises when no singular value passes its threshold.
        return 0


def screenot_rank(y: np.ndarray) -> int:
    # It needs an upper bound on the rank, below half the smaller side.
    return int(adaptiveHardThresholding(y, min(30, y.shape[1] // 2 - 1), "i")[2])


THRESHOLDS: dict[str, Callable[[np.ndarray], int]] = {
    "PCA mle": lambda y: int(PCA("mle", svd_solver="full").fit(y).n_components_),
    "optht": optht_rank,
    "screenot": screenot_rank,
}


def ours(y: torch.Tensor, quick: bool, device: str) -> tuple[Any, Any, Any]:
    warmup, draws = (2, 5) if quick else (200, 1400)
    posterior = torchbsvd.fit(
        y,
        chains=1,
        warmup=warmup,
        draws=draws,
        seed=0,
        factor_draws=1,
        device=device,
        progress=False,
    )
    return posterior.rank.cpu(), posterior.detected_rank.cpu(), posterior.mean


def thresholded(y: torch.Tensor, rank_of: Callable[[np.ndarray], int]) -> tuple[Any, Any]:
    ranks = torch.tensor([rank_of(matrix) for matrix in y.numpy()])
    return ranks, truncated(y, ranks)


def shrunk(y: torch.Tensor) -> tuple[Any, Any]:
    ranks, estimates = zip(*map(optimal_shrinkage, y.numpy()), strict=True)
    return torch.tensor(ranks), torch.from_numpy(np.stack(estimates))


def main() -> None:
    arguments = parse_arguments(__doc__)
    found, errors, times = [], [], []
    for name, (m, n, count, options) in SETTINGS.items():
        if arguments.quick:
            m, n, count = min(m, 50), min(n, 44), 2
        (y, signal), truth = paper_matrices(m, n, count, **options), options.get("rank", 5)
        (mode, detected, mean), seconds = timed(partial(ours, y, arguments.quick, arguments.device))
        results = {"torchbsvd": ((mode, mean), seconds)}
        results |= {
            key: timed(partial(thresholded, y, rank_of))
            for key, rank_of in THRESHOLDS.items()
            if key != "PCA mle" or n <= MOST_MLE_COLUMNS
        }
        results["optimal shrinkage"] = timed(partial(shrunk, y))
        ranks = {"detected rank": detected} | {key: result[0][0] for key, result in results.items()}
        error = {
            key: float(squared_error(result[0][1], signal).mean())
            for key, result in results.items()
        }
        found.append(
            {"setting": name}
            | {key: f"{(x == truth).double().mean():.2f}" for key, x in ranks.items()}
        )
        errors.append({"setting": name} | error)
        times.append(
            {"setting": name} | {key: f"{result[1] / count:.3g}" for key, result in results.items()}
        )
    show("Share of data sets where the rank is right", found)
    show("Mean squared error of a cell (the noise variance is 1)", errors)
    show("Seconds a matrix", times)


if __name__ == "__main__":
    main()
