"""The verdict's row on the model. `experiments/trust.py` has its rates."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch
from helpers import quick
from scipy.signal import lfilter

import torchbsvd

RNG = np.random.default_rng(0)
SIGNAL = RNG.normal(size=(100, 3)) @ RNG.normal(size=(3, 30))
NOISE = RNG.normal(size=(100, 30))
SQUARE = RNG.normal(size=(40, 40)) + np.diag(np.full(40, np.nan))
COUNTS = RNG.poisson(3 * RNG.gamma(10, 0.1, (60, 30)))
RATINGS = np.where(RNG.random((100, 30)) < 0.6, 3 + SIGNAL / 2 + NOISE / 2, np.nan)
ANSWERS = np.digitize(RNG.logistic(SIGNAL[:, :10]), [-2, -1, 1, 2]) + 1.0
COUNTED = {"family": "negative_binomial"}


def with_cell(y, value):
    y = pd.DataFrame(y).rename(index={3: "third"}).astype(float)
    y.loc["third", 4] = value
    return y


def about_the_model(y, **options):
    return quick(y, chains=1, warmup=60, **options).verdict().loc["model"]


@pytest.mark.parametrize(
    ("y", "options", "words"),
    [
        (SIGNAL + RNG.standard_t(3, NOISE.shape), {}, 'family="student_t"'),
        (SIGNAL + RNG.laplace(size=NOISE.shape), {"rank": 3}, 'family="student_t"'),
        (SIGNAL + lfilter([1], [1, -0.5], NOISE), {}, "neighbouring columns"),
        (SIGNAL + lfilter([1], [1, -0.5], NOISE, axis=0), {}, "neighbouring rows"),
        ((SIGNAL + NOISE) * np.geomspace(1, 100, 30), {}, 'noise="scaled"'),
        (with_cell(SIGNAL + NOISE, 9999), {}, "row 'third', column 4 is 9999"),
        (with_cell(SIGNAL + NOISE, 40), {}, "row 'third', column 4 is 40"),
        (with_cell(RATINGS, 9999), {"absent": "missing"}, "is 9999"),
        (with_cell(ANSWERS, 9999), {"family": "ordinal"}, "The level 9999"),
        (with_cell(ANSWERS, -99), {"family": "ordinal"}, "The level -99"),
        (COUNTS + 60 * (RNG.random(COUNTS.shape) < 0.01), COUNTED, "gross outliers"),
        (SQUARE + 0.4 * SQUARE.T, {"reciprocity": False}, "two cells of a pair"),
    ],
)
def test_a_misfit_is_named(y, options, words):
    row = about_the_model(y, **{"family": "gaussian"} | options)
    assert not row["reliable"] and words in row["reason"]


@pytest.mark.parametrize(
    ("y", "options"),
    [
        (SIGNAL + NOISE, {}),
        (np.outer(SIGNAL[:, 0], np.sin(np.arange(30) / 5)) + NOISE, {}),
        (SIGNAL + RNG.standard_t(3, NOISE.shape), {"family": "student_t"}),
        (RATINGS, {"absent": "missing"}),
        (ANSWERS, {"family": "ordinal"}),
        (COUNTS, COUNTED),
        (COUNTS, {"family": "poisson"}),
        (SQUARE, {"reciprocity": False}),
        (SQUARE + 0.4 * SQUARE.T, {}),
    ],
)
def test_a_model_that_fits_is_left_alone(y, options):
    assert about_the_model(y, **options)["reliable"]


def dominated():
    rng = np.random.default_rng(1)
    u, v = (np.linalg.qr(rng.normal(size=(n, 3)))[0] for n in (100, 60))
    return rng.normal((u * [1e5, 80, 50]) @ v.T)


@pytest.mark.parametrize("options", [{}, {"prior": "detectable"}, {"holdout": 0.05}], ids=str)
def test_one_dominant_component_hides_no_other(options):
    posterior = quick(dominated(), warmup=60, **options)
    assert posterior.detected_rank == 3
    assert float(posterior.draws["noise_sd"].mean()) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("shape", [(10, 10), (100, 10), (100, 100)])
def test_the_papers_simulation_keeps_the_papers_prior(monkeypatch, shape):
    from torchbsvd.engines.components import priors

    values = torch.linalg.svdvals(torchbsvd.simulate(*shape, datasets=200, seed=0))
    ours = priors.empirical_bayes(values, shape[0])
    monkeypatch.setattr(priors, "_most_noise", lambda *given: given[-1])
    torch.testing.assert_close(ours, priors.empirical_bayes(values, shape[0]), rtol=0, atol=0)


def test_data_sets_keep_their_own_levels():
    y = np.stack([ANSWERS, 100 * ANSWERS.clip(2, 4)])
    posterior = quick(y, family="ordinal", holdout=0.1, warmup=30)
    for index, levels in enumerate([{1, 2, 3, 4, 5}, {200, 300, 400}]):
        alone = posterior[index]
        bounds = torch.stack(posterior.predict_interval())[:, index]
        assert set(alone.sample_predictive(3).unique().tolist()) == levels
        assert set(bounds.unique().tolist()) <= levels
        assert float(alone.predict().mean()) == pytest.approx(y[index].mean(), rel=0.02)
    assert (posterior.holdout_scores()["log_density"] > -1.7).all()


def test_float32_that_cannot_resolve_the_data_gives_way():
    with pytest.warns(UserWarning, match="float32 cannot tell"):
        post = quick(1e9 + RATINGS, absent="missing", dtype=torch.float32, warmup=0, draws=1)
    assert post.mean.dtype == torch.float64


@pytest.mark.parametrize(
    ("graph", "options", "words"),
    [
        (nx.gnp_random_graph(120, 0.08, 0), {}, "No check found"),
        (
            nx.gnp_random_graph(120, 0.08, 0, directed=True),
            {"reciprocity": False},
            "No check found",
        ),
        (nx.watts_strogatz_graph(200, 6, 0.1, 0), {"rank": 1}, "miss these triangles"),
        (nx.barabasi_albert_graph(200, 4, 0), {"effects": "none", "rank": 0}, 'effects="both"'),
        (
            nx.gnp_random_graph(120, 0.05, 0),
            {"symmetric": False, "reciprocity": False, "rank": 0},
            "returned",
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:the matrix is symmetric")
def test_binary_data_are_checked(graph, options, words):
    if "symmetric" in options:
        graph = graph.to_directed()
        graph.remove_edges_from(list(graph.edges)[::5])
    assert words in about_the_model(graph, **options)["reason"]
