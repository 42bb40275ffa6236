"""The jobs of `gpu.py`. Each prints its rows as lines of JSON.

python scripts/gpu_steps.py STEP DEVICE full|small CASE
"""

import json
import math
import os
import resource
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse
import torch

import torchbsvd
from torchbsvd.cli.check import compare, engine_examples, sparse_example
from torchbsvd.diagnostics import ess_bulk
from torchbsvd.engines.factor import rules
from torchbsvd.engines.factor.backend import Backend
from torchbsvd.engines.factor.backends import choose_backend, report
from torchbsvd.engines.factor.trial import hold_trial
from torchbsvd.engines.specify.assemble import make_problem
from torchbsvd.engines.specify.options import Options

Rows = Iterator[dict[str, Any]]
Case = tuple[Any, dict[str, Any]]


class Job(NamedTuple):
    device: torch.device
    is_small: bool
    case: str  # a name, or a share such as 2/12

    def share(self, cases: list[Any]) -> list[Any]:
        number, count = map(int, self.case.split("/"))
        return cases[number::count]

    def fit(self, data: Any, **options: Any) -> torchbsvd.Posterior:
        return torchbsvd.fit(
            data, **{"device": self.device, "seed": 0, "progress": False} | options
        )

    def timed(self, work: Callable[[], Any]) -> tuple[Any, float]:
        start = time.perf_counter()
        result = work()
        torch.get_device_module(self.device).synchronize()
        return result, time.perf_counter() - start


def machine(job: Job) -> Rows:
    is_cuda = job.device.type == "cuda"
    row = {"device": torch.cuda.get_device_name(job.device) if is_cuda else "cpu"}
    row |= {"cores": str(len(os.sched_getaffinity(0))), "python": sys.version.split()[0]}
    versions = {x.name.lower(): x.version for x in metadata.distributions()}
    yield row | {name: versions.get(name, "absent") for name in ("torch", "triton", "numba")}


def engines(job: Job) -> Rows:
    """Each agrees with the CPU, repeats a seed, and goes on from another device's checkpoint."""
    for data, options in job.share(engine_examples()[:: 3 if job.is_small else 1]):
        shorter = {"warmup": 60, "draws": 40} if job.is_small else {}
        found = compare(data, options | shorter, job.device)
        yield found._asdict()
        options = options | {"warmup": 4, "draws": 4}
        one, other = (job.fit(data, **options).mean for _ in range(2))
        yield {"case": f"{found.case}: a seed", "verdict": _verdict(torch.equal(one, other))}
        with tempfile.TemporaryDirectory() as folder:
            options |= {"checkpoint": Path(folder) / "run.pt"}
            first = job.fit(data, **options).draws["log_likelihood"].cpu()
            for device, draws in (("cpu", 6), (job.device, 8)):
                more = {"device": device, "draws": draws, "resume": True}
                last = job.fit(data, **options | more).draws["log_likelihood"].cpu()
        goes_on = torch.equal(last[:, :4], first) and last[:, 7].isfinite().all()
        yield {"case": f"{found.case}: a checkpoint", "verdict": _verdict(bool(goes_on))}


def _verdict(agrees: bool) -> str:
    return "agree" if agrees else "DIFFER"


def _families(nodes: int) -> dict[str, Case]:
    """Between them they take each family's formula and each sum."""
    rng = np.random.default_rng(0)
    ties = sparse_example(nodes)
    counts = ties * 1
    counts.data *= rng.integers(1, 5, ties.nnz)
    table, values = rng.poisson(1.5, (nodes, 40)), rng.normal(size=(nodes, nodes))
    pairs = np.where(np.eye(nodes), np.nan, values)
    binary = {"family": "bernoulli", "reciprocity": True}
    return {
        "returned ties": (ties, binary),
        "returned ties, sampled": (ties, binary | {"zeros": "sampled"}),
        "undirected ties": ((ties + ties.T).sign(), {"family": "bernoulli"}),
        "binomial": (table.clip(max=3), {"family": "bernoulli", "trials": 3}),
        "poisson": (table, {"family": "poisson"}),
        "negative binomial": (counts, {"family": "negative_binomial", "zeros": "sampled"}),
        "extra zeros": (table, {"family": "zero_inflated", "row_covariates": values[:, :2]}),
        "ordinal": (counts, {"family": "ordinal", "absent": "missing"}),
        "gaussian": (counts, {"family": "gaussian", "absent": "missing", "reciprocity": False}),
        "student t": (values[:, :40], {"family": "student_t"}),
        "correlated pairs": (pairs, {"family": "gaussian", "reciprocity": True}),
    }


