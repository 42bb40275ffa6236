"""`torchbsvd check`: each engine on a device against the CPU, and each back end against torch."""

import math
import time
import warnings
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import torch

from torchbsvd.api.fitting import fit
from torchbsvd.api.simulation import simulate
from torchbsvd.checks import check_device
from torchbsvd.diagnostics import mcse_mean
from torchbsvd.engines import examples
from torchbsvd.engines.specify.assemble import make_problem
from torchbsvd.engines.specify.options import Options
from torchbsvd.engines.table import report_on_backends

# Two sound runs differ by Monte Carlo error alone: in cells, by a small share of a 90% interval.
_MOST_CELL_GAP, _MOST_ERRORS = 0.15, 6
_MOST_SPREAD = 1.6  # the ratio of two posterior sds
_COMPARED = ("detected_rank", "noise_sd", "log_likelihood")
_ROW = "{:30}{:>9}{:>13}{:>15}  {}"


class Answer(NamedTuple):
    mean: torch.Tensor
    width: float  # the mean width of the cells' intervals
    spread: float  # the sd of the largest singular value
    traces: dict[str, torch.Tensor]
    milliseconds: float  # a scan


class Comparison(NamedTuple):
    case: str
    milliseconds: float  # a scan
    on_the_cpu: float
    verdict: str


def engine_examples() -> list[tuple[Any, dict[str, Any]]]:
    y, signal = simulate(60, 40, 2, strength=(2, 3), seed=0, return_signal=True)
    rng, eta = np.random.default_rng(0), signal.numpy()
    gaps = np.where(rng.random(eta.shape) < 0.1, np.nan, y.numpy())
    data = {"complete": y, "gaps": gaps, "binary": 1.0 * (rng.logistic(size=eta.shape) < 2 * eta)}
    return [(data[kind], options) for kind, options in examples.DEVICE_CHECKS]


def _answer(data: Any, options: dict[str, Any], device: torch.device, seed: int) -> Answer:
    start = time.perf_counter()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The rank|CHAINS")  # these runs are short
        posterior = fit(data, device=device, seed=seed, progress=False, **options)
    each = 1000 * (time.perf_counter() - start) / (options["warmup"] + options["draws"])
    lower, upper = posterior.interval()
    traces = {name: posterior.draws[name].cpu().double() for name in _COMPARED}
    width, spread = float((upper - lower).mean()), float(posterior.singular_values()["sd"].iloc[0])
    return Answer(posterior.mean.cpu().double(), width, spread, traces, each)


def _differences(ours: Answer, theirs: Answer) -> list[str]:
    found = []
    if not (ours.mean - theirs.mean).square().mean().sqrt() < _MOST_CELL_GAP * theirs.width:
        found.append("mean")
    if not abs(ours.width / theirs.width - 1) < _MOST_CELL_GAP:
        found.append("intervals")
    if not 1 / _MOST_SPREAD < ours.spread / theirs.spread < _MOST_SPREAD:
        found.append("singular values")
    for name in _COMPARED:
        one, other = ours.traces[name], theirs.traces[name]
        error = torch.hypot(mcse_mean(one), mcse_mean(other))
        # A count can stay put for a whole short run, and then shows no error.
        slack = 0.25 if name == "detected_rank" else 1e-6
        if not (one.mean() - other.mean()).abs() <= _MOST_ERRORS * error + slack:
            found.append(name)
    return found


def compare(data: Any, options: dict[str, Any], device: torch.device) -> Comparison:
    name = f"{options['method']}, {options['family']}"
    reference = _answer(data, options | {"dtype": torch.float64}, torch.device("cpu"), seed=0)
    try:
        answer = _answer(data, options, device, seed=1)
    except (RuntimeError, TypeError, FloatingPointError) as error:
        return Comparison(name, math.nan, reference.milliseconds, f"FAILED: {error}")
    wrong = _differences(answer, reference)
    verdict = f"DIFFER in {', '.join(wrong)}" if wrong else "agree"
    return Comparison(name, answer.milliseconds, reference.milliseconds, verdict)


def sparse_example(nodes: int) -> scipy.sparse.coo_array:
    """Some ten stored cells for each node, of which a few are zeros."""
    rng = np.random.default_rng(0)
    keys = np.unique(rng.integers(nodes**2, size=10 * nodes))
    keys = keys[keys % (nodes + 1) > 0]  # a network has no loops
    values = (rng.random(len(keys)) < 0.9).astype(np.float32)
    return scipy.sparse.coo_array((values, np.divmod(keys, nodes)), shape=(nodes, nodes))


def _check_kernels(device: torch.device) -> bool:
    print(f"\nThe factor engine's kernels on {device} in float32, against plain torch there")
    print(_ROW.format("back end", "", "error", "times as fast", "sums"))
    sound = True
    for kind, (nodes, options) in examples.KERNEL_CHECKS.items():
        problem = make_problem(sparse_example(nodes), Options(device=device, slots=32, **options))
        for name, trial, is_safe in report_on_backends(problem):
            sound &= is_safe
            if isinstance(trial, str):
                cells = "", "", trial
            else:
                verdict = "agree" if trial.matches else "DIFFER"
                cells = f"{trial.error:.0e}", f"{trial.speed_up:.1f}", verdict
            print(_ROW.format(f"{name}, {kind}", "", *cells), flush=True)
    if not sound:
        print("Do not rely on these kernels: pass --backend torch.")
    return sound


def check(asked: str | None) -> int:
    """Prints a line for each engine and for each back end, and returns the exit status."""
    device = check_device(asked or torch.accelerator.current_accelerator(True) or "cpu")
    print(f"torch {torch.__version__}: small fits on {device}, against the CPU in float64")
    print(_ROW.format("engine", "chains", "ms a scan", "on the CPU", "answers"))
    sound = True
    for data, options in engine_examples():
        name, here, there, verdict = compare(data, options, device)
        sound &= verdict == "agree"
        print(
            _ROW.format(name, options["chains"], f"{here:.1f}", f"{there:.1f}", verdict), flush=True
        )
    print(f"{device} gives the CPU's answers." if sound else f"Do not rely on {device}.")
    sound &= _check_kernels(device)
    return 0 if sound else 1
