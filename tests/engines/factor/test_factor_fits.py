"""Whole fits with the factor engine."""

import runpy
import tracemalloc

import networkx as nx
import numpy as np
import pytest
import torch
from helpers import ROOT, assert_every_result_is_finite, directed, of_family, quick
from torch.utils._python_dispatch import TorchDispatchMode

import torchbsvd
from torchbsvd import SamplingWarning, plots
from torchbsvd.data.observations import mirrors
from torchbsvd.engines.factor import rules as factor_rules
from torchbsvd.engines.specify import defaults

planted_network = runpy.run_path(str(ROOT / "experiments" / "planted.py"))["planted_network"]


def factor(y, **options):
    return quick(y, **{"family": "bernoulli", "method": "factor"} | options)


@pytest.fixture(scope="module")
def network():
    """Three positive eigenvalues and a negative one."""
    return planted_network(160, 4, directed=False, hubs=False, degree=30, seed=0)


@pytest.fixture(scope="module")
def fitted(network):
    return quick(network[0], family="bernoulli", warmup=60, draws=60, holdout=0.05)


def test_a_planted_rank_is_found_with_its_signs(network, fitted):
    factors = fitted.factors()
    assert fitted.method == "factor" and fitted.rank == fitted.detected_rank == 4
    assert (factors.d < 0).sum() == 1 and "Negative eigenvalues: 1." in fitted.summary()
    assert torch.equal(factors.u, factors.v) and (factors.d.abs().diff() < 0).all()
    assert ((factors.d_lower < factors.d) & (factors.d < factors.d_upper)).all()
    centred = network[1] - network[1].mean(0) - network[1].mean(1, keepdims=True)
    # At two to three edges, about 0.8 of the signal can be recovered.
    assert (
        np.corrcoef(((factors.u * factors.d) @ factors.v.T).flatten(), centred.flatten())[0, 1]
        > 0.75
    )
    lower, upper = (bound.numpy() for bound in fitted.interval(0.9))
    assert 0.85 < ((lower < network[1]) & (network[1] < upper)).mean() < 0.95


def test_the_traces_agree_with_each_other_and_with_the_factors(fitted):
    draws = fitted.draws
    assert torch.equal(
        (draws["singular_values"] > draws["noise_edge"][..., None]).sum(-1), draws["rank"]
    )
    assert draws["singular_values"][..., 0].mean() == pytest.approx(
        float(fitted.factors(1).d.abs()), rel=0.03
    )
    effects = fitted.effects()[0]["mean"].mean()
    intercept = float(fitted._signal.draws.beta.mean())
    assert intercept + 2 * effects == pytest.approx(float(fitted.mean.mean()), abs=1e-6)
    # Averaging the spare slots out flattens the curve a little.
    assert 0.9 < fitted.coefficients()["mean"].iloc[0] / intercept < 1
    assert 0.55 < draws["hamiltonian_acceptance"].mean() < 0.95


@pytest.mark.parametrize("slots", [1, 40])
def test_the_start_does_not_matter(network, slots):
    posterior = factor(network[0], slots=slots, warmup=70)
    assert posterior.rank == 4 and 9 <= posterior.draws["slots"].max() <= 12


def test_a_fixed_rank_finds_its_signs(network):
    posterior = factor(np.stack([network[0]] * 3), rank=[0, 4, 6], warmup=45, chains=1)
    assert posterior.rank.tolist() == [0, 4, 6] and (posterior[1].factors().d < 0).sum() == 1
    assert posterior.detected_rank.tolist() == [0, 4, 4]


def test_full_slots_give_a_lower_bound(network):
    with pytest.warns(SamplingWarning) as caught:
        posterior = factor(network[0], max_rank=2, warmup=30)
    assert any("lower bound" in str(each.message) for each in caught)
    assert "Rank: at least 2" in posterior.summary() and posterior.rank_probs.shape == (3,)


