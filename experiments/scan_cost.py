"""What one scan costs, and how that changes with size, threads, compilation and logging."""

import sys
import tempfile
from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from common import (
    in_new_process,
    latent_network,
    parse_arguments,
    peak_bytes,
    show,
    timed,
    use_threads,
)
from planted import sparse_network

import torchbsvd
from torchbsvd.engines.factor import rules as factor_rules


def warmed(arguments: Namespace, y: Any, scans: int = 30, **options: Any) -> torchbsvd.Sampler:
    sampler = torchbsvd.Sampler(y, warmup=10**6, seed=0, device=arguments.device, **options)
    for _ in range(1 if arguments.quick else scans):
        sampler.step()
    return sampler


def milliseconds(arguments: Namespace, sampler: torchbsvd.Sampler, scans: int = 30) -> float:
    return 1000 * float(
        np.median([timed(sampler.step)[1] for _ in range(1 if arguments.quick else scans)])
    )


def in_turns(arguments: Namespace, *samplers: torchbsvd.Sampler) -> list[float]:
    """Milliseconds a scan, measured in turns, since a machine's speed drifts."""
    rounds = [
        [milliseconds(arguments, each, 5) for each in samplers]
        for _ in range(1 if arguments.quick else 20)
    ]
    return list(np.median(rounds, 0))


