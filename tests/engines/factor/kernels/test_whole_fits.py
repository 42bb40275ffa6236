"""Whole fits with an exact sum, whose random numbers are the same on every back end."""

import numpy as np
import pytest
import scipy.sparse
import torch

import torchbsvd

RNG = np.random.default_rng(1)  # the hold-out draws from the stream of seed 0


def signal(m, n):
    return RNG.normal(size=(m, 2)) @ RNG.normal(size=(2, n))


def ties(m, n, intercept=-1.5):
    return 1.0 * (RNG.logistic(size=(m, n)) < signal(m, n) + intercept)


def counts(m, n, intercept=0.0):
    return 1.0 * RNG.poisson(np.exp(signal(m, n) / 2 + intercept))


def some(values, share):
    return np.where(RNG.random(values.shape) < share, values, np.nan)


DIRECTED = ties(30, 30) + np.diag(np.full(30, np.nan))
UNDIRECTED = np.fmax(DIRECTED, DIRECTED.T)
NEAR = RNG.normal(size=(30, 30))
AGE = RNG.normal(size=30)
WIDE_COUNTS = scipy.sparse.csr_array(counts(300, 850, -4))
BINARY = {"family": "bernoulli"}
COUNTS = {"family": "negative_binomial"}
BRIEF = {"chains": 1, "warmup": 0, "draws": 2}

CASES = {
    "all cells, reciprocity": (
        DIRECTED,
        BINARY | {"holdout": 0.1, "covariates": NEAR, "row_covariates": AGE},
    ),
    "all cells, directed": (DIRECTED, BINARY | {"reciprocity": False}),
    "all cells, undirected": (UNDIRECTED, BINARY | {"holdout": 0.2, "row_covariates": AGE}),
    "all cells, binomial batch": (2 * ties(40, 9).reshape(2, 20, 9), BINARY | {"trials": 3}),
    "all cells, counts": (WIDE_COUNTS, COUNTS | BRIEF),
    "all cells, ordinal": (
        WIDE_COUNTS.sign() + (WIDE_COUNTS > 1),
        {"family": "ordinal", "absent": "zero"} | BRIEF,
    ),
    "matrix, gaussian": (RNG.normal(signal(20, 9)), {"noise": "scaled", "holdout": 0.1}),
    "matrix, poisson": (counts(14, 11), {"family": "poisson", "offset": AGE[:14, None] / 3}),
    "matrix, negative binomial": (counts(14, 11), COUNTS),
    "matrix, ordinal": (counts(25, 6).clip(0, 3), {"family": "ordinal"}),
    "list, ratings": (some(RNG.normal(signal(60, 40)), 0.1), {"absent": "missing"}),
    "list, counts": (some(counts(60, 40), 0.1), COUNTS),
    "list, ordinal": (some(counts(60, 40).clip(0, 3), 0.1), {"family": "ordinal"}),
    "list, ties": (some(ties(60, 40), 0.1), BINARY),
}
# The warm-up holds one round, in which the edge is measured and the slots change.
SHORT = {"method": "factor", "chains": 2, "warmup": 9, "draws": 3, "slots": 3, "seed": 0}


def answers(name, **more):
    data, options = CASES[name]
    options = SHORT | options | more
    posterior = torchbsvd.fit(data, dtype=torch.float64, progress=False, **options)
    scores = posterior.holdout_scores() if "holdout" in options else {}
    return posterior.draws | scores | {"prediction": posterior.predict_pairs([0, 1], [2, 3])}


@pytest.mark.parametrize("case", CASES)
def test_a_seeded_fit_on_the_kernels_is_that_of_plain_torch_up_to_rounding(case):
    ours, reference = (answers(case, backend=name) for name in ("numba", "torch"))
    torch.testing.assert_close(ours, reference, rtol=1e-6, atol=1e-6)
