"""`LinkRanker`: a posterior's predictions, blended with the surroundings of each pair."""

import math
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchbsvd.api.refit import as_cells, refit_without
from torchbsvd.checks import check_choice, check_count
from torchbsvd.data.arrays import numbers_in
from torchbsvd.data.edges import edge_ends
from torchbsvd.data.frames import as_pandas, is_table
from torchbsvd.data.roles import named_pairs, value_columns
from torchbsvd.data.sparse import StoredObservations
from torchbsvd.engines.reading.signal import Signal
from torchbsvd.numerics.precision import shielded_class
from torchbsvd.ranking.classifier import Networks
from torchbsvd.ranking.descriptions import Descriptions
from torchbsvd.ranking.graph import Graph
from torchbsvd.ranking.training import LEAST_TIES, Learned, learn
from torchbsvd.results.scores import RIVALS, area_under_roc, average_precision
from torchbsvd.runtime import migrations, schema, storage
from torchbsvd.runtime.atomic import FilePath
from torchbsvd.runtime.clock import Clock

if TYPE_CHECKING:
    from torchbsvd.api.posterior import Posterior

_FORMAT, _VERSION = "torchbsvd.ranker", 2
_PARTS = ("blend", "posterior", "surroundings")
_CANDIDATES = 200  # of a row, by the posterior and by walks alike
_NON_TIES_A_TIE = 20
_MOST_NON_TIES = 200_000
_MOST_PLACED = 1000
_MOST_LISTS = {False: 5000, True: 200}  # by whether there is one mode


