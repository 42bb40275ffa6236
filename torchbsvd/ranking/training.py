"""Learn from ties that are hidden for the purpose, and described in what is left of the graph."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbsvd.ranking.classifier import Networks, blend_weights, trained
from torchbsvd.ranking.descriptions import Descriptions, choose_descriptions
from torchbsvd.ranking.graph import Graph

LEAST_TIES = 20
_FOLDS = 10
_LEFT_AFTER_EXAMPLES = 0.7  # of the time
_WANTED_TIES = 12_000  # as examples, over as many folds as that takes
_NON_TIES_A_TIE = 4
_NON_TIES_IN_THE_BLEND = 20  # for each tie, as far as that takes no more than a full fold does


class Learned(NamedTuple):
    steps: int  # of the walks from each end, or 0 for none
    networks: Networks
    blend: Tensor  # the weights of the posterior's log odds and of the networks', and an intercept
    cooccurrence: bool


def learn(
    graph: Graph,
    log_odds_without: Callable[[Any, Any], Tensor],
    seed: int,
    share_left: Callable[[], float],
) -> Learned:
    """`log_odds_without(ties, pairs)` is a posterior's score of pairs if it never saw those ties.

    The first fold is kept for the blend, so that neither of its two scores has seen its ties.
    `share_left` is that of the time.
    """
    rng = np.random.default_rng(seed)
    steps, cooccurrence = choose_descriptions(graph)
    fold = rng.permutation(len(graph.ties)) % _FOLDS

    def examples(number: int, ratio: int) -> tuple[Any, Tensor, Tensor]:
        hidden = fold == number
        ties = rng.permutation(graph.ties[hidden])[:_WANTED_TIES]
        # Without walks a pair costs next to nothing.
        others = (
            min(ratio * len(ties), _NON_TIES_A_TIE * _WANTED_TIES)
            if steps
            else _NON_TIES_IN_THE_BLEND * len(ties)
        )
        pairs = np.concatenate([ties, graph.random_non_ties(others, rng)])
        features = Descriptions(graph.without(hidden), steps, cooccurrence).describe(pairs)
        labels = (np.arange(len(pairs)) < len(ties)).astype(np.float32)
        return pairs, torch.from_numpy(features), torch.from_numpy(labels)

    pairs, unseen, truth = examples(0, _NON_TIES_IN_THE_BLEND)
    count = min(_FOLDS - 1, 1 + _WANTED_TIES * _FOLDS // len(graph.ties)) if steps else _FOLDS - 1
    found = [examples(1, _NON_TIES_A_TIE)]
    while len(found) < count and share_left() > _LEFT_AFTER_EXAMPLES:
        found.append(examples(1 + len(found), _NON_TIES_A_TIE))
    _, features, labels = zip(*found, strict=True)
    networks = trained(torch.cat(features), torch.cat(labels), torch.Generator().manual_seed(seed))
    scores = log_odds_without(graph.ties[fold == 0], pairs), networks.log_odds(unseen)
    blend = blend_weights(torch.stack([x.double() for x in scores], 1), truth)
    return Learned(steps, networks, blend, cooccurrence)
