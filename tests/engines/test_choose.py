"""Which engine a call gets."""

import networkx as nx
import numpy as np
import pytest
import pytorch_lightning as pl
import scipy.sparse
import torch
from helpers import assert_identical, clear, directed, problem_of, quick

import torchbsvd
from torchbsvd.lightning import BayesianSVDModule

pytestmark = pytest.mark.filterwarnings("ignore:the matrix is symmetric")
SMALL = directed()
SYMMETRIC = np.fmax(SMALL, SMALL.T)
LARGE = scipy.sparse.eye_array(501, 500, k=1)
ONE_WAY, BOTH_WAYS = np.tri(12), np.eye(12)[::-1]


@pytest.mark.parametrize(
    ("data", "options", "method"),
    [
        (clear(), {"family": "gaussian"}, "spectral"),
        (clear(), {"family": "gaussian", "method": "latent"}, "latent"),
        (clear(), {"family": "gaussian", "holdout": 0.1}, "latent"),
        (SMALL, {}, "factor"),
        (SMALL, {"rank_prior": [1, 1]}, "latent"),
        (SMALL, {"trials": 2}, "factor"),
        (SMALL[:, :11], {}, "factor"),
        (SMALL, {"slots": 4}, "factor"),
        (SMALL, {"method": "factor"}, "factor"),
        (LARGE, {}, "factor"),
        (LARGE, {"trials": 2}, "factor"),
        (LARGE, {"family": "poisson"}, "factor"),
        (SYMMETRIC, {"family": "poisson"}, "factor"),
        (SMALL, {"family": "poisson"}, "factor"),
        (SYMMETRIC, {}, "factor"),
        (SYMMETRIC, {"symmetric": False}, "factor"),
        (SYMMETRIC, {"covariates": BOTH_WAYS, "row_covariates": np.arange(12)}, "factor"),
        (np.stack([SYMMETRIC, SMALL]), {}, "factor"),
        *[
            (SYMMETRIC, {name: value}, "latent")
            for name, value in [
                ("method", "latent"),
                ("prior", "paper"),
                ("prior", torchbsvd.Prior(mu_mean=1)),
                ("rank_prior", [1, 1]),
                ("theta_proposal", "prior"),
                ("leapfrog_steps", 0),
                ("noise_variance", 2.0),
                ("rank_move", "series"),
            ]
        ],
    ],
)
@pytest.mark.filterwarnings("ignore:the matrix is symmetric")
def test_the_choice(data, options, method):
    assert problem_of(data, {"family": "bernoulli"} | options).method == method


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (SMALL, {"method": "fast"}, "method must be one of 'auto'"),
        (SMALL, {"method": "spectral"}, "needs complete Gaussian data"),
        (SMALL, {"method": "latent", "family": "ordinal"}, "family ordinal needs method"),
        (SMALL, {"method": "factor", "prior": "paper"}, "does not take prior"),
        (SMALL, {"method": "latent", "slots": 3}, "slots needs method='factor'"),
        (SMALL, {"slots": -1}, "at least 0"),
        (SMALL, {"symmetric": True}, "equal its mirror, but row"),
        (SYMMETRIC, {"reciprocity": True}, "symmetric, which reciprocity is not"),
        (SYMMETRIC, {"effects": "rows"}, "symmetric, which effects='rows' is not"),
        (SYMMETRIC, {"covariates": ONE_WAY}, "which an asymmetric covariate is not"),
        (SYMMETRIC, {"trials": ONE_WAY + 1}, "which asymmetric trials or offset is not"),
        (SMALL[:5], {"symmetric": True}, "the same nodes"),
        (SYMMETRIC, {"symmetric": True, "covariates": ONE_WAY}, "an asymmetric covariate"),
    ],
)
def test_a_choice_that_cannot_be_is_explained(data, options, message):
    with pytest.raises(ValueError, match=message):
        problem_of(data, {"family": "bernoulli"} | options)


@pytest.mark.parametrize(
    ("graph", "shape"), [(nx.path_graph(7), (7, 7)), (nx.davis_southern_women_graph(), (32, 32))]
)
def test_a_run_of_the_latent_engine_goes_on_as_one(graph, shape, tmp_path):
    """As one that an earlier release made of this graph."""
    run, path = {"chains": 2, "warmup": 3, "seed": 0}, tmp_path / "run.pt"
    square = torchbsvd.from_edges(graph.edges, nodes=graph, directed=False)
    old = {"family": "bernoulli", "method": "latent"} | run
    quick(square, draws=4, checkpoint=path, **old)
    state, expected = torch.load(path), quick(square, draws=6, **old)
    assert expected.shape == shape
    assert_identical(quick(graph, draws=6, checkpoint=path, resume=True, **run), expected)
    with pytest.raises(ValueError, match="differ in method"):
        quick(graph, method="factor", checkpoint=path, resume=True, **run)

    sampler = torchbsvd.Sampler(graph, **run)
    sampler.load_state_dict(state)
    sampler.step(), sampler.step()
    assert_identical(sampler.posterior(), expected)
    module = BayesianSVDModule(graph, draws=6, **run)
    module.on_load_checkpoint({"torchbsvd": state})
    pl.Trainer(accelerator="cpu", barebones=True, max_epochs=-1).fit(module)
    assert_identical(module.posterior(), expected)


def model_of(data, **options):
    problem = problem_of(data, options)
    names = "method", "effects", "scaled_noise", "parameters_vary"
    return {name: getattr(problem, name) for name in (*names, "undirected", "reciprocity")}


def random_data(family, shape, missing):
    rng = np.random.default_rng(0)
    whole = rng.integers(0, 2 if family == "bernoulli" else 5, shape)
    y = rng.normal(size=shape) if family == "gaussian" else whole
    return np.where(rng.random(shape) < missing, np.nan, y)


@pytest.mark.parametrize("family", ["gaussian", "bernoulli", "poisson", "ordinal"])
@pytest.mark.parametrize("missing", [0.05, 0.6])
def test_neither_size_nor_form_changes_the_model(family, missing):
    small = random_data(family, (30, 20), missing)
    expected = model_of(small, family=family)
    assert model_of(small.T, family=family) == expected
    assert model_of(random_data(family, (700, 600), missing), family=family) == expected
    seen = ~np.isnan(small)
    listed = scipy.sparse.coo_array((small[seen], seen.nonzero()), small.shape)
    assert model_of(listed, family=family, absent="missing") == expected
    is_ratings = family == "gaussian" and missing > 0.25
    assert expected["scaled_noise"] == is_ratings
    assert (expected["method"] == "factor") == (is_ratings or family != "gaussian")
