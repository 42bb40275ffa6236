"""The CPU's kernels beside the release before them, which comes from the git history.

Each version has a process of its own, and they take turns, so that a ratio is of two scans made
within moments. It needs Linux, and an idle machine.
ALS is left out unless the package `implicit` is installed.
"""

import ctypes
import importlib.util
import json
import os
import subprocess
import sys
import tempfile
from argparse import Namespace
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
import torch
from common import released_source, run_parts, show, timed, use_threads
from llvmlite import binding, ir
from numba.core import cgutils
from planted import sparse_network
from torchbsvd.engines.factor.kernels.cpu import cache
from torchbsvd.engines.factor.kernels.cpu.source.values import INT64, Value, vector_of

import torchbsvd
from torchbsvd.results.scores import area_under_roc

# Each scan is one after warm-up, with the slots that a default warm-up starts from.
DATA = {
    "wiki_vote": ("edges.csv", {}),
    "email_eu_core": ("edges.csv", {}),
    "facebook_pages": ("edges.csv.gz", {"symmetric": True}),
    "slashdot": ("edges.csv.gz", {}),
    "dblp": ("edges.csv.gz", {"symmetric": True}),
    "insteval": ("ratings.csv.gz", {}),
    "pbmc": ("counts.npz", {"family": "negative_binomial"}),
}
AVX2 = {
    "NUMBA_CPU_NAME": "haswell",
    "ATEN_CPU_CAPABILITY": "avx2",
    "MKL_ENABLE_INSTRUCTIONS": "AVX2",
}
SECONDS_A_ROW, FEWEST_TURNS, MOST_TURNS = 20, 3, 15
# It reads a number of threads, makes a scan, and prints what that took.
WORKER = """
import json, re, sys, time, warnings
import torch, torchbsvd
warnings.simplefilter("ignore")
torch.set_num_threads(1)
make = torchbsvd.Sampler  # the package loads lazily
start = time.perf_counter()
sampler = make(sys.argv[1], seed=0, warmup=0, factor_draws=4, **json.loads(sys.argv[2]))
while True:
    draw = sampler.step()
    # The peak that `resource` gives would start from that of the parent.
    peak = 1024e-6 * int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
    facts = time.perf_counter() - start, peak, len(draw["rank"]), int(draw["slots"].max())
    print(json.dumps(facts), flush=True)
    if not (line := sys.stdin.readline()):
        break
    torch.set_num_threads(int(line))
    start = time.perf_counter()
"""
IMPORTING = "from time import time; t = time(); import llvmlite.binding; print(time() - t)"
Scan = Callable[[int | None], list[float]]


@contextmanager
def worker(name: str, arguments: Namespace, folder: str, **variables: str) -> Iterator[Scan]:
    """If `folder` holds a package, that one runs. Without threads, it reads the first scan."""
    file, options = DATA[name]
    command = [
        sys.executable,
        "-c",
        WORKER,
        (arguments.data / name / file).resolve(),
        json.dumps(options),
    ]
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, cwd=folder, env=os.environ | variables, **pipes) as process:

        def scan(threads: int | None) -> list[float]:
            if threads:
                print(threads, file=process.stdin, flush=True)
            return json.loads(process.stdout.readline())

        yield scan


def side_by_side(name: str, arguments: Namespace, release: str, variables: dict[str, str]) -> dict:
    here = str(Path(__file__).parent)
    # So that the compiler's memory is no part of the figures.
    with worker(name, arguments, here, **variables) as compiling:
        compiling(None)
    with ExitStack() as stack:
        old, new = (
            stack.enter_context(worker(name, arguments, x, **variables)) for x in (release, here)
        )
        old(None), new(None)
        turns = []
        while len(turns) < (1 if arguments.quick else MOST_TURNS):
            turns.append([old(1), new(1), new(2)])
            times = np.array(turns)[..., 0]
            if len(turns) >= FEWEST_TURNS and times.sum() > SECONDS_A_ROW:
                break
    (_, old_peak, *_), _, (_, peak, chains, slots) = turns[-1]
    row = {"data": name, "chains": chains, "slots": slots, "turns": len(turns)}
    row |= {"ms before": 1000 * np.median(times[:, 0]), "ms": 1000 * np.median(times[:, 1])}
    row["times faster"] = np.median(times[:, 0] / times[:, 1])
    row["gain from two threads"] = np.median(times[:, 1] / times[:, 2])
    return row | {"MB before": old_peak, "MB": peak}


def names(arguments: Namespace) -> list[str]:
    return ["insteval"] if arguments.quick else list(DATA)


def scans(arguments: Namespace, title: str = "A scan", variables: dict | None = None) -> None:
    with released_source() as release:
        show(
            title, [side_by_side(x, arguments, release, variables or {}) for x in names(arguments)]
        )


def compiling(arguments: Namespace) -> None:
    rows = []
    for name in names(arguments):
        with tempfile.TemporaryDirectory() as folder:
            seconds = []
            for _ in range(2):
                with worker(name, arguments, folder, TORCHBSVD_CACHE=folder) as scan:
                    seconds.append(scan(None)[0])
            code = [x.read_bytes()[cache._DIGEST_BYTES :] for x in Path(folder).iterdir()]
            importing = float(subprocess.check_output([sys.executable, "-c", IMPORTING]))
            loading = importing + timed(partial(list, map(cache._load, code)))[1]
        row = {"data": name, "kernels": len(code), "seconds to compile": seconds[0] - seconds[1]}
        rows.append(row | {"seconds from the cache": loading})
    show("Compiling", rows)


