"""The factor engine with default settings: pure noise, real networks, and its cost."""

import itertools
import time
from argparse import Namespace
from collections.abc import Iterator
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
import scipy.sparse
import torch
from common import peak_bytes, run, run_parts, show, timed, yardstick
from planted import planted_network

import torchbsvd
from torchbsvd.results.scores import area_under_roc


def mixing(posterior: torchbsvd.Posterior) -> dict[str, Any]:
    table, ranks = posterior.diagnostics(), posterior.draws["rank"].double()
    return {
        "draws": ranks.shape[1],
        "slots": int(posterior.draws["slots"].max()),
        "mean rank": float(ranks.mean()),
        "its R-hat": table.loc["rank", "rhat"],
        "its ESS": table.loc["rank", "ess_bulk"],
        "worst R-hat": table["rhat"].max(),
        "least ESS": table["ess_bulk"].min(),
        "concerns": len(posterior.concerns()),
    }


def small_nulls(arguments: Namespace) -> None:
    """How often noise alone carries a slot over the line. Each size is one batch."""
    rows = []
    for (nodes, degree), directed in itertools.product(
        ((30, 5), (70, 8), (150, 8), (500, 5)), (False, True)
    ):
        count = 2 if arguments.quick or nodes == 500 else 10
        y = np.stack(
            [planted_network(nodes, 0, directed, False, degree, 7 + k)[0] for k in range(count)]
        )
        posterior = run(arguments, y, chains=1, draws=200)
        row = {"nodes": nodes, "mean degree": degree, "directed": directed, "networks": count}
        row["with rank 0"] = int((posterior.rank == 0).sum())
        rows.append(row | {"mean P(rank 0)": float(posterior.rank_probs[:, 0].mean())})
    show("Small networks without components", rows)


def email_once(arguments: Namespace, **options: Any) -> None:
    before, path = yardstick(arguments.quick), arguments.data / "email_eu_core" / "edges.csv"
    posterior, seconds = timed(partial(run, arguments, path, holdout=0.1, **options))
    unit, scores = (before + yardstick(arguments.quick)) / 2, posterior.holdout_scores()
    row = {name: float(scores[name]) for name in ("log_loss", "auc")}
    row |= {"yardsticks a chain": seconds / unit / len(posterior.failed), "a yardstick": unit}
    if "reciprocity" in posterior.draws:
        row["rho"] = float(2 * posterior.draws["reciprocity"].atanh().mean())
    show(f"email_eu_core {options}", [row | mixing(posterior)])


def email(arguments: Namespace) -> None:
    email_once(arguments)
    email_once(arguments, reciprocity=False)


def email_starts(arguments: Namespace) -> None:
    for slots in (4, 64):
        email_once(arguments, slots=slots)


def usair_starts(arguments: Namespace) -> None:
    edges = pd.read_csv(arguments.data / "link_benchmarks" / "usair" / "edges.csv")
    for slots in (4, 64):
        show(
            f"usair from {slots} slots",
            [mixing(run(arguments, edges, symmetric=True, slots=slots))],
        )


def small(arguments: Namespace) -> None:
    rows = []
    for name in (
        "butland_protein/adjacency",
        "senate109/votes",
        "lazega/advice",
        "lazega/friendship",
        "lazega/cowork",
    ):
        posterior, seconds = timed(partial(run, arguments, arguments.data / f"{name}.csv"))
        rows.append({"data": name, "seconds": seconds} | mixing(posterior))
    show("Small networks", rows)


def link_splits(arguments: Namespace, name: str, splits: int) -> Iterator[tuple[Any, pd.DataFrame]]:
    """The ties that a split leaves, and its removed edges and pairs without an edge."""
    folder = arguments.data / "link_benchmarks" / name
    edges, pairs = (pd.read_csv(folder / file) for file in ("edges.csv", "test_pairs.csv.gz"))
    nodes = max(table[["source", "target"]].max(axis=None) for table in (edges, pairs)) + 1
    for _, test in list(pairs.groupby("split"))[: 1 if arguments.quick else splits]:
        removed = {
            frozenset(pair) for pair in test.query("label == 1")[["source", "target"]].to_numpy()
        }
        kept = np.array([pair for pair in edges.to_numpy() if frozenset(pair) not in removed])
        yield scipy.sparse.coo_array((np.ones(len(kept)), kept.T), shape=(nodes, nodes)), test


def link_auc(arguments: Namespace, name: str, splits: int, **options: Any) -> None:
    """A split's removed edges are fitted as zeros, and scored against its pairs without an edge."""
    rows = []
    for split, (ties, test) in enumerate(link_splits(arguments, name, splits)):
        posterior, seconds = timed(partial(run, arguments, ties, symmetric=True, **options))
        scores = posterior.predict_pairs(test["source"], test["target"])
        auc = 100 * area_under_roc(torch.tensor(test["label"].to_numpy()), scores)
        rows.append({"split": split, "AUC": auc, "rank": int(posterior.rank), "seconds": seconds})
    show(f"{name} {options}", [*rows, pd.DataFrame(rows).mean().to_dict() | {"split": "mean"}])


def links(arguments: Namespace) -> None:
    link_auc(arguments, "usair", 10)
    link_auc(arguments, "celegans", 10)


def links_large(arguments: Namespace) -> None:
    link_auc(arguments, "yeast", 3, chains=1)
    link_auc(arguments, "ns", 1, chains=1)
    link_auc(arguments, "power", 1, chains=1)
    link_auc(arguments, "router", 1, chains=1)


def wiki_path(arguments: Namespace) -> Any:
    return arguments.data / ("email_eu_core" if arguments.quick else "wiki_vote") / "edges.csv"


def memory(arguments: Namespace) -> None:
    """The peak is that of the whole process, so this part runs first.

    Short trajectories reach the slots and the kept draws of a default run in less time.
    """
    start = time.perf_counter()
    with mock.patch("torchbsvd.engines.factor.rules.gradients", lambda _: 2):
        posterior = run(arguments, wiki_path(arguments), holdout=0.1, slots=64, warmup=0, draws=18)
    row = {"slots": int(posterior.draws["slots"].max()), "MB after the fit": peak_bytes() / 1e6}
    posterior.summary(), posterior.likely_links(10, per_row=True)
    row |= {"after the summary and likely_links": peak_bytes() / 1e6}
    show("wiki_vote, four chains", [row | {"seconds": time.perf_counter() - start}])


SIMULATED = (small_nulls,)
REAL = (memory, email, email_starts, usair_starts, small, links, links_large)

if __name__ == "__main__":
    run_parts(__doc__, *({part.__name__: part for part in parts} for parts in (SIMULATED, REAL)))
