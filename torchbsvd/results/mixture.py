"""A mixture of normal groups, fitted to positions of which only draws are known.

Counting how often a node's draws fall into each cluster would understate how sure its group is,
since the fit's prior pulls all nodes to the centre and knows of no groups. So the draws of a node
are reduced to what its own data say: an estimate and its error. The mixture is that of the true
positions behind them (Bovy, Hogg and Roweis, 2011).
"""

import math
import warnings
from typing import Any, NamedTuple

import numpy as np
import scipy

_MOST_FITTED = 4000  # nodes
_STARTS = 3
_MOST_STEPS = 100
_STEPS_TO_THE_ERRORS = 12
_CANDIDATES = 6  # for each first centre
_SETTLED = 1e-4  # in the log likelihood of a node
_LEAST_KNOWN = 0.05  # the share of a node's variance that its data explain
_LEAST_KNOWN_OF_ALL = 0.3  # likewise, over all nodes
_VALLEY = 0.5  # of a peak's density


class Estimates(NamedTuple):
    """In coordinates in which a typical node's error is standard normal."""

    points: Any  # [nodes, dimensions]
    errors: Any  # [nodes, 1]: the variance of each coordinate


class Mixture(NamedTuple):
    shares: Any  # [groups]
    centres: Any  # [groups, dimensions]
    spreads: Any  # [groups]: the variance of each coordinate around the centre

    def log_joint(self, estimates: Estimates) -> tuple[Any, Any]:
        """[nodes, groups], and the squared distances to the centres."""
        points, errors = estimates
        squares = (
            (points**2).sum(1)[:, None] - 2 * points @ self.centres.T + (self.centres**2).sum(1)
        )
        variances = errors + self.spreads
        misfit = squares / variances + points.shape[1] * np.log(2 * math.pi * variances)
        return np.log(self.shares) - misfit / 2, squares

    def probabilities(self, estimates: Estimates) -> Any:
        log_joint = self.log_joint(estimates)[0]
        return np.exp(log_joint - scipy.special.logsumexp(log_joint, 1, keepdims=True))

    def peaks(self) -> int:
        """How many centres a valley parts from every higher one, on all ways over other centres."""
        shares = np.linspace(0, 1, 11)[:, None, None, None]
        ways = (1 - shares) * self.centres[:, None] + shares * self.centres
        points = ways.reshape(-1, ways.shape[-1])
        log_joint = self.log_joint(Estimates(points, np.ones((len(points), 1))))[0]
        passes = scipy.special.logsumexp(log_joint, 1).reshape(ways.shape[:3]).min(0)
        heights = passes.diagonal().copy()
        for k in range(len(passes)):
            passes = np.maximum(passes, np.minimum(passes[:, [k]], passes[k]))
        places = heights.argsort().argsort()
        is_joined = (places > places[:, None]) & (passes > heights[:, None] + math.log(_VALLEY))
        return int((~is_joined.any(1)).sum())


def estimates_of(draws: Any) -> Estimates:
    """From aligned draws [draws, nodes, dimensions]."""
    means = draws.mean(0)
    deviations = draws - means
    means = means - means.mean(0)
    flat = deviations.reshape(-1, draws.shape[2])
    within = flat.T @ flat / len(flat)
    total = within + means.T @ means / len(means)
    unknown, axes = scipy.linalg.eigh(within, total + 1e-9 * np.trace(total) * np.eye(len(total)))
    # Undoing the pull of the prior would blow up a direction of which little is known.
    axes = axes[:, : max(1, int((unknown < 1 - _LEAST_KNOWN_OF_ALL).sum()))]
    variances = ((deviations @ axes) ** 2).mean(0).clip(min=1e-8)
    typical = _odds(np.median(variances, 0))
    errors = _multiples_of(typical, variances.mean(1, keepdims=True))
    return Estimates(means @ axes * (1 + errors * typical) / np.sqrt(typical), errors)


