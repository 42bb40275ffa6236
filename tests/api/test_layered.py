"""Layers and steps: one posterior, its answers for each matrix, and its forecasts."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from helpers import assert_identical, events, of_family, problem_of, quick

import torchbsvd
from torchbsvd.engines.specify.simpler import without_the_last_step
from torchbsvd.families import FAMILIES
from torchbsvd.results.scores import area_under_roc

RNG = np.random.default_rng(1)
NODES = 30
NO_LOOPS = np.diag(np.full(NODES, np.nan))
BRIEF = {"warmup": 9, "draws": 3}


def persistent_ties(steps, keep=0.8, density=0.12):
    found = [RNG.random((NODES, NODES)) < density]
    while len(found) < steps:
        found.append(
            np.where(
                RNG.random(found[0].shape) < keep, found[-1], RNG.random(found[0].shape) < density
            )
        )
    return np.stack(found) + NO_LOOPS


STEPS = persistent_ties(7)
LEFT, RIGHT = (np.linalg.qr(RNG.normal(size=(size, 2)))[0] for size in (NODES, 20))
SIZES = np.array([[40.0, 0], [0, 30], [30, -35]])
TABLES = dict(zip("abc", RNG.normal(np.einsum("ik,lk,jk->lij", LEFT, SIZES, RIGHT)), strict=True))


@pytest.fixture(scope="module")
def layered():
    return quick(TABLES, layers=True, holdout=0.1, warmup=90, draws=40)


@pytest.fixture(scope="module")
def over_time():
    return quick(STEPS[:6], time=True, family="bernoulli", warmup=60, draws=40)


def test_the_weights_say_which_layer_shows_which_component(layered):
    assert isinstance(layered, torchbsvd.Posterior) and layered.rank == 2
    weights = layered.layer_weights()
    assert weights.index.names == ["layer", "component"] and layered.layer_labels == list("abc")
    found = weights["mean"].unstack().to_numpy()
    np.testing.assert_allclose(found * np.sign(found[2] * SIZES[2]), SIZES, atol=4)
    assert ((weights["lower"] < weights["mean"]) & (weights["mean"] < weights["upper"])).all()
    assert (abs(layered.factors().u.numpy().T @ LEFT).diagonal() > 0.97).all()
    np.testing.assert_allclose(layered.factors().d, np.sqrt((found**2).mean(0)), rtol=0.02)


def test_every_way_to_a_cell_gives_the_same_prediction(layered):
    whole = layered.predict()
    assert whole.shape == layered.shape == (3, NODES, 20)
    assert (whole.numpy() - np.einsum("ik,lk,jk->lij", LEFT, SIZES, RIGHT)).std() < 0.45
    some = layered.predict_pairs([1, 2, 3], [4, 5, 6], layer=["c", "a", "c"])
    torch.testing.assert_close(some, whole[[2, 0, 2], [1, 2, 3], [4, 5, 6]])
    torch.testing.assert_close(layered.matrix(layer="b").predict(), whole[1])
    assert layered.to_frame(whole).loc[("c", 1), 4] == whole[2, 1, 4]
    lower, upper = layered.predict_pairs_interval([1, 2], [4, 5], layer=["c", "a"])
    assert ((lower < some[:2]) & (some[:2] < upper)).all()
    cells = layered.holdout_cells()
    again = layered.predict_pairs(cells["source"], cells["target"], layer=cells["layer"])
    np.testing.assert_allclose(again, cells["prediction"])
    error = np.sqrt(np.mean((cells["value"] - cells["prediction"]) ** 2))
    assert layered.holdout_scores()["rmse"] == pytest.approx(error)


def test_a_matrix_that_is_not_named_or_not_there_is_refused(layered):
    with pytest.raises(
        ValueError, match=r"say which layer is meant: layer= takes \['a', 'b', 'c'\]"
    ):
        layered.predict_pairs(0, 0)
    with pytest.raises(ValueError, match="'d' is no layer of the fit"):
        layered.likely_links(layer="d")
    with pytest.raises(ValueError, match="has no times"):
        layered.predict_pairs(0, 0, layer="a", time=1)
    with pytest.raises(ValueError, match="needs a fit with time="):
        layered.forecast()
    with pytest.raises(ValueError, match="layers needs method='factor'"):
        quick(TABLES, layers=True, method="latent")


def test_the_past_has_named_coefficients_and_foretells_the_next_step(over_time):
    coefficients = over_time.coefficients()
    assert coefficients.loc["past: last step", "lower"] > 3
    assert abs(coefficients.loc["past: last step, returned", "mean"]) < 1.5
    future = over_time.forecast(blend=False)
    seen = ~np.isnan(STEPS[6])
    chances = future.predict()
    assert area_under_roc(torch.tensor(STEPS[6][seen]), chances[seen]) > 0.85
    assert chances[STEPS[5] == 1].mean() == pytest.approx(0.8 + 0.2 * 0.12, abs=0.08)
    torch.testing.assert_close(future.predict_pairs([0, 1], [2, 3]), chances[[0, 1], [2, 3]])
    assert torch.equal(pickle.loads(pickle.dumps(future)).predict(), chances)
    new, every = future.likely_links(5), future.likely_links(5, new_only=False)
    assert not STEPS[5][new["source"], new["target"]].any()
    assert every["prediction"][0] == chances[seen].max()


def test_a_later_step_carries_the_uncertainty_of_those_between(over_time):
    tied = np.nonzero(STEPS[5] == 1)
    near, far = (over_time.forecast(steps, blend=False) for steps in (1, 3))
    assert far.predict_pairs(*tied).mean() == pytest.approx(0.8**3 + (1 - 0.8**3) * 0.12, abs=0.1)
    widths = [
        torch.sub(*x.predict_pairs_interval(*tied, observation=False)[::-1]).mean()
        for x in (near, far)
    ]
    assert widths[1] > 1.5 * widths[0]


def with_a_component(lasts):
    """Four steps, with the same component throughout or with a new one in each."""
    rng = np.random.default_rng(3)
    components = rng.normal(size=(4, 30, 1)) * rng.normal(size=(4, 1, 20))
    return rng.normal(components[[0] * 4] if lasts else components)


@pytest.mark.parametrize("lasts", [True, False])
def test_a_forecast_follows_the_components_as_far_as_they_last(lasts):
    posterior = quick(with_a_component(lasts), time=True, chains=1, warmup=30, draws=10)
    future, own = posterior.forecast(), posterior.forecast(blend=False)
    assert own.posterior_share == 1
    assert future.posterior_share == pytest.approx(float(lasts), abs=0.2)
    assert torch.equal(future.predict(), own.predict()) == (future.posterior_share == 1)


@pytest.mark.parametrize("share", [0.25, 0.9])
def test_the_means_and_the_draws_of_a_blend_have_the_same_shares(share):
    y = with_a_component(True)
    posteriors = [quick(y + level, time=True, **BRIEF) for level in (100, 0)]
    vars(posteriors[0])["_blend"] = [(share, posteriors[0]._run), (1 - share, posteriors[1]._run)]
    future = posteriors[0].forecast()
    assert future.predict().mean() == pytest.approx(100 * share, abs=5)
    for level in (0.3, 0.6):
        lower, upper = future.predict_pairs_interval(0, 0, level)
        is_high = float(lower) > 50, float(upper) > 50
        assert is_high == ((1 + level) / 2 < share, (1 - level) / 2 < share)


def test_each_layer_loses_its_own_last_step():
    y = RNG.poisson(2, (2, 3, 6, 5))
    x, offset = RNG.normal(size=(2, *y.shape))
    options = {"layers": True, "time": True, "family": "poisson"}
    cut = without_the_last_step(problem_of(y, options | {"covariates": x, "offset": offset}))
    expected = problem_of(y[:, :2], options | {"covariates": x[:, :2], "offset": offset[:, :2]})
    assert torch.equal(cut.data.dense(), expected.data.dense())
    torch.testing.assert_close(cut.data.size, expected.data.size)
    torch.testing.assert_close(cut.cell_covariates, expected.cell_covariates)
    torch.testing.assert_close(cut.layers.node_covariates, expected.layers.node_covariates)


def test_forecast_intervals_cover_a_level_that_walks():
    level = RNG.normal(0, 0.5, (2, 9, 1, 1)).cumsum(1)
    y = RNG.normal(level + np.outer(LEFT[:12, 0], RIGHT[:8, 0]) * 20, 0.5)
    posterior = quick(y[:, :6], layers=True, time=True, lags=False, warmup=60, draws=40)
    bounds = [posterior.forecast(steps).predict_interval() for steps in (1, 3)]
    assert bounds[0][0].shape == (2, 12, 8)
    assert (bounds[1][1] - bounds[1][0]).mean() > 1.15 * (bounds[0][1] - bounds[0][0]).mean()
    assert ((bounds[0][0].numpy() < y[:, 6]) & (y[:, 6] < bounds[0][1].numpy())).mean() > 0.7


def test_a_held_out_tie_is_no_part_of_the_past():
    held = RNG.random(STEPS.shape) < 0.2
    other = np.where(held, 1 - STEPS, STEPS)
    first, second = (
        quick(y, time=True, family="bernoulli", holdout=held, **BRIEF) for y in (STEPS, other)
    )
    assert torch.equal(first.predict(), second.predict())


@pytest.mark.parametrize("family", FAMILIES)
def test_every_family_fits_both_axes_and_forecasts(family):
    y = np.stack([np.roll(of_family(family), k, 0) for k in range(6)]).reshape(2, 3, 16, 12)
    posterior = quick(y, layers=True, time=True, family=family, holdout=0.1, **BRIEF)
    assert "in 2 layers and 3 steps" in posterior.summary()
    assert posterior.log_predictive_density(y).isfinite().all()
    assert posterior.sample_predictive(3).shape == (2, 3, 3, 16, 12)
    assert posterior.forecast(2).predict().isfinite().all()


@pytest.mark.parametrize("options", [{}, {"zeros": "sampled"}, {"rank": 2, "features": LEFT}])
def test_a_run_is_saved_continued_resumed_and_started_anew(options, tmp_path):
    y = [scipy.sparse.csr_array(np.nan_to_num(x)) for x in STEPS[:3]]
    options = options | {"time": True, "family": "bernoulli", "warmup": 18}
    path = tmp_path / "run.pt"
    first = quick(y, **options, draws=2, checkpoint=path, log_dir=tmp_path, holdout=0.1)
    whole = quick(y, **options, draws=4, holdout=0.1)
    assert_identical(torchbsvd.load(path).extend(2), whole)
    assert_identical(quick(y, **options, draws=4, checkpoint=path, resume=True, holdout=0.1), whole)
    assert torch.equal(
        pickle.loads(pickle.dumps(first)).forecast(2).predict(), first.forecast(2).predict()
    )
    assert quick(y, start=first, chains=3, **BRIEF).shape == first.shape
    assert events(tmp_path).Scalars("holdout/auc")[-1].value == pytest.approx(
        float(first.holdout_scores()["auc"])
    )
    with pytest.raises(ValueError, match="start comes from other data"):
        quick([*y, y[0]], start=first)


def test_a_sampler_and_lightning_make_the_draws_of_fit():
    from pytorch_lightning import Trainer

    from torchbsvd.lightning import BayesianSVDModule

    options = {"layers": True, "chains": 2, "warmup": 9, "seed": 0}
    sampler = torchbsvd.Sampler(TABLES, **options)
    for _ in range(12):
        draw = sampler.step()
    assert draw["rank"].shape == (2,) and sampler.components()[0].shape[:2] == (2, NODES)
    module = BayesianSVDModule(TABLES, **options, draws=3)
    Trainer(barebones=True, accelerator="cpu", max_epochs=1).fit(module)
    for posterior in (sampler.posterior(), module.posterior()):
        assert_identical(posterior, quick(TABLES, **options, draws=3))


def test_covariates_may_change_with_time_and_be_changed_afterwards():
    x, age = RNG.normal(size=(4, 15, 10)), RNG.normal(size=(4, 15))
    y = RNG.normal(2 * x - age[..., None], 0.3)
    table = pd.DataFrame(np.argwhere(np.isfinite(y)), columns=["year", "row", "column"])
    ages = pd.DataFrame(
        {"year": np.repeat(range(4), 15), "id": np.tile(range(15), 4), "age": age.ravel()}
    )
    covariates = {"x": table.assign(value=x.ravel()).sample(frac=1, random_state=0)}
    given = {"covariates": covariates, "row_covariates": ages[::-1], "lags": False, "warmup": 60}
    posterior = quick(table.assign(value=y.ravel()), time="year", **given)
    slopes = posterior.coefficients()["mean"]
    np.testing.assert_allclose(slopes[["x", "row:age"]], [2, -1], atol=0.08)
    gain = posterior.predict(covariates={"x": x + 1}) - posterior.predict()
    np.testing.assert_allclose(gain, slopes["x"], atol=0.01)
    gain = (
        posterior.forecast(covariates={"x": x[-1] + 1}).predict() - posterior.forecast().predict()
    )
    np.testing.assert_allclose(gain, slopes["x"], atol=0.01)
