"""A new run from an old one's last state."""

import networkx as nx
import numpy as np
import pytest
import torch
from helpers import ROOT, assert_identical, clear, directed, of_family, quick

import torchbsvd

GROUPS = nx.planted_partition_graph(3, 20, 0.6, 0.03, seed=0)
NEAR = np.random.default_rng(0).normal(size=(12, 12))
CASES = {
    "spectral": (clear(), {"prior": "detectable", "noise": "scaled"}),
    "spectral batch": (clear(datasets=3), {}),
    "latent": (of_family("poisson"), {"family": "poisson", "holdout": 0.1}),
    "binomial": (2 * of_family("bernoulli"), {"family": "bernoulli", "trials": 3}),
    "factor": (directed(), {"family": "bernoulli", "covariates": NEAR}),
    "undirected": (GROUPS, {"holdout": 0.1}),
    "sampled": (GROUPS, {"zeros": "sampled"}),
    "ratings": (np.where(NEAR > 0.8, np.nan, NEAR), {"absent": "missing"}),
}


@pytest.mark.parametrize("case", CASES)
def test_the_model_is_inherited_or_given_again(case, tmp_path):
    y, options = CASES[case]
    old = quick(y, **options, draws=3)
    old.save(tmp_path / "run.pt")
    short = {"warmup": 9, "draws": 3, "chains": 3}
    new = quick(y, start=old, **short)
    assert_identical(new, quick(y, start=tmp_path / "run.pt", **options, **short))
    assert_identical(new.extend(2), quick(y, start=old, **short | {"draws": 5}))
    assert_identical(old, torchbsvd.load(tmp_path / "run.pt"))


def test_the_chains_start_where_they_were():
    old = quick(GROUPS, warmup=60)
    new, cold = (quick(GROUPS, start=start, warmup=0, draws=1) for start in (old, None))
    last = old.draws["log_likelihood"][:, -10:].mean()
    assert (new.draws["log_likelihood"] - last).abs().max() < 30
    assert cold.draws["log_likelihood"].max() < last - 100


def test_the_sum_over_zeros_may_change():
    exact = quick(GROUPS, start=quick(GROUPS, zeros="sampled"), zeros="all")
    assert "sampled" not in exact.summary()
    assert "sampled zeros" in quick(GROUPS, start=exact, zeros="sampled").summary()


def test_a_run_that_was_stopped_before_its_first_scan_resumes_from_its_start(tmp_path):
    def stop(*_):
        raise RuntimeError

    old = quick(clear())
    path = tmp_path / "run.pt"
    with pytest.raises(RuntimeError):
        quick(clear(), start=old, checkpoint=path, callback=stop)
    assert_identical(quick(clear(), checkpoint=path, resume=True), quick(clear(), start=old))


@pytest.mark.parametrize("name", ["format_1_gaussian", "format_2_network", "format_3_factor"])
def test_a_run_of_any_release_is_a_start(name):
    old = torchbsvd.load(ROOT / "tests" / "fixtures" / f"{name}.pt")
    data = old._data
    new = quick(
        data.dense()[0].index_put(tuple(data.held_cells[:, 1:].T), data.held_values),
        start=old,
        draws=2,
    )
    assert new.method == old.method and new.predict().isfinite().all()


def test_other_data_and_other_models_are_refused():
    old = quick(clear(), max_rank=6)
    with pytest.raises(ValueError, match="start comes from other data"):
        quick(clear() + torch.eye(30, 12), start=old)
    with pytest.raises(ValueError, match="differ in effects"):
        quick(clear(), start=old, effects="rows")
    with pytest.raises(ValueError, match="cannot be lowered"):
        quick(clear(), start=old, max_rank=2)
    with pytest.raises(TypeError, match="Posterior or its file, not int"):
        quick(clear(), start=3)