def test_an_undirected_posterior_is_symmetric(fitted):
    for matrix in (fitted.mean, fitted.predict(), fitted.sample_predictive()[0]):
        torch.testing.assert_close(matrix, matrix.T)
    observed, replicated = fitted.predictive_check(30)
    assert (replicated["reciprocity"] == 1).all()
    assert (
        replicated["transitivity"].min()
        < observed["transitivity"]
        < replicated["transitivity"].max()
    )
    assert [len(axes.collections) for axes in plots.biplot(fitted).axes] == [1]


@pytest.mark.parametrize("undirected", [False, True])
def test_coefficients_are_recovered_in_their_own_units(undirected):
    rng = np.random.default_rng(0)
    near, age = rng.normal(5, 10, (90, 90)), rng.normal(40, 10, 90)
    near = np.triu(near) + np.triu(near, 1).T
    eta = -4 + 0.05 * near + 0.04 * age[:, None] + 0.04 * undirected * age
    y = 1.0 * (rng.logistic(size=eta.shape) < eta)
    y = (np.triu(y, 1) + np.triu(y, 1).T if undirected else y) + np.diag(np.full(90, np.nan))
    table = factor(
        y, covariates={"near": near}, row_covariates={"age": age}, rank=0, warmup=45, draws=60
    ).coefficients()
    assert table.index.tolist() == ["intercept", "age", "near"]
    assert (abs(table["mean"] - [-4, 0.04, 0.05]) < 4 * table["sd"]).all()
    assert (table["sd"] < [0.8, 0.01, 0.01]).all()


def test_one_table_for_both_ends_has_one_coefficient(network):
    rng = np.random.default_rng(0)
    age = {"age": rng.normal(size=160)}
    table = factor(
        network[0], row_covariates=age, column_covariates=age, warmup=2, draws=3
    ).coefficients()
    assert table.index.tolist() == ["intercept", "row:age"]
    one_end = factor(network[0], row_covariates=age, warmup=2, draws=3).coefficients()
    np.testing.assert_allclose(table, one_end)


def test_strong_reciprocity_is_recovered_and_used():
    rng = np.random.default_rng(0).spawn(1)[0]  # the stream itself draws the held-out cells
    weights = np.array([1, np.exp(-4), np.exp(-4), np.exp(-8 + 5)])
    outcome = rng.choice(4, (100, 100), p=weights / weights.sum())
    y = np.triu(outcome % 2, 1) + np.triu(outcome // 2, 1).T + np.diag(np.full(100, np.nan))
    ours, without = (
        factor(y, holdout=0.2, rank=0, warmup=45, draws=50, reciprocity=x) for x in (None, False)
    )
    rho = 2 * ours.draws["reciprocity"].atanh()
    assert abs(rho.mean() - 5) < 4 * rho.std() < 1.2
    assert ours.holdout_scores()["log_loss"] < 0.7 * without.holdout_scores()["log_loss"]
    observed, replicated = ours.predictive_check(40)
    assert (
        replicated["reciprocity"].min() < observed["reciprocity"] < replicated["reciprocity"].max()
    )
    lower, upper = ours.predict_interval(0.999, observation=False)
    assert ((lower < ours.predict()) & (ours.predict() < upper)).all()


@pytest.mark.parametrize("options", [{}, {"reciprocity": False, "trials": 3}, {"symmetric": True}])
def test_running_means_are_those_of_the_draws(options):
    """With every draw kept, the two routes to a held-out cell must agree."""
    y = directed(14)
    y = np.fmax(y, y.T) if "symmetric" in options else y
    posterior = factor(
        y, holdout=0.3, covariates=np.abs(np.subtract.outer(*[np.arange(14.0)] * 2)), **options
    )
    signal, cells = posterior._signal, posterior._data.held_cells
    draws = signal.draws
    each = signal.law.mean(
        cells, draws.eta_at(cells), draws.law_parameter[cells[:, 0]], draws.eta_at(mirrors(cells))
    )
    torch.testing.assert_close(signal.held_prediction(), each.mean(1))
    later = posterior.log_predictive_density(y)[cells[:, 1], cells[:, 2]]
    torch.testing.assert_close(signal.held_log_density(), later)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("y", "options"),
    [
        (np.zeros((8, 6)), {}),
        (np.ones((2, 2)), {}),
        (directed(20) * 0, {"symmetric": True}),
        (directed(20) * 0 + 1, {}),
        (directed(20) * 0 + np.tri(20), {}),
        (np.where(np.arange(20)[:, None] == 3, np.nan, directed(20)), {"effects": "rows"}),
        (
            directed(20),
            {"covariates": {"the answer": np.nan_to_num(directed(20)), "one": np.ones((20, 20))}},
        ),
        (of_family("bernoulli") * 700, {"trials": 1000}),
        (of_family("bernoulli"), {"effects": "none", "max_rank": 0}),
        (of_family("bernoulli", 300, 3), {"slots": 0}),
    ],
)
def test_extreme_data_give_finite_results(y, options, dtype):
    posterior = factor(y, dtype=dtype, warmup=18, draws=6, **options)
    assert_every_result_is_finite(posterior)
    assert all(x.isfinite().all() for x in posterior.draws.values())


