"""A share to hold out is a fair sample, or the user is told."""

import warnings

import numpy as np
import pytest
import scipy.sparse
from helpers import quick

from torchbsvd.data.holdout import UNFAIR_SHARE

FORMS = {
    "dense": (lambda y: y, {}),
    "batch": (lambda y: np.stack([y, y.T]), {}),
    "sparse": (scipy.sparse.csr_array, {"method": "factor"}),
    "undirected": (lambda y: np.triu(y, 1) + np.triu(y, 1).T, {}),
}


def fit_ties(seed, form):
    change, options = FORMS[form]
    y = change(1.0 * (np.random.default_rng(seed).random((40, 40)) < 0.15))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        posterior = quick(y, family="bernoulli", holdout=0.1, rank=0, warmup=0, draws=2, **options)
    return posterior, [str(each.message) for each in caught]


@pytest.mark.parametrize("form", FORMS)
def test_data_from_the_stream_of_the_split_are_flagged_and_others_are_not(form):
    posterior, said = fit_ties(0, form)
    assert UNFAIR_SHARE in said and "beyond chance" in " ".join(posterior.summary().split())
    for seed in range(1, 6):
        assert UNFAIR_SHARE not in fit_ties(seed, form)[1]
