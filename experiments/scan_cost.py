"""What one scan costs, and how that changes with size, threads, compilation and logging."""

import multiprocessing
import tempfile
from argparse import Namespace
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np
from common import latent_network, parse_arguments, peak_bytes, show, timed, use_threads
from torch.utils._python_dispatch import TorchDispatchMode

import torchbsvd


class CountOperations(TorchDispatchMode):
    """Counts the tensor operations that are no views: on CUDA, about one launch each."""

    count = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        # A composite operation is counted by its parts.
        with self:
            result = func.decompose(*args, **kwargs or {})
        if result is not NotImplemented:
            return result
        self.count += not func.is_view
        return func(*args, **kwargs or {})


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
    rows = []
    cases = ("gaussian", False), ("bernoulli", False), ("bernoulli", True), ("poisson", False)
    for family, reciprocity in cases:
        y = (
            torchbsvd.simulate(100, 100, seed=100)
            if family == "gaussian"
            else latent_network(family, 100, 0)[0]
        )
        sampler = warmed(arguments, y, family=family, reciprocity=reciprocity, chains=4)
        with CountOperations() as counter:
            sampler.step()
        rows.append(
            {"family": family, "reciprocity": reciprocity, "operations a scan": counter.count}
        )
    show("100 x 100, rank sampled", rows)


def tall(arguments: Namespace) -> None:
    short, long = in_turns(
        arguments,
        *(warmed(arguments, torchbsvd.simulate(m, 50, seed=100)) for m in (1000, 100_000)),
    )
    show(
        "Tall data, 16 chains",
        [{"ms a scan, 1,000 x 50": short, "100,000 x 50": long, "ratio": long / short}],
    )


def in_new_process(work: Any) -> Any:
    """A process's peak memory never falls, so each measurement gets a process of its own."""
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("forkserver"), use_threads, (1,)
    ) as pool:
        return pool.submit(work).result()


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
        "compile=True, 100 x 100, 16 chains",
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
            else {"warmup": 100, "draws": 1400 if chains < 100 else 300}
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