def network(arguments: Namespace, size: int, family: str = "bernoulli") -> np.ndarray:
    return latent_network(family, size // 25 if arguments.quick else size, seed=0)[0]


def operations(arguments: Namespace) -> None:
    """On the tests' pretend CUDA device, over one chunk of scans after warm-up."""
    sys.path.append(str(Path(__file__).parents[1] / "tests"))
    import pretend_cuda

    def latent(family: str, **options: Any) -> tuple[Any, dict[str, Any]]:
        return latent_network(family, 100, 0)[0], {"family": family, "method": "latent"} | options

    ties, factor = (
        sparse_network(64 if arguments.quick else 1000, 0, 20, 0),
        {"family": "bernoulli", "method": "factor"},
    )
    cases = {
        "spectral, 100 x 100": (torchbsvd.simulate(100, 100, seed=100), {}),
        "spectral, 100 x 10": (torchbsvd.simulate(100, 10, seed=100), {}),
        "latent, binary": latent("bernoulli", reciprocity=False),
        "latent, counts": latent("poisson"),
        "factor, directed": (ties, factor),
        "factor, undirected": ((ties + ties.T).sign(), factor),
    }
    rows, scans = [], 1 if arguments.quick else 10
    for name, (y, options) in list(cases.items())[: 1 if arguments.quick else None]:
        with pretend_cuda.cuda() as gpu:
            run = torchbsvd.Sampler(y, chains=4, warmup=0, seed=0, device="cuda", **options)._run
            with gpu.counting() as tally:
                for _ in range(scans):
                    run.step()
        row = {"case": name, "launches a scan": tally.launches.total() / scans}
        row["waits a scan"] = tally.waits.total() / scans
        if options is factor:
            row["launches a gradient"] = row["launches a scan"] / (
                factor_rules.gradients(run.engine.problem) + 1
            )
        rows.append(row)
    show("Launches and waits", rows)


def tall(arguments: Namespace) -> None:
    short, long = in_turns(
        arguments,
        *(warmed(arguments, torchbsvd.simulate(m, 50, seed=100)) for m in (1000, 100_000)),
    )
    show(
        "Tall data",
        [{"ms a scan, 1,000 x 50": short, "100,000 x 50": long, "ratio": long / short}],
    )


def latent_cost(arguments: Namespace, size: int, reciprocity: bool) -> dict[str, Any]:
    y = (np.random.default_rng(0).random((size, size), np.float32) < 0.05).astype(np.float32)
    options = {
        "family": "bernoulli",
        "method": "latent",
        "reciprocity": reciprocity,
        "rank": 10,
        "chains": 1,
    }
    warmed(arguments, y[:20, :20], 1, **options)
    before = peak_bytes()
    time = milliseconds(arguments, warmed(arguments, y, 1, **options), 9)
    return {
        "reciprocity": reciprocity,
        "nodes": size,
        "ns a cell and scan": time * 1e6 / y.size,
        "bytes a cell": (peak_bytes() - before) / y.size,
    }


def latent(arguments: Namespace) -> None:
    sizes = (30,) if arguments.quick else (1000, 3162)
    show(
        "Binary data at rank 10, one chain",
        [
            in_new_process(partial(latent_cost, arguments, size, reciprocity))
            for reciprocity in (False, True)
            for size in sizes
        ],
    )


def memory_of_draws(arguments: Namespace, draws: int) -> dict[str, Any]:
    y = torchbsvd.simulate(300, 200, strength=(2, 3), seed=100)
    posterior = torchbsvd.fit(
        y, rank=5, chains=4, warmup=0, draws=draws, seed=0, device=arguments.device, progress=False
    )
    traces = sum(values.nbytes for values in posterior.draws.values())
    return {"draws": draws, "peak MB": peak_bytes() / 1e6, "traces MB": traces / 1e6}


def memory(arguments: Namespace) -> None:
    lengths = (3,) if arguments.quick else (1000, 10_000)
    show(
        "300 x 200 at rank 5, four chains",
        [in_new_process(partial(memory_of_draws, arguments, draws)) for draws in lengths],
    )


def threads(arguments: Namespace) -> None:
    """Whole fits, since on large Gaussian data the decomposition is most of the work."""
    cases = {
        f"{size} x {size}": (
            torchbsvd.simulate(*[min(size, 20) if arguments.quick else size] * 2, seed=100),
            {"chains": 16, "warmup": 25, "draws": 175},
        )
        for size in (10, 100, 1000, 3000)
    }
    binary = {
        "family": "bernoulli",
        "method": "latent",
        "rank": 10,
        "chains": 1,
        "warmup": 5,
        "draws": 15,
    }
    cases["binary, 1000 nodes"] = network(arguments, 1000), binary
    rows = []
    for name, (y, options) in cases.items():
        options = options | ({"warmup": 1, "draws": 2} if arguments.quick else {})
        fit = partial(torchbsvd.fit, y, seed=0, device=arguments.device, progress=False, **options)
        times: dict[int, list[float]] = {1: [], 2: []}
        for count in (1, 2) * (1 if arguments.quick else 3):
            use_threads(count)
            times[count].append(timed(fit)[1])
        rows.append({"data": name, "speed-up": float(np.median(times[1]) / np.median(times[2]))})
    use_threads(1)
    show("Two threads against one", rows)


def compiled(arguments: Namespace) -> None:
    y = torchbsvd.simulate(100, 100, seed=100)
    sampler, building = timed(partial(warmed, arguments, y, compile=not arguments.quick))
    fused, eager = in_turns(arguments, sampler, warmed(arguments, y))
    show(
        "compile=True, 100 x 100",
        [
            {
                "seconds to compile": building,
                "ms a scan": fused,
                "eager": eager,
                "speed-up": eager / fused,
            }
        ],
    )


def logging(arguments: Namespace) -> None:
    """The log's own calls are timed: the difference of two runs would drown in their noise."""
    from torchbsvd.monitoring.tensorboard import TensorBoardLog

    spent, rows = [], []

    def watch(name: str) -> None:
        original = getattr(TensorBoardLog, name)

        def watched(*given: Any) -> None:
            spent.append(timed(partial(original, *given))[1])

        setattr(TensorBoardLog, name, watched)

    for method in ("__init__", "observe", "finish", "close"):
        watch(method)
    for size, chains in ((100, 16), (10, 1000)):
        spent.clear()
        short = (
            {"warmup": 1, "draws": 2}
            if arguments.quick
            else {"warmup": 100, "draws": 2900 if chains < 100 else 700}
        )
        with tempfile.TemporaryDirectory() as folder:
            y = torchbsvd.simulate(size, size, seed=100)
            _, seconds = timed(
                partial(
                    torchbsvd.fit,
                    y,
                    chains=chains,
                    log_dir=folder,
                    seed=0,
                    device=arguments.device,
                    progress=False,
                    **short,
                )
            )
        rows.append(
            {
                "data": f"{size} x {size}",
                "chains": chains,
                "seconds": seconds,
                "share in logging": sum(spent) / seconds,
            }
        )
    show("TensorBoard", rows)


PARTS = {
    part.__name__: part for part in (operations, tall, latent, memory, threads, compiled, logging)
}

if __name__ == "__main__":
    given = parse_arguments(__doc__, PARTS)
    for part in given.only:
        PARTS[part](given)
