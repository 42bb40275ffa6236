"""Learn from ties that are hidden for the purpose, and described in what is left of the graph."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbsvd.ranking.classifier import Networks, blend_weights, trained
from torchbsvd.ranking.graph import Graph
from torchbsvd.ranking.surroundings import Surroundings, steps_from_each_end

LEAST_TIES = 20
_FOLDS = 10
_WANTED_TIES = 12_000  # as examples, over as many folds as that takes
_NON_TIES_A_TIE = 4
_NON_TIES_IN_THE_BLEND = 20  # for each tie, as far as that takes no more than a full fold does


class Learned(NamedTuple):
    steps: int  # of the walks from each end
    networks: Networks
    blend: Tensor  # the weights of the posterior's log odds and of the networks', and an intercept


def learn(graph: Graph, log_odds_without: Callable[[Any, Any], Tensor], seed: int) -> Learned:
    """`log_odds_without(ties, pairs)` is a posterior's score of pairs if it never saw those ties.

    The first fold is kept for the blend, so that neither of its two scores has seen its ties.
    """
    rng = np.random.default_rng(seed)
    steps = steps_from_each_end(graph)
    fold = rng.permutation(len(graph.ties)) % _FOLDS

    def examples(number: int, ratio: int = _NON_TIES_A_TIE) -> tuple[Any, Tensor, Tensor]:
        hidden = fold == number
        ties = rng.permutation(graph.ties[hidden])[:_WANTED_TIES]
        others = min(ratio * len(ties), _NON_TIES_A_TIE * _WANTED_TIES)
        pairs = np.concatenate([ties, graph.random_non_ties(others, rng)])
        features = Surroundings(graph.without(hidden), steps).describe(pairs)
        labels = (np.arange(len(pairs)) < len(ties)).astype(np.float32)
        return pairs, torch.from_numpy(features), torch.from_numpy(labels)

    count = min(_FOLDS - 1, 1 + _WANTED_TIES * _FOLDS // len(graph.ties))
    _, features, labels = zip(*map(examples, range(1, count + 1)), strict=True)
    networks = trained(torch.cat(features), torch.cat(labels), torch.Generator().manual_seed(seed))
    pairs, unseen, truth = examples(0, _NON_TIES_IN_THE_BLEND)
    scores = log_odds_without(graph.ties[fold == 0], pairs), networks.log_odds(unseen)
    return Learned(
        steps, networks, blend_weights(torch.stack([x.double() for x in scores], 1), truth)
    )
