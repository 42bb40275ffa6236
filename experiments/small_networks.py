"""Small data in the factor engine, where the time goes to launches; and Student-t's rank.

The release comes from the git history, and takes turns with this version. Leave the machine idle.
"""

import json
import subprocess
import sys
from argparse import Namespace
from collections import Counter
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import torch
from common import released_source, run, run_parts, share, show
from planted import sparse_network
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from torchbsvd.engines.factor.kernels.cpu import launch
from torchbsvd.engines.factor.moves.trajectory import Course

import torchbsvd

DATA = {
    "butland_protein/adjacency.csv": {"family": "bernoulli"},
    "mite/counts.csv": {"family": "negative_binomial"},
    "link_benchmarks/usair/edges.csv": {"symmetric": True},
}
WORKER = """
import json, sys, time, warnings
import torch, torchbsvd
warnings.simplefilter("ignore")
torch.set_num_threads(1)
options = json.loads(sys.argv[2]) | {"progress": False}
torchbsvd.fit(sys.argv[1], **options | {"warmup": 9, "draws": 1})
start = time.perf_counter()
posterior = torchbsvd.fit(sys.argv[1], **options)
print(json.dumps([time.perf_counter() - start, posterior.draws["rank"].shape[1]]))
"""
LARGE = ("email_eu_core/edges.csv", "facebook_pages/edges.csv.gz", "insteval/ratings.csv.gz")
SCANS = """
import inspect, statistics, sys, timeit, warnings
import torch, torchbsvd
warnings.simplefilter("ignore")
torch.set_num_threads(1)
options = {"backend": "torch"} if "backend" in inspect.signature(torchbsvd.fit).parameters else {}
sampler = torchbsvd.Sampler(sys.argv[1], seed=0, **options)
seconds = statistics.median(timeit.repeat(sampler.step, number=1, repeat=int(sys.argv[2])))
print(seconds / sampler.step()["rank"].numel())
"""


def default_fits(arguments: Namespace) -> None:
    """A default run goes on until it has enough, so its length differs by seed and by version."""
    rows = []
    with released_source() as release:
        for file, options in list(DATA.items())[: 1 if arguments.quick else None]:
            turns = []
            for seed in range(1 if arguments.quick else 3):
                given = (
                    options
                    | {"seed": seed}
                    | ({"warmup": 2, "draws": 4} if arguments.quick else {})
                )
                command = [
                    sys.executable,
                    "-c",
                    WORKER,
                    (arguments.data / file).resolve(),
                    json.dumps(given),
                ]
                places = release, Path(__file__).parent
                turns.append([json.loads(subprocess.check_output(command, cwd=x)) for x in places])
            (before, draws_before), (now, draws) = np.sum(turns, 0) / len(turns)
            row = {
                "data": file,
                "seconds before": before,
                "seconds": now,
                "times faster": before / now,
            }
            rows.append(row | {"draws before": draws_before, "draws": draws})
    show("Default fits, on average", rows)


def large_scans(arguments: Namespace) -> None:
    """In plain torch, where no kernel hides what the shape of the code costs."""
    rows = []
    with released_source() as release:
        for file in LARGE[: 1 if arguments.quick else None]:
            command = [sys.executable, "-c", SCANS, (arguments.data / file).resolve()]
            command.append("1" if arguments.quick else "11")
            places = release, Path(__file__).parent
            turns = [
                [float(subprocess.check_output(command, cwd=x)) for x in places]
                for _ in range(1 if arguments.quick else 3)
            ]
            before, now = np.min(turns, 0)
            rows.append({"data": file, "time over the release's": now / before})
    show("A scan of one chain on large data, in plain torch", rows)


class Operations(TorchDispatchMode):
    """It counts those that compute something."""

    def __init__(self) -> None:
        super().__init__()
        self.counts: Counter[str] = Counter()

    def __torch_dispatch__(
        self, function: Any, _: Any, arguments: Any = (), options: Any = None
    ) -> Any:
        result = function(*arguments, **options or {})
        name = function.overloadpacket.__name__
        has_numbers = any(x.numel() for x in tree_leaves(result) if isinstance(x, torch.Tensor))
        self.counts[name] += has_numbers and not function.is_view and "empty" not in name
        return result


def launches(arguments: Namespace) -> None:
    ties = sparse_network(64 if arguments.quick else 1000, 0, 20, 0)
    rows = []
    for kind, data in {"directed": ties, "undirected": (ties + ties.T).sign()}.items():
        for backend in ("numba", "torch"):
            options = {"family": "bernoulli", "method": "factor", "backend": backend}
            engine = torchbsvd.Sampler(data, seed=0, **options)._run.engine
            course = Course(engine.state, engine.target, engine.steps, engine.rng)
            for with_value in (True, False):
                course.advance(0.5, 0.5, with_value)
            kernels = mock.patch.object(launch, "run_on_threads", wraps=launch.run_on_threads)
            with Operations() as operations, kernels as spy:
                course.advance(0.5, 0.5, with_value=False)
            row = {"network": kind, "back end": backend, "torch": operations.counts.total()}
            rows.append(row | {"kernels": spy.call_count})
    show("Launches of one gradient", rows)


def heavy_tails(arguments: Namespace) -> None:
    rng = np.random.default_rng(0)
    count = 2 if arguments.quick else 30
    signal = rng.normal(size=(count, 100, 3)) @ rng.normal(size=(count, 3, 30))
    data = signal + rng.standard_t(3, signal.shape)
    rows = []
    for family in ("gaussian", "student_t"):
        ranks = run(arguments, data, family=family, method="auto").rank
        row = {"family": family, "rank 3": share(ranks == 3)}
        rows.append(row | {"lowest": int(ranks.min()), "highest": int(ranks.max())})
    show(f"{count} matrices of 100 x 30 and rank 3, with t(3) noise", rows)


if __name__ == "__main__":
    on_real_data = {x.__name__: x for x in (default_fits, large_scans)}
    run_parts(__doc__, {x.__name__: x for x in (launches, heavy_tails)}, on_real_data)