def kernels(job: Job) -> Rows:
    """The sums against plain torch's, and scans that are replayed against eager ones."""
    cases = {
        name: (data, options | {"method": "factor"})
        for name, (data, options) in _families(60 if job.is_small else 700).items()
    }
    cases["spectral"] = torchbsvd.simulate(60, 40, 2, seed=0), {"method": "spectral"}
    for name, (data, options) in job.share(list(cases.items())[:: -5 if job.is_small else 1]):
        problem = make_problem(data, Options(device=job.device, **options))
        for backend, trial, _ in report(problem, chains=4) if name != "spectral" else ():
            row: dict[str, Any] = {"case": f"{name}: {backend}"}
            row["sum"] = rules.source_of(problem).name.lower()
            if isinstance(trial, str):
                yield row | {"verdict": "FAILED: " * trial.startswith("not used") + trial}
            else:
                row |= {"error": trial.error, "times as fast": trial.speed_up}
                yield row | {"verdict": _verdict(trial.matches)}
        yield {"case": f"{name}: graph"} | _replays(job, data, options)


def _replays(job: Job, data: Any, options: dict[str, Any]) -> dict[str, Any]:
    """Both runs take plain torch's sums or both the kernels, so they should have the same draws."""
    options = options | {"chains": 4, "warmup": 4, "seed": 0, "device": job.device}
    found = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", "the CUDA graph")
        for is_eager in (False, True):
            run = torchbsvd.Sampler(data, **options)._run
            if options["method"] == "factor":
                options["backend"] = run.engine.backend
            if is_eager:
                vars(run.engine)["replay"] = None
            seconds = [job.timed(run.step)[1] for _ in range(9)]
            found.append((run.latest()["log_likelihood"], min(seconds)))
    (ours, seconds), (eager, eager_seconds) = found
    faults = [f"FAILED: {x.message}" for x in caught if "CUDA graph" in str(x.message)]
    verdict = faults[0] if faults else _verdict(torch.allclose(ours, eager, rtol=1e-4))
    return {"times as fast": eager_seconds / seconds, "verdict": verdict}


