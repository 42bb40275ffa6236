"""Sampled zeros with default settings: real networks against their peers, growth, planted ranks.

A peak of memory is that of a whole process, so run one part at a time. ALS is left out unless the
package `implicit` is installed.
"""

import importlib.util
import itertools
import multiprocessing
import tempfile
import time
from argparse import Namespace
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
import torch
from common import (
    in_new_process,
    peak_bytes,
    run,
    run_parts,
    save,
    show,
    timed,
    use_threads,
    yardstick,
)
from matplotlib.figure import Figure
from planted import sparse_network
from scipy.sparse.linalg import svds

import torchbsvd
from torchbsvd.results.scores import area_under_roc
from torchbsvd.results.verdict.bias import totals_of

# Each network's file, and whether it is directed.
NETWORKS = {
    "wiki_vote": ("edges.csv", True),
    "facebook_pages": ("edges.csv.gz", False),
    "slashdot": ("edges.csv.gz", True),
    "dblp": ("edges.csv.gz", False),
}
PEERS_RANK = 32


def edge_split(arguments: Namespace, name: str) -> tuple[Any, Any, Any]:
    """The ties that are left, the pairs to score, and which of those were removed edges."""
    file, directed = NETWORKS.get(name, ("edges.csv.gz", False))
    table = pd.read_csv(arguments.data / name / file, nrows=3000 if arguments.quick else None)
    ids, ends = np.unique(table.to_numpy(), return_inverse=True)
    ends, nodes, rng = ends.reshape(-1, 2), len(ids), np.random.default_rng(0)
    ends = ends[ends[:, 0] != ends[:, 1]]
    removed = rng.random(len(ends)) < 0.1
    others = rng.integers(nodes, size=(2 * removed.sum(), 2))
    known = np.r_[ends @ [nodes, 1], [] if directed else ends @ [1, nodes]]
    others = others[~np.isin(others @ [nodes, 1], known) & (others[:, 0] != others[:, 1])]
    pairs = np.r_[ends[removed], others[: removed.sum()]]
    kept = ends[~removed].T.astype(np.int32)
    ties = scipy.sparse.csr_array((np.ones(kept.shape[1], np.float32), kept), shape=(nodes, nodes))
    return (
        ties if directed else (ties + ties.T).sign(),
        pairs,
        np.arange(len(pairs)) < removed.sum(),
    )


def features_of(arguments: Namespace, name: str) -> Any:
    return scipy.sparse.csr_array(scipy.sparse.load_npz(arguments.data / name / "features.npz"))


def auc(removed: Any, scores: Any) -> float:
    return area_under_roc(torch.as_tensor(removed), torch.as_tensor(scores))


def real(name: str, arguments: Namespace) -> tuple[torchbsvd.Posterior, float]:
    """The fit and its seconds, for other experiments to go on from."""
    (ties, pairs, removed), before = edge_split(arguments, name), yardstick(arguments.quick)
    posterior, seconds = timed(partial(run, arguments, ties, zeros="sampled"))
    scores, scoring = timed(partial(posterior.predict_pairs, *pairs.T))
    unit, peak = (before + yardstick(arguments.quick)) / 2, peak_bytes()
    row = {"AUC": auc(removed, scores), "yardsticks": (seconds + scoring) / unit, "GB": peak / 1e9}
    ranks = posterior.draws["rank"]
    row |= {"ranks": ranks[:, -1].tolist(), "slots": int(posterior.draws["slots"].max())}
    totals = totals_of(posterior._signal, 4000)
    tenths = (1 + totals.excess(k)[0] for k in range(10))
    row |= {"draws": ranks.shape[1], "expected over real ties": 1 + totals.excess()[0]}
    row |= {"by tenth of the degrees": " ".join(f"{x:.2f}" for x in tenths), "a yardstick": unit}
    show(name, [row | {"seconds": seconds + scoring}])
    show("Its verdict", posterior.verdict().reset_index().to_dict("records"))
    return posterior, seconds


def starts(arguments: Namespace) -> None:
    """Two chains with room for 64 slots: one from all of them, and one from 16."""
    ties = edge_split(arguments, "facebook_pages")[0]
    options = {"zeros": "sampled", "slots": 64, "max_rank": 64, "warmup": 600, "draws": 101}
    draws = run(arguments, ties, chains=2, **options).draws
    sums = draws["singular_values"].sum(-1)
    rows = [
        {
            "rank after 600 scans": int(rank[0]),
            "change of the sum of sizes": float(x[-1] / x[0] - 1),
        }
        for rank, x in zip(draws["rank"], sums, strict=True)
    ]
    show("From above and from below", rows)


def truncated_svd(ties: Any, pairs: Any) -> Any:
    left, values, right = svds(ties, PEERS_RANK, rng=0)
    return (left[pairs[:, 0]] * values * right.T[pairs[:, 1]]).sum(1)