@shielded_class
class LinkRanker:
    """Scores absent links. It is a classifier and no posterior, so it gives no intervals.

    Get one from `Posterior.link_ranker`, or from `LinkRanker.load`.
    """

    def __init__(self, posterior: "Posterior", learned: Learned) -> None:
        self._posterior = posterior
        self._learned = learned

    @cached_property
    def _graph(self) -> Graph:
        return Graph.of(self._posterior._record.problem)

    @cached_property
    def _surroundings(self) -> Descriptions:
        return Descriptions(self._graph, self._learned.steps, self._learned.cooccurrence)

    def _scores(self, pairs: Any, part: str = "blend") -> Tensor:
        check_choice("part", part, _PARTS)
        scores = {}
        if part != "surroundings":
            scores["posterior"] = _log_odds(self._posterior._signal, pairs)
        if part != "posterior":
            features = torch.from_numpy(self._surroundings.describe(pairs))
            scores["surroundings"] = self._learned.networks.log_odds(features).double()
        if part != "blend":
            return scores[part]
        return (
            torch.stack(list(scores.values()), 1) @ self._learned.blend[:2] + self._learned.blend[2]
        )

    def score(self, rows: Any, columns: Any, *, part: str = "blend") -> Tensor:
        """[pairs], on the CPU: the higher, the likelier the link. Only their order has a meaning.

        `rows` and `columns` are as in `Posterior.predict_pairs`. `part` may be "posterior" or
        "surroundings", for that score alone.
        """
        return self._scores(self._posterior._pairs(rows, columns)[0, :, 1:].cpu().numpy(), part)

    def top(self, count: int = 10, rows: Any = None) -> pd.DataFrame:
        """The `count` best absent links of each of these rows, or of every row.

        They are chosen among those that the posterior ranks first, and those that most walks reach.
        """
        check_count("count", count, 1)
        data = self._posterior._data
        chosen = range(data.shape[1]) if rows is None else data.find(rows, 0, "rows").tolist()
        table = self._top(list(chosen), count, "blend")
        for end, labels in zip(("source", "target"), data.indices, strict=True):
            table[end] = labels[table[end]].tolist()
        return table.drop(columns="asked").reset_index(drop=True)

    def _top(self, rows: list[int], count: int, part: str) -> pd.DataFrame:
        most = max(count, _CANDIDATES)
        parts = [self._candidates(row, most) for row in rows]
        pairs = np.concatenate([np.zeros((0, 2), int), *parts])
        table = pd.DataFrame({"source": pairs[:, 0], "target": pairs[:, 1]})
        table["score"] = self._scores(pairs, part).numpy() if len(pairs) else 0.0
        table["asked"] = np.repeat(range(len(parts)), list(map(len, parts)))
        ordered = table.sort_values(["asked", "score"], ascending=[True, False])
        return ordered.groupby("asked").head(count)

    def _candidates(self, row: int, count: int) -> Any:
        """[pairs, 2]."""
        ordering = self._posterior._signal.ordering_of_rows(slice(row, row + 1))[0, 0]
        wanted = count + 1 + int(np.diff(self._graph.arcs.indptr[row : row + 2])[0])
        likely = ordering.topk(min(wanted, len(ordering))).indices.cpu().numpy()
        columns = np.union1d(likely, self._surroundings.nearest(row, wanted))
        pairs = np.stack([np.full_like(columns, row), columns], 1)
        return pairs[~self._graph.has(pairs) & ~(self._graph.one_mode & (columns == row))]

    def evaluate(self, edges: Any, *, k: int = 10, part: str = "blend", seed: int = 0) -> pd.Series:
        """AUC, average precision, Hits@k, MRR, recall@k and NDCG@k, of edges that were not fitted.

        The first two hold them against 20 random pairs without an edge for each. The next two
        place each of up to 1,000 among 100 such pairs of its own source. The last two judge the
        lists of `top`, out of all targets, and are means over the sources: up to 5,000 of them in
        two-mode data, and 200 in a network.

        Args:
            edges: a table with a source and a target, or a sequence of pairs, by label. Lines
                with a value of 0 are left out.
            k: an edge is a hit if it takes one of so many first places.
            part: as in `score`.
            seed: of the random pairs.
        """
        graph = self._graph
        ties = self._posterior._pairs(*edge_ends(_ties_among(edges)))[0, :, 1:].cpu().numpy()
        if not len(ties) or (seen := int(graph.has(ties).sum())):
            fault = (
                f"{seen} of the edges were fitted as ties" if len(ties) else "there are no edges"
            )
            raise ValueError(f"{fault}; evaluate needs edges that the fit has not seen")
        rng = np.random.default_rng(check_count("seed", seed, 0))
        whole = replace(graph, ties=np.concatenate([graph.ties, ties]))
        others = whole.random_non_ties(min(_NON_TIES_A_TIE * len(ties), _MOST_NON_TIES), rng)
        of_ties, of_others = (self._scores(x, part).numpy() for x in (ties, others))
        placed = rng.permutation(len(ties))[:_MOST_PLACED]
        rivals = whole.rivals_of(ties[placed, 0], RIVALS, rng)
        of_rivals = self._scores(rivals.reshape(-1, 2), part).numpy().reshape(len(placed), -1)
        is_tied = whole.has(rivals.reshape(-1, 2)).reshape(of_rivals.shape)
        gaps = np.where(is_tied, -np.inf, of_rivals) - of_ties[placed, None]
        places = 1 + (gaps > 0).sum(1) + (gaps == 0).sum(1) / 2
        scores = torch.from_numpy(np.concatenate([of_ties, of_others]))
        weight = _NON_TIES_A_TIE * len(ties) / max(1, len(others))
        return pd.Series(
            {
                "auc": area_under_roc(torch.arange(len(scores), device="cpu") < len(ties), scores),
                "average_precision": average_precision(of_ties, of_others, weight),
                f"hits@{check_count('k', k, 1)}": (places <= k).mean(),
                "mrr": (1 / places).mean(),
            }
            | self._of_lists(ties, k, part, rng)
        )

    def _of_lists(self, ties: Any, k: int, part: str, rng: Any) -> dict[str, float]:
        unseen = replace(self._graph, ties=np.unique(ties, axis=0))
        counts = np.diff(unseen.arcs.indptr)
        rows = rng.permutation(np.flatnonzero(counts))[: _MOST_LISTS[unseen.one_mode]]
        lists = self._top(rows.tolist(), k, part)
        hits = unseen.has(lists[["source", "target"]].to_numpy())
        gains = 1 / np.log2(2 + np.arange(k))
        found = np.bincount(lists["asked"], hits, len(rows))
        gained = np.bincount(
            lists["asked"], hits * gains[lists.groupby("asked").cumcount()], len(rows)
        )
        best = gains.cumsum()[np.minimum(counts[rows], k) - 1]
        return {f"recall@{k}": (found / counts[rows]).mean(), f"ndcg@{k}": (gained / best).mean()}

    def __getstate__(self) -> dict[str, Any]:
        learned = self._learned._asdict() | {"networks": self._learned.networks._asdict()}
        heading = {"format": _FORMAT, "version": _VERSION}
        return heading | learned | {"posterior": self._posterior.__getstate__()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        from torchbsvd.api.posterior import Posterior

        schema.check_known("the ranker", "format version", state["version"], _VERSION)
        self._posterior = Posterior.__new__(Posterior)
        self._posterior.__setstate__(state["posterior"])
        state = migrations.ranker_state(state)
        networks = Networks(**state["networks"])
        self._learned = Learned(state["steps"], networks, state["blend"], state["cooccurrence"])

    def save(self, path: FilePath, *, overwrite: bool = False) -> None:
        """Write the ranker and its posterior to one file, atomically.

        Without `overwrite` it replaces only an earlier ranker.
        """
        with storage.reserved(path):
            check_may_hold_a_ranker(path, overwrite)
            storage.write_plain(self.__getstate__(), path)

    @classmethod
    def load(cls, path: FilePath) -> "LinkRanker":
        """Open a file from `save`, on the CPU. No code in the file is run."""
        state = storage.read_plain(path)
        if not is_saved_ranker(state):
            raise ValueError(f"{path} is not a saved ranker")
        return cls._from_state(state)

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> "LinkRanker":
        ranker = cls.__new__(cls)
        ranker.__setstate__(state)
        return ranker


def _ties_among(edges: Any) -> Any:
    """Of a table that also has a value for each pair, the lines where that is positive."""
    if is_table(edges):
        edges = as_pandas(edges)
    elif isinstance(edges, list) and edges and len(edges) > 2 and len(edges[0]) == 3:
        edges = pd.DataFrame(edges)
    else:
        return edges
    named = named_pairs(edges.columns)
    values = value_columns(edges, named.ends if named else [0, 1], [])
    if len(values) > 1:
        raise ValueError(f"any of {list(edges.columns[values])} may be the value; pass only one")
    return edges[numbers_in(edges.iloc[:, values[0]]).fillna(1).to_numpy() > 0] if values else edges


def is_saved_ranker(state: Any) -> bool:
    return isinstance(state, dict) and state.get("format") == _FORMAT


def check_may_hold_a_ranker(path: FilePath, overwrite: bool) -> None:
    if overwrite or not Path(path).exists():
        return
    with suppress(ValueError):
        if is_saved_ranker(storage.read_plain(path)):
            return
    raise FileExistsError(f"{path} exists, and is no ranker: overwrite=True replaces it")


def _log_odds(signal: Signal, pairs: Any) -> Tensor:
    """Of a tie; for counts, the log of their mean."""
    mean = (
        signal.prediction_at(as_cells(pairs, signal.problem.data)).double().cpu().clamp(min=1e-30)
    )
    return mean.clamp(max=1 - 1e-7).logit() if signal.problem.family.binary else mean.log()


def make_ranker(posterior: "Posterior", seed: int, clock: Clock) -> LinkRanker:
    problem = posterior._record.problem
    family = problem.family
    if not family.discrete or family.ordered or isinstance(problem.data, StoredObservations):
        raise ValueError("link_ranker needs ties or counts, among which an absent pair is 0")
    graph = Graph.of(problem)
    if len(graph.ties) < LEAST_TIES:
        raise ValueError(
            f"link_ranker needs {LEAST_TIES} ties to learn from, not {len(graph.ties)}"
        )

    def log_odds_without(ties: Any, pairs: Any) -> Tensor:
        return _log_odds(refit_without(posterior._job, ties, seed, clock), pairs)

    def share_left() -> float:
        return clock.left / clock.limit if math.isfinite(clock.limit) else 1.0

    return LinkRanker(posterior, learn(graph, log_odds_without, seed, share_left))