def _network(nodes: int) -> Case:
    """Ten groups, in which nodes have most of their twenty ties."""
    rng = np.random.default_rng(0)
    source, target = rng.integers(nodes, size=(2, 10 * nodes))
    target = np.where(rng.random(len(target)) < 0.8, target // 10 * 10 + source % 10, target)
    ends = np.stack([source, target])[:, source != target]
    ties = scipy.sparse.csr_array((np.ones(ends.shape[1]), tuple(ends)), shape=(nodes, nodes))
    return (ties + ties.T).sign(), {"family": "bernoulli"}


def _table(rows: int) -> Case:
    rng = np.random.default_rng(0)
    z = rng.normal(size=(rows, 3)) @ rng.normal(size=(3, 12)) + rng.normal(size=(rows, 12))
    kinds = np.exp(z[:, :4]), (z[:, 4:8] > 0), np.digitize(z[:, 8:], [-2, -1, 0, 1])
    return pd.DataFrame(np.hstack(kinds)).mask(rng.random(z.shape) < 0.1), {"family": "mixed"}


def _speed_case(job: Job) -> tuple[Any, dict[str, Any], float]:
    """Also the seconds that it gets."""
    part = 100 if job.is_small else 1

    def matrices(count: int) -> torch.Tensor:
        return torch.stack([torchbsvd.simulate(100, 10, seed=k) for k in range(count)])

    makers: dict[str, tuple[Callable[[], Case], float]] = {
        "chains": (lambda: (torchbsvd.simulate(100, 100, seed=0), {"chains": 1024 // part}), 8),
        "data sets": (lambda: (matrices(1000 // part), {}), 8),
        "table": (lambda: _table(10_000 // part), 8),
        "small": (lambda: _network(max(50, 1000 // part)), 10),
        "medium": (lambda: _network(20_000 // part), 15),
        "large": (lambda: _network(300 if job.is_small else 300_000), 30),
    }
    make, seconds = makers[job.case]
    return *make(), 1 if job.is_small else seconds


def speed(job: Job) -> Rows:
    data, options, limit = _speed_case(job)
    _, first = job.timed(lambda: job.fit(data, warmup=0, draws=1, **options))
    posterior, seconds = job.timed(lambda: job.fit(data, time_limit=limit, **options))
    draws = posterior.draws["log_likelihood"]
    effective = float(ess_bulk(draws.cpu().double()).nansum())
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    if job.device.type == "cuda":
        peak = torch.cuda.max_memory_allocated(job.device)
    row = {"case": job.case, "device": str(job.device), "shape": str(tuple(posterior.shape))}
    row |= {"back end": posterior.backend, "first seconds": first, "seconds": seconds}
    row |= {"draws": draws.numel(), "effective draws a second": effective / seconds}
    yield row | {"peak GB": peak / 1e9}


def tile(job: Job) -> Rows:
    """The exact sum over zeros, beside the fastest product of matrices in the same precision."""
    nodes, slots, side = (300, 31, 512) if job.is_small else (20_000, 31, 8192)
    options = Options(
        device=job.device, family="bernoulli", reciprocity=False, zeros="all", dtype=torch.float32
    )
    problem = make_problem(sparse_example(nodes), options)
    kind: type[Backend] = choose_backend(problem, "auto", chains=1)
    seconds = hold_trial(problem, kind, slots=slots).seconds
    x = torch.randn(side, side, device=job.device)
    peak = 2 * side**3 / min(job.timed(lambda: x @ x)[1] for _ in range(5))
    # One product gives eta, and one more the gradient at each end.
    rate = 3 * 2 * (slots + 1) * nodes**2 / seconds
    row = {"back end": kind.name, "TFLOPS": rate / 1e12, "of a product": peak / 1e12}
    cost = rules.cost(problem, rules.Source.ZEROS) / (seconds * rules.gradients(problem))
    yield row | {"share": rate / peak, "cost a second": cost}


def profile(job: Job) -> Rows:
    """The operations that take the most time, in five scans after warm-up."""
    data, options, _ = _speed_case(job)
    run = torchbsvd.Sampler(data, warmup=0, seed=0, device=job.device, **options)._run
    run.step()
    with torch.profiler.profile() as profiler:
        for _ in range(5):
            job.timed(run.step)
    time_of = "self_cpu_time_total" if job.device.type == "cpu" else "self_device_time_total"
    for event in sorted(profiler.key_averages(), key=lambda x: -getattr(x, time_of))[:12]:
        row = {"case": job.case, "operation": event.key, "calls": event.count}
        yield row | {"milliseconds": getattr(event, time_of) / 1000}


if __name__ == "__main__":
    step, device, size, case = sys.argv[1:]
    warnings.simplefilter("ignore", torchbsvd.SamplingWarning)  # these runs are short
    steps = {x.__name__: x for x in (machine, engines, kernels, speed, tile, profile)}
    for found in steps[step](Job(torch.device(device), size == "small", case)):
        known = {k: x for k, x in found.items() if not (isinstance(x, float) and math.isnan(x))}
        print(json.dumps(known), flush=True)