@pytest.mark.parametrize("period", [None, 16])
def test_cross_validation_finds_the_rank(monkeypatch, network, period):
    monkeypatch.setattr(defaults, "holdout_period", lambda _: period)
    options = {"family": "bernoulli", "folds": 5, "dtype": torch.float32, "warmup": 27, "draws": 15}
    density = torchbsvd.cross_validate(network[0], [0, 4], **options)["log_density"]
    assert -0.5 < density[0] < density[4] - 0.02


class LargestTensor(TorchDispatchMode):
    numbers = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **kwargs or {})
        if isinstance(result, torch.Tensor) and result.layout == torch.strided:
            self.numbers = max(
                self.numbers, result.untyped_storage().nbytes() // result.element_size()
            )
        return result


@pytest.mark.parametrize("form", ["graph", "sparse matrix", "file"])
def test_sparse_stays_sparse(monkeypatch, tmp_path, form):
    monkeypatch.setattr(factor_rules, "gradients", lambda _: 2)
    monkeypatch.setattr("torchbsvd.data.sparse._SCORED_ZEROS", 10_000)
    nodes, options = 2500, {"holdout": 0.1}
    data = graph = nx.gnm_random_graph(nodes, 20_000, seed=0, directed=form != "graph")
    if form == "sparse matrix":
        data, options = nx.to_scipy_sparse_array(graph), options | {"trials": 2}
    elif form == "file":
        nx.to_pandas_edgelist(graph).to_csv(data := tmp_path / "edges.csv", index=False)
    with LargestTensor():  # so that no import is counted below
        factor(directed(), warmup=0, draws=1).summary()
    tracemalloc.start()
    with LargestTensor() as largest:
        posterior = quick(data, family="bernoulli", chains=1, warmup=0, draws=2, **options)
        (
            posterior.summary(),
            posterior.factors(1),
            posterior.effects(),
            posterior.predictive_check(1),
        )
        assert len(posterior.likely_links(2, per_row=True)) == 2 * nodes
        assert posterior.predict_pairs([0, 1], [2, 3]).shape == (2,)
        posterior.save(tmp_path / "run.pt")
    largest_of_numpy = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert posterior.method == "factor" and largest.numbers < nodes**2 / 4
    assert largest_of_numpy < 4 * nodes**2
    hidden = int(posterior._data.dense().isnan().sum()) - nodes
    assert float(posterior._data.held_weights.sum()) == pytest.approx(hidden)
    assert hidden / nodes**2 == pytest.approx(0.1, abs=0.01)
    assert torchbsvd.load(tmp_path / "run.pt").holdout_scores() == posterior.holdout_scores()


def test_a_dense_result_that_cannot_fit_names_the_call_that_works(monkeypatch):
    posterior = factor(directed())
    monkeypatch.setattr("torchbsvd.data.memory.available_bytes", lambda _: 1000)
    for call in (posterior.predict, posterior.interval):
        with pytest.raises(MemoryError, match="Use predict_pairs"):
            call()
    assert posterior.predict_pairs(0, 1).shape == (1,)
