"""How long a run is, as each engine's rules say it."""

import math
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from torchbsvd.engines.specify.problem import Problem

SMALL_CELLS = 5000  # up to which the paper's engines run until they have enough


class Length(NamedTuple):
    chains: int
    warmup: int
    draws: int


class Enough(NamedTuple):
    """When a run that was given no length stops."""

    first_draws: int
    most_draws: int
    ess: float = 150  # of every diagnosed quantity
    rank_ess: float = 0
    checks_predictions: bool = False
    draws_for_all: float = math.inf  # from these on, the run goes on only for its predictions
    # A bound on the work: the scans that chains with these ranks [1, chains, draws] can afford.
    most_scans: Callable[[Problem, Tensor], int] | None = None
