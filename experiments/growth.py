"""What ten times the size costs: in reading, in the steps of `time=`, and in a hub's degree."""

import tempfile
from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import in_new_process, peak_bytes, run, run_parts, show, timed
from layers_and_time import changing_network
from ratings_and_counts import read_once, write_pairs

import torchbsvd


def ratios(name: str, small: Any, large: Any) -> dict[str, Any]:
    """Of two works that give their seconds and their bytes: the median of three turns."""
    found = [np.divide(in_new_process(large), in_new_process(small)) for _ in range(3)]
    return dict(zip(("of", "time", "memory"), (name, *np.median(found, 0)), strict=True))


def reading(arguments: Namespace) -> None:
    rows, usual = [], 1000 if arguments.quick else 10**6
    for name in ("edges", "ratings"):
        with tempfile.TemporaryDirectory() as folder:
            works = []
            for lines in (usual, 10 * usual):
                path = Path(folder, str(lines), f"{name}.csv")
                path.parent.mkdir()
                in_new_process(partial(write_pairs, path, lines))
                works.append(partial(read_once, path, True))
            rows.append(ratios(name, *works))
    show(f"Ten times {usual:,} lines", rows)


def first_scan(nodes: int, count: int) -> tuple[float, float]:
    def work(steps: list[Any]) -> None:
        options = {"family": "bernoulli", "zeros": "sampled", "chains": 1, "slots": 8}
        torchbsvd.Sampler(steps, time=True, seed=0, **options).step()

    work(changing_network(200, 3))  # loads the kernels
    steps, idle = changing_network(nodes, count), peak_bytes()
    return timed(partial(work, steps))[1], max(1, peak_bytes() - idle)


def steps(arguments: Namespace) -> None:
    """From the matrices to the end of the first scan."""
    nodes, usual = (200, 2) if arguments.quick else (3000, 20)
    works = (partial(first_scan, nodes, count) for count in (usual, 10 * usual))
    show(f"Ten times {usual} steps of {nodes:,} nodes", [ratios("time=", *works)])


def hub(arguments: Namespace) -> None:
    """A ring, and a hub that is tied to nine of its nodes in ten."""
    rows = []
    for size in (300,) if arguments.quick else (10_000, 100_000):
        nodes = np.arange(1, size + 1)
        star = np.stack([0 * nodes, nodes], 1)[nodes % 10 > 0]
        ends = np.concatenate([np.stack([nodes, np.roll(nodes, 1)], 1), star])
        edges = pd.DataFrame(ends, columns=["source", "target"])
        short = {"max_rank": 2, "chains": 1, "warmup": 2, "draws": 4}
        ranker = run(arguments, edges, symmetric=True, zeros="sampled", **short).link_ranker()
        row = {"degree": len(star)}
        for name, source in (("a leaf", 5), ("the hub", 0)):
            work = partial(ranker.score, source, nodes[9::10][:1000])
            row[name] = min(timed(work)[1] for _ in range(3))
        rows.append(row)
    show("Seconds to score 1,000 pairs of one node", rows)


if __name__ == "__main__":
    run_parts(__doc__, {x.__name__: x for x in (reading, steps, hub)}, {})
