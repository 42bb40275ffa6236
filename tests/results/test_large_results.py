"""Results that need no dense matrix equal those that use one. New rows need no refit."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from helpers import directed, quick
from scipy.special import expit

from torchbsvd import report
from torchbsvd.data import limits, memory
from torchbsvd.engines.sampling import budgets
from torchbsvd.results import links

RNG = np.random.default_rng(0)
SIGNAL = 3 + RNG.normal(size=(130, 2)) @ RNG.normal(size=(2, 30))
RATINGS = pd.DataFrame(RNG.normal(SIGNAL, 0.5)).add_prefix("i").add_prefix("u", axis=0)
SEEN = RNG.random(SIGNAL.shape) < 0.6


def long(frame):
    return frame.rename_axis("user").reset_index().melt("user", var_name="item").dropna()


@pytest.fixture(scope="module")
def ratings():
    return quick(long(RATINGS.where(SEEN)[:100]), absent="missing", warmup=50, draws=40, slots=4)


def test_ratings_get_effects_and_scales_and_calibrated_intervals(ratings):
    assert ratings.method == "factor" and ratings.rank == 2
    assert "effects: both; scaled noise" in ratings.summary()
    unseen = long(RATINGS.mask(SEEN)[:100])
    assert (ratings.predict_pairs(unseen.user, unseen.item).numpy() - unseen.value).std() < 0.62
    lower, upper = (x.numpy() for x in ratings.predict_pairs_interval(unseen.user, unseen.item))
    assert 0.86 < unseen.value.between(lower, upper).mean() < 0.94
    best = ratings.likely_links(2, per_row=True)
    assert best.missing.all() and len(best) == 200


def test_new_rows_are_predicted_and_old_ones_find_their_place(ratings):
    new = RATINGS.where(SEEN)[100:]
    factors, predicted = ratings.fold_in(new)
    errors = (predicted[RATINGS.columns] - SIGNAL[100:]).to_numpy()[~SEEN[100:]]
    assert factors.index.equals(new.index) and errors.std() < 0.35
    pd.testing.assert_frame_equal(ratings.fold_in(long(new))[1], predicted)
    again = ratings.fold_in(RATINGS.where(SEEN).loc[ratings.row_labels])[0]
    np.testing.assert_allclose(again, ratings.factors().u, atol=0.03)
    with pytest.raises(ValueError, match="'other', which was not fitted"):
        ratings.fold_in(pd.Series({"i1": 2.0, "other": 3.0}))


@pytest.mark.parametrize("symmetric", [True, False])
@pytest.mark.filterwarnings("ignore:.*network has no loops", "ignore:.*pairs of Y are left out")
def test_a_new_node_is_placed_by_its_ties(symmetric):
    rng = np.random.default_rng(0)
    side = np.arange(61) % 2 * 2 - 1
    ties = rng.random((61, 61)) < expit(2 * np.outer(side, side) - 1)
    ties = np.triu(ties, 1) | np.triu(ties, 1).T if symmetric else ties
    edges = pd.DataFrame(np.argwhere(ties), columns=["source", "target"])
    old = edges.max(axis=1) < 60
    posterior = quick(edges[old], method="factor", slots=3, warmup=30)
    factors, predicted = posterior.fold_in(edges[~old], rank=1)
    assert factors.index.tolist() == [60]
    assert float(factors.iloc[0, 0]) == pytest.approx(posterior.factors(1).u[::2].mean(), rel=0.5)
    assert predicted.iloc[0, ::2].mean() > 0.5 > 0.2 > predicted.iloc[0, 1::2].mean()


@pytest.mark.parametrize("case", ["directed", "undirected", "batch"])
@pytest.mark.filterwarnings("ignore:.*network has no loops")
def test_effects_keep_their_draws_where_the_factors_are_thinned(monkeypatch, case):
    ties = 1.0 * (np.random.default_rng(1).random((2, 30, 30)) < 0.3)
    y = {"directed": ties[0], "undirected": np.maximum(ties[0], ties[0].T), "batch": ties}[case]
    fit = partial(quick, y, family="bernoulli", method="factor", slots=3, draws=20)
    whole = fit().effects()
    monkeypatch.setattr(budgets, "RESULT_FACTOR_NUMBERS", 1)
    monkeypatch.setattr(budgets, "least_result_draws", lambda _: 8)
    monkeypatch.setattr("torchbsvd.engines.factor.results.signal.NUMBERS_AT_ONCE", 1000)
    thinned = fit()
    assert thinned._signal.draws.count == 8
    for found, expected in zip(thinned.effects(), whole, strict=True):
        pd.testing.assert_frame_equal(found, expected)


def test_the_largest_of_long_rows_are_those_of_topk():
    rng = np.random.default_rng(0)
    scores = torch.from_numpy(rng.normal(size=(3, 9000)))
    scores[0, -1] = 9
    torch.testing.assert_close(links._largest(scores, 4), tuple(scores.topk(4)))


@pytest.mark.parametrize("symmetric", [True, False])
def test_a_shortlist_finds_the_same_links(monkeypatch, symmetric):
    y = directed(70)
    posterior = quick(
        np.fmax(y, y.T) if symmetric else y, family="bernoulli", method="factor", rank=0
    )
    whole = [posterior.likely_links(3, per_row=x) for x in (True, False)]
    monkeypatch.setattr(limits, "EXACT_CELLS", 100)
    for per_row, expected in zip((True, False), whole, strict=True):
        found = posterior.likely_links(3, per_row=per_row)
        pd.testing.assert_frame_equal(found, expected)


@pytest.mark.parametrize("absent", ["zero", "missing"])
def test_the_report_of_a_huge_matrix_needs_no_dense_one(monkeypatch, tmp_path, absent):
    matrix = scipy.sparse.random_array((700, 600), density=0.01, rng=0)
    monkeypatch.setattr(limits, "HUGE_CELLS", 10_000)
    monkeypatch.setattr(limits, "EXACT_CELLS", 100_000)
    monkeypatch.setattr(memory, "available_bytes", lambda _: 700 * 600)
    options = {"family": "bernoulli"} if absent == "zero" else {"noise": "even"}
    data = matrix.sign() if absent == "zero" else matrix
    short = {"holdout": 0.1, "chains": 1, "warmup": 2, "draws": 3, "slots": 2}
    posterior = quick(data, absent=absent, **options, **short)
    with pytest.raises(MemoryError, match="predict_pairs"):
        posterior.predict()
    report.write_results(posterior, tmp_path, "huge")
    assert len(pd.read_csv(tmp_path / "likely_links.csv")) == 7000
    assert ("sampled" in posterior.summary()) == (absent == "zero")