def _odds(unknown: Any) -> Any:
    """The error of the data alone, which with a standard normal prior leaves this variance."""
    unknown = unknown.clip(max=1 - _LEAST_KNOWN)
    return unknown / (1 - unknown)


def _multiples_of(typical: Any, unknown: Any) -> Any:
    """[nodes, 1]: how many times the `typical` errors leave each node its mean variance.

    One number serves all of a node's coordinates. A single one can vary as much as the prior does,
    and undoing the pull by that would throw the node far from its group.
    """
    multiples = np.ones_like(unknown)
    for _ in range(_STEPS_TO_THE_ERRORS):
        errors = multiples * typical
        left = (errors / (1 + errors)).mean(1, keepdims=True)
        multiples = multiples * _odds(unknown) * (1 - left) / left
    return multiples


def fitted_mixture(estimates: Estimates, count: int, seed: int) -> tuple[Mixture, float]:
    """The best of a few starts, and its Bayesian information criterion."""
    rng = np.random.default_rng(seed)
    some = rng.permutation(len(estimates.points))[: max(_MOST_FITTED, count)]
    estimates = Estimates(*(x[some] for x in estimates))
    found = [_by_em(estimates, count, rng) for _ in range(_STARTS if count > 1 else 1)]
    mixture, log_likelihood = max(found, key=lambda each: each[1])
    parameters = count * (estimates.points.shape[1] + 2) - 1
    return mixture, parameters * math.log(len(some)) - 2 * log_likelihood


def _first_centres(points: Any, count: int, rng: Any) -> Any:
    """Greedy k-means++. The plain one in SciPy often leaves two groups under one centre."""
    chosen = [rng.integers(len(points))]
    squares = scipy.spatial.distance.cdist(points[chosen], points, "sqeuclidean")[0] + 1e-12
    for _ in range(count - 1):
        candidates = rng.choice(len(points), _CANDIDATES, p=squares / squares.sum())
        left = np.minimum(
            squares, scipy.spatial.distance.cdist(points[candidates], points, "sqeuclidean") + 1e-12
        )
        best = left.sum(1).argmin()
        chosen.append(candidates[best])
        squares = left[best]
    return points[chosen]


def _by_em(estimates: Estimates, count: int, rng: Any) -> tuple[Mixture, float]:
    points, errors = estimates
    # From the estimates shrunk again, so that no group starts at one that is mostly error.
    shrunk = points * (points.var(0).mean() / (points.var(0).mean() + errors))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of an empty cluster, which the steps below fill or ignore
        centres, nearest = scipy.cluster.vq.kmeans2(
            shrunk, _first_centres(shrunk, count, rng), minit="matrix"
        )
    spread = ((shrunk - centres[nearest]) ** 2).mean()
    mixture = Mixture(np.full(count, 1 / count), centres, np.full(count, spread + 1e-3))
    before = -math.inf
    for _ in range(_MOST_STEPS):
        log_joint, squares = mixture.log_joint(estimates)
        each = scipy.special.logsumexp(log_joint, 1, keepdims=True)
        if each.mean() - before < _SETTLED:
            break
        before = each.mean()
        belonging = np.exp(log_joint - each) + 1e-12
        weights = belonging / (errors + mixture.spreads)
        excess = (weights / (errors + mixture.spreads), squares / points.shape[1] - errors)
        spreads = _spreads(*excess)
        shares = (belonging.sum(0) + 1) / (len(points) + count)
        mixture = Mixture(shares, weights.T @ points / weights.sum(0)[:, None], spreads)
    return mixture, float(each.sum())


def _spreads(weights: Any, excess: Any) -> Any:
    """Each group's mean excess over the errors. A few nodes' worth of all groups' steadies it."""
    totals = (weights * excess).sum(0)
    counts = weights.sum(0)
    prior = 3 * counts.sum() / len(weights)
    return ((totals + prior * totals.sum() / counts.sum()) / (counts + prior)).clip(min=0)
