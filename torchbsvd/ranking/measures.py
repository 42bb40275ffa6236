"""How well scores put ties above other pairs."""

from typing import Any

import numpy as np


def average_precision(of_ties: Any, of_others: Any, weight: float) -> float:
    """Over the ties: the share of ties among the pairs that score at least as high.

    Each of the others stands for `weight` pairs.
    """
    ties_above = len(of_ties) - np.searchsorted(np.sort(of_ties), of_ties)
    others_above = len(of_others) - np.searchsorted(np.sort(of_others), of_ties)
    return float(np.mean(ties_above / (ties_above + weight * others_above)))


def places(of_ties: Any, of_rivals: Any) -> Any:
    """From 1: of each tie among its own rivals [ties, count]. Equal scores share their places."""
    above = (of_rivals > of_ties[:, None]).sum(1)
    return 1 + above + (of_rivals == of_ties[:, None]).sum(1) / 2