def multiply_adds() -> Callable[[], float]:
    """A function that times multiply-adds in registers alone, and returns how many fit a second."""
    module, depth = ir.Module(), 32
    function = ir.Function(module, ir.FunctionType(ir.VoidType(), [INT64, INT64]), "peak")
    builder, kind = ir.IRBuilder(function.append_basic_block()), vector_of(ir.FloatType())
    memory = builder.inttoptr(function.args[0], kind.as_pointer())
    places = [builder.gep(memory, [INT64(k)]) for k in range(12)]
    factor = Value(builder, builder.load(places[0]))
    with cgutils.for_range(builder, function.args[1]):
        sums = [Value(builder, builder.load(place)) for place in places]
        for _ in range(depth):
            sums = [total * factor + factor for total in sums]
        for place, total in zip(places, sums, strict=True):
            builder.store(total.code, place)
    builder.ret_void()
    engine = binding.create_mcjit_compiler(binding.parse_assembly(str(module)), cache._machine())
    engine.finalize_object()
    rounds = 10**6

    def rate() -> float:
        zeros = torch.zeros(len(places), kind.count)
        call = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_int64)(
            engine.get_function_address("peak")
        )
        return depth * rounds * zeros.numel() / timed(partial(call, zeros.data_ptr(), rounds))[1]

    return rate


def peak(arguments: Namespace) -> None:
    """Each cell of a tile needs three multiply-adds for each slot."""
    nodes, slots, rate = 256 if arguments.quick else 7168, 32, multiply_adds()
    options = {"family": "bernoulli", "reciprocity": False, "zeros": "all", "backend": "numba"}
    ties = sparse_network(nodes, 0, 1, 0)
    engine = torchbsvd.Sampler(
        ties, chains=1, slots=slots, dtype=torch.float32, **options
    )._run.engine
    gradient = partial(engine.target.sums.node_gradient, engine.target.eta(engine.state))
    gradient()
    turns = np.array([(timed(gradient)[1], rate()) for _ in range(1 if arguments.quick else 25)])
    row = {"ns a cell": np.median(turns[:, 0]) / nodes**2 * 1e9}
    row["peak, 1e9 multiply-adds a second"] = np.median(turns[:, 1]) / 1e9
    with ThreadPoolExecutor(2) as pool:
        gains = [
            sum(x.result() for x in [pool.submit(rate) for _ in range(2)]) / rate() for _ in turns
        ]
    row["the peak's gain from two threads"] = np.median(gains)
    row["share of the peak"] = np.median(3 * slots * nodes**2 / turns.prod(1))
    show(f"A gradient over all cells of {nodes} nodes, at {slots} slots", [row])


def against_als(arguments: Namespace) -> None:
    """The README's run and shorter ones, from the file on; ALS on the same ties, once read."""
    use_threads(2)
    path = arguments.data / "facebook_pages" / "edges.csv.gz"
    options = {"symmetric": True, "holdout": 0.1, "seed": 0, "progress": False}
    lengths = [{"warmup": 2 * draws, "draws": draws} for draws in (1, 1, 2, 3, 4, 6, 8, 12)]
    rows = []
    for length in lengths[:2] if arguments.quick else [*lengths, {}]:
        posterior, seconds = timed(partial(torchbsvd.fit, path, **options, **length))
        name = f"{length['warmup']} + {length['draws']} scans" if length else "the default"
        rows.append(
            {"fit": name, "seconds": seconds, "AUC": float(posterior.holdout_scores()["auc"])}
        )
    if importlib.util.find_spec("implicit"):
        rows.append(als(posterior._data))
    # The first fit has paid for the imports.
    show("facebook_pages on two threads", rows[1:])
    use_threads(1)


def als(data: Any) -> dict[str, Any]:
    from implicit.als import AlternatingLeastSquares
    from threadpoolctl import threadpool_limits

    cells, y = data.coordinates()
    ends = cells[y == 1, 1:].T.numpy().astype(np.int32)
    ties = scipy.sparse.csr_matrix((np.ones(ends.shape[1], np.float32), ends), shape=data.shape[1:])
    with threadpool_limits(1, "blas"):
        model = AlternatingLeastSquares(32, alpha=40, num_threads=2, random_state=0)
        seconds = timed(partial(model.fit, ties, show_progress=False))[1]
    _, rows, columns = data.held_cells.T.numpy()
    scores = torch.from_numpy((model.user_factors[rows] * model.item_factors[columns]).sum(1))
    return {"fit": "ALS", "seconds": seconds, "AUC": area_under_roc(data.held_values == 1, scores)}


PARTS = {
    "scans": scans,
    "avx2": partial(scans, title="A scan, with both held to AVX2", variables=AVX2),
    "compiling": compiling,
    "against_als": against_als,
}

if __name__ == "__main__":
    run_parts(__doc__, {"peak": peak}, PARTS)