def resource_allocation(ties: Any, pairs: Any) -> Any:
    both = (ties + ties.T).sign().tocsr()
    return (both[pairs[:, 0]] * both[pairs[:, 1]]) @ (1 / np.maximum(both.sum(1), 1))


def alternating_least_squares(ties: Any, pairs: Any) -> Any:
    from implicit.als import AlternatingLeastSquares

    model = AlternatingLeastSquares(PEERS_RANK, alpha=40, num_threads=1, random_state=0)
    model.fit(scipy.sparse.csr_matrix(ties), show_progress=False)
    return (model.user_factors[pairs[:, 0]] * model.item_factors[pairs[:, 1]]).sum(1)


def peer_row(arguments: Namespace, name: str, method: Any) -> dict[str, Any]:
    ties, pairs, removed = edge_split(arguments, name)
    scores, seconds = timed(partial(method, ties, pairs))
    row = {"network": name, "method": method.__name__, "AUC": auc(removed, scores)}
    return row | {"seconds": seconds, "GB": peak_bytes() / 1e9}


def peers(arguments: Namespace) -> None:
    methods = [truncated_svd, resource_allocation]
    methods += [alternating_least_squares] if importlib.util.find_spec("implicit") else []
    cases = list(itertools.product(NETWORKS, methods))[: 2 if arguments.quick else None]
    rows = [in_new_process(partial(peer_row, arguments, *case)) for case in cases]
    show("Peers on the same splits", rows)


def scans(nodes: int, count: int, device: str) -> dict[str, Any]:
    """Those of a warm-up, before the slots are first trimmed."""
    idle, ties = peak_bytes(), sparse_network(nodes, 0, 10, 0)
    sampler = torchbsvd.Sampler(ties, family="bernoulli", zeros="sampled", chains=1, device=device)
    seconds = np.mean([timed(sampler.step)[1] for _ in range(count)])
    row = {"nodes": nodes, "edges": ties.nnz, "scans": count, "seconds a scan": seconds}
    return row | {"GB": peak_bytes() / 1e9, "GB over the imports": (peak_bytes() - idle) / 1e9}


def growth(arguments: Namespace) -> None:
    sizes = (300, 600) if arguments.quick else (10_000, 30_000, 100_000, 300_000, 1_000_000)
    count = 1 if arguments.quick else 10
    rows = [in_new_process(partial(scans, nodes, count, arguments.device)) for nodes in sizes]
    show("Scans at 32 slots", rows)
    figure, table = Figure(figsize=(8, 3.2), layout="constrained"), pd.DataFrame(rows)
    for axes, name in zip(figure.subplots(1, 2), ("seconds a scan", "GB"), strict=True):
        axes.loglog(table["edges"], table[name], "o-")
        axes.set(xlabel="edges", ylabel=name if name != "GB" else "peak memory, GB")
        axes.grid(alpha=0.3, which="both")
    save(figure, arguments.out, "growth")


def planted(arguments: Namespace) -> None:
    rows = []
    for rank in (6, 0):
        ties = sparse_network(256 if arguments.quick else 30_016, rank, 20, rank)
        posterior, seconds = timed(partial(run, arguments, ties, zeros="sampled", chains=1))
        row = {"planted": rank, "found": int(posterior.rank), "seconds": seconds}
        rows.append(row | {"its probability": float(posterior.rank_probs.max())})
    show("Planted ranks at 30,000 nodes", rows)


def team_member(rank: int, size: int, arguments: Namespace, folder: str) -> float:
    use_threads(1)
    torch.distributed.init_process_group(
        "gloo", f"file://{folder}/{size}", rank=rank, world_size=size
    )
    ties, times = edge_split(arguments, "wiki_vote")[0], []
    options = {"chains": 1, "warmup": 0, "draws": 4, "slots": 32, "zeros": "all"}
    run(
        arguments,
        ties,
        distributed=True,
        callback=lambda *_: times.append(time.perf_counter()),
        **options,
    )
    return float(np.diff(times).mean())


def two_processes(arguments: Namespace) -> None:
    seconds, fresh = [], multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as folder:
        for size in (1, 2):
            with ProcessPoolExecutor(size, fresh) as pool:
                work = partial(team_member, size=size, arguments=arguments, folder=folder)
                seconds.append(max(pool.map(work, range(size))))
    row = {"seconds a scan, one process": seconds[0], "two": seconds[1]}
    show("The exact sum on wiki_vote", [row | {"gain": seconds[0] / seconds[1]}])


SIMULATED = {part.__name__: part for part in (growth, planted)}
PARTS = {name: partial(real, name) for name in NETWORKS} | {
    "starts": starts,
    "peers": peers,
    "two_processes": two_processes,
}

if __name__ == "__main__":
    run_parts(__doc__, SIMULATED, PARTS)
