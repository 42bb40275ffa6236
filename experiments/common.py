"""What the experiments share: their flags, the yardstick, and Markdown tables."""

import argparse
import multiprocessing
import resource
import sys
import time
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from threadpoolctl import threadpool_limits

import torchbsvd

Parts = Mapping[str, Callable[[Namespace], None]]
PAPER_SIZES = ((10, 10), (100, 10), (100, 100))


def parse_arguments(
    description: str | None, parts: Iterable[str] = (), data: bool = False
) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    if names := list(parts):
        parser.add_argument(
            "--only", nargs="+", choices=names, default=names, help="run these parts"
        )
    if data:
        parser.add_argument(
            "--data", type=Path, help="the folder of real data; see docs/evidence.md"
        )
    parser.add_argument(
        "--quick", action="store_true", help="a tiny run, whose figures mean nothing"
    )
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--chains", type=int, help="in place of the default")
    parser.add_argument("--draws", type=int, help="in place of going on until there are enough")
    parser.add_argument("--threads", type=int, default=1, help="for more, leave the machine idle")
    parser.add_argument("--out", type=Path, default=Path("results"), help="where pictures go")
    arguments = parser.parse_args()
    use_threads(arguments.threads)
    # The tables report convergence themselves.
    warnings.simplefilter("ignore")
    return arguments


def use_threads(count: int) -> None:
    threadpool_limits(count)
    torch.set_num_threads(count)


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    result = work()
    if torch.cuda.is_available():
        torch.cuda.synchronize()
    return result, time.perf_counter() - start


def yardstick(quick: bool = False) -> float:
    """Seconds for numpy.linalg.svd of a 1000 x 1000 float64 matrix on one thread: a median of 3."""
    matrix = np.random.default_rng(0).normal(size=(100, 100) if quick else (1000, 1000))
    with threadpool_limits(1):
        return float(np.median([timed(lambda: np.linalg.svd(matrix))[1] for _ in range(3)]))


def peak_bytes() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )


def in_new_process(work: Any) -> Any:
    """A process's peak memory never falls, so each measurement gets a process of its own."""
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("forkserver"), use_threads, (1,)
    ) as pool:
        return pool.submit(work).result()


def show(title: str, rows: Iterable[Mapping[str, Any]]) -> None:
    """Print a Markdown table."""
    table = (
        pd.DataFrame(list(rows), dtype=object)
        .fillna("not run")
        .map(lambda x: f"{x:.5g}" if isinstance(x, float) else str(x))
    )
    lines = [list(table.columns), ["---"] * table.shape[1], *table.to_numpy().tolist()]
    print(f"\n{title}\n", *(f"| {' | '.join(line)} |" for line in lines), sep="\n", flush=True)


def share(hits: Any) -> str:
    """A proportion with its standard error."""
    values = np.asarray(hits, dtype=float)
    return f"{values.mean():.2f} ± {values.std() / np.sqrt(values.size):.2f}"


def save(figure: Any, folder: Path, name: str) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / f"{name}.png", dpi=100)


def paper_matrices(m: int, n: int, count: int, **options: Any) -> tuple[torch.Tensor, torch.Tensor]:
    """Data and signals. Every experiment gets the same ones for the same setting."""
    return torchbsvd.simulate(
        m, n, datasets=count, seed=1000 * m + n, return_signal=True, **options
    )


def truncated(y: torch.Tensor, ranks: Any) -> torch.Tensor:
    """The least-squares fit of each matrix at its own rank."""
    left, values, right = torch.linalg.svd(y, full_matrices=False)
    kept = torch.arange(values.shape[-1]) < torch.as_tensor(ranks).cpu()[:, None]
    return (left * (values * kept)[:, None]) @ right


def squared_error(estimate: torch.Tensor, signal: torch.Tensor) -> torch.Tensor:
    return (estimate.cpu() - signal).square().mean((-2, -1))


def latent_network(family: str, size: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Data and their linear predictor: four clear components, with row and column effects."""
    rng, binary = np.random.default_rng(seed), family == "bernoulli"
    per_cell = np.array([0.5, 0.7] if binary else [0.25, 0.45])
    _, signal = torchbsvd.simulate(
        size, size, 4, strength=tuple(per_cell * size**0.5 / 2), seed=seed, return_signal=True
    )
    eta = (
        signal.numpy()
        + rng.normal(-2 if binary else -0.5, 0.5, (size, 1))
        + rng.normal(0, 0.5, (1, size))
    )
    theta = rng.normal(eta, 1.0 if binary else 0.5)
    y = (rng.logistic(size=eta.shape) < theta if binary else rng.poisson(np.exp(theta))).astype(
        float
    )
    np.fill_diagonal(y, np.nan)
    return y, eta


def run(arguments: Namespace, data: Any, **options: Any) -> torchbsvd.Posterior:
    """A seeded fit; of binary data by the factor engine, unless `options` say otherwise."""
    short = {"chains": 1, "warmup": 1, "draws": 4} if arguments.quick else {}
    length = {"chains": arguments.chains, "draws": arguments.draws}
    options = {"seed": 0, "family": "bernoulli", "method": "factor"} | length | options | short
    return torchbsvd.fit(data, **options, device=arguments.device, progress=False)


def run_parts(description: str | None, simulated: Parts, on_real_data: Parts) -> None:
    parts = {**on_real_data, **simulated}
    arguments = parse_arguments(description, parts, data=True)
    for name in arguments.only:
        if name in simulated or arguments.data is not None:
            parts[name](arguments)
        else:
            print(f"\n{name} needs --data")
