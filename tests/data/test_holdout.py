"""A share to hold out is a fair sample, or the user is told."""

import numpy as np
import pytest
import scipy.sparse
from helpers import quick

FORMS = {
    "dense": (lambda y: y, {}),
    "batch": (lambda y: np.stack([y, y.T]), {}),
    "sparse": (scipy.sparse.csr_array, {"method": "factor"}),
    "undirected": (lambda y: np.triu(y, 1) + np.triu(y, 1).T, {}),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("seed", [0, 1, 42])
def test_a_share_is_fair_to_data_from_the_usual_seeds(form, seed):
    change, options = FORMS[form]
    y = change(1.0 * (np.random.default_rng(seed).random((60, 60)) < 0.15) * (1 - np.eye(60)))
    post = quick(y, family="bernoulli", holdout=0.1, rank=0, warmup=0, draws=2, **options)
    assert post.holdout_cells()["value"].mean() == pytest.approx(0.15, abs=0.08)
