"""Correlated pairs, sparse covariates, and predictions at other covariates."""

import numpy as np
import pytest
import scipy.sparse
import scipy.stats
import torch
from helpers import assert_identical, of_family, quick

import torchbsvd
from torchbsvd.data.sparse_covariates import SparseCovariates
from torchbsvd.engines.factor import rules
from torchbsvd.engines.specify import defaults

pytestmark = pytest.mark.filterwarnings("ignore:.*has no loops")
RNG = np.random.default_rng(1)
NODES = 40
NO_LOOPS = np.diag(np.full(NODES, np.nan))


@pytest.fixture(scope="module")
def valued():
    """In a large unit. The pairs correlate by 0.8, and the two effects of a node are equal."""
    shared, own = RNG.normal(size=(2, NODES, NODES))
    effect = RNG.normal(size=NODES)
    y = 0.8**0.5 * (np.triu(shared) + np.triu(shared).T) + 0.2**0.5 * own
    y = 100 * (y + effect[:, None] + 0.5 * effect) + NO_LOOPS
    return y, effect.var(), quick(y, holdout=0.1, warmup=60, draws=60)


def test_the_summary_tells_senders_receivers_and_pairs_apart(valued):
    _, variance, posterior = valued
    means = {name: float(x.mean()) for name, x in posterior.draws.items() if x.is_floating_point()}
    assert means["pair_correlation"] == pytest.approx(0.8, abs=0.05)
    assert means["noise_sd"] == pytest.approx(100, rel=0.1)
    assert means["sender_variance"] == pytest.approx(1e4 * variance, rel=0.35)
    assert means["sender_variance"] > 2 * means["receiver_variance"]
    assert means["sender_receiver_correlation"] > 0.6
    for name in ("pair correlation", "sender variance", "receiver variance", "sender receiver"):
        assert name in posterior.summary()
    assert posterior.verdict().loc["model", "reliable"]


def test_a_missing_cell_is_predicted_given_its_mirror(valued):
    y, _, posterior = valued
    cells = posterior.holdout_cells()
    ends = cells["source"].to_numpy(), cells["target"].to_numpy()
    has_mirror = ~posterior._data.dense()[0].T[ends].isnan().numpy()
    errors = (cells["value"] - cells["prediction"]).to_numpy()
    assert errors[has_mirror].std() == pytest.approx(62, abs=8)
    lower, upper = (x.numpy() for x in posterior.predict_pairs_interval(*ends))
    assert np.mean((upper - lower)[has_mirror]) == pytest.approx(2 * 1.645 * 62, rel=0.1)
    assert np.mean((upper - lower)[~has_mirror]) == pytest.approx(2 * 1.645 * 102, rel=0.15)
    np.testing.assert_allclose(posterior.predict_interval()[1][ends], upper, atol=60)
    density = posterior.log_predictive_density(y)[ends].mean()
    assert density == pytest.approx(float(posterior.holdout_scores()["log_density"]), abs=1e-6)
    assert density == pytest.approx(-scipy.stats.norm.entropy(0, 65), abs=0.15)
    noise = (posterior.sample_predictive(1)[0] - posterior.mean).numpy()
    upper_half = np.triu_indices(NODES, 1)
    assert np.corrcoef(noise[upper_half], noise.T[upper_half])[0, 1] == pytest.approx(0.8, abs=0.07)


def test_without_reciprocity_the_verdict_names_it_and_such_a_run_resumes(valued, tmp_path):
    y, path = valued[0], tmp_path / "run.pt"
    old = quick(y, reciprocity=False, effects="both", checkpoint=path)
    assert "Fit with reciprocity=True" in old.verdict().loc["model", "reason"]
    assert_identical(
        quick(y, effects="both", checkpoint=path, resume=True, draws=22), old.extend(2)
    )


TIES = scipy.sparse.random_array((NODES, NODES), density=0.1, rng=0).sign().tocsr()
NEAR = (scipy.sparse.random_array((NODES, NODES), density=0.1, rng=1) + TIES * 0.3).tocsr()


@pytest.mark.parametrize("backend", ["torch", "numba"])
@pytest.mark.parametrize(
    ("y", "near", "options"),
    [
        (TIES, NEAR, {"family": "bernoulli"}),
        ((TIES + TIES.T).sign(), NEAR + NEAR.T, {"family": "bernoulli"}),
        (3 * TIES[:, :30], NEAR[:, :30], {"family": "negative_binomial"}),
        (NEAR, TIES, {"absent": "missing", "reciprocity": False}),
    ],
)
def test_sparse_covariates_give_the_sums_of_dense_ones(y, near, options, backend, monkeypatch):
    options = options | {"covariates": {"near": near}, "method": "factor", "holdout": 0.1}
    options |= {"backend": backend, "chains": 2, "seed": 0, "dtype": torch.float64}
    dense = torchbsvd.Sampler(y, **options)._run.engine
    monkeypatch.setattr(defaults, "keeps_covariates_sparse", lambda *_: True)
    source = rules.Source.LIST if "absent" in options else rules.Source.ZEROS
    monkeypatch.setattr(rules, "source_of", lambda _: source)
    sparse = torchbsvd.Sampler(y, **options)._run.engine
    assert isinstance(sparse.covariates.design.cells, SparseCovariates)
    # Only a dense one is centred, which moves the effects.
    slope = torch.full((2, 1), 0.7, dtype=torch.float64)
    eta = dense.model.eta(dense.state)
    found = []
    for engine in (dense, sparse):
        shift, scale = engine.covariates.design.to_user[0, [0, -1], -1]
        offsets = eta.offsets - shift / scale * 0.7 / engine.units.unit / 2
        moved = eta._replace(offsets=offsets, slopes=slope / scale, rho=slope[:, None])
        totals = engine.likelihood.gradient(moved, True)
        found.append((totals.products, totals.value))
    torch.testing.assert_close(*found, rtol=1e-5, atol=1e-5)


def test_zeros_are_sampled_beside_a_sparse_covariate(tmp_path):
    options = {
        "family": "bernoulli",
        "covariates": {"near": NEAR},
        "zeros": "sampled",
        "warmup": 36,
    }
    posterior = quick(TIES, **options, checkpoint=tmp_path / "run.pt")
    assert posterior.coefficients().loc["near", "lower"] > 1
    assert_identical(
        quick(TIES, **options, checkpoint=tmp_path / "run.pt", resume=True, draws=22),
        posterior.extend(2),
    )
    torch.testing.assert_close(
        posterior.predict()[[1, 2], [5, 9]], posterior.predict_pairs([1, 2], [5, 9])
    )
    with pytest.raises(ValueError, match="covariates of cells that are not sparse"):
        quick(TIES, **options | {"covariates": NEAR.toarray()})


def test_a_block_of_sparse_covariates_is_that_of_their_array():
    covariates = SparseCovariates.of([[NEAR, TIES], [TIES.T, NEAR]], torch.device("cpu"))
    array = torch.tensor(
        np.array([[NEAR.toarray(), TIES.T.toarray()], [TIES.toarray(), NEAR.toarray()]])
    ).float()
    rows = torch.tensor([7, 3, 3])
    assert torch.equal(covariates[:, :, rows, 5:30:2], array[:, :, rows, 5:30:2])
    assert torch.equal(covariates.mT[1:].dense(), array.mT[1:])
    assert torch.equal(covariates.of_some(slice(1, None, 2), 1).dense(), array[1:, :1])


@pytest.mark.parametrize("method", ["latent", "factor"])
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_predictions_at_other_covariates(family, method):
    y = of_family(family).T
    x, z = RNG.normal(3, 2, size=(2, *y.shape))
    posterior = quick(y, family=family, method=method, covariates={"x": x, "z": z})
    same = posterior.predict(covariates={"z": z})
    torch.testing.assert_close(same, posterior.predict(), rtol=1e-4, atol=1e-4)
    higher = posterior.predict(covariates=np.stack([x + 0.1, z], 2))
    gain = higher - same if family == "gaussian" else (higher / same).log()
    assert gain.mean() == pytest.approx(0.1 * posterior.coefficients().loc["x", "mean"], abs=1e-3)
    with pytest.raises(
        ValueError, match=r"has 'w', and those of cells that were fitted are \['x', 'z'\]"
    ):
        posterior.predict(covariates={"w": x})


@pytest.mark.parametrize("method", ["latent", "factor"])
def test_predictions_at_other_covariates_of_nodes(method):
    y = of_family("gaussian").T
    m, n = y.shape
    rows = {"age": np.arange(m) % 7.0, "office": np.array(["a", "b", "c"])[np.arange(m) % 3]}
    size = np.arange(n) % 5.0
    given = {"row_covariates": rows, "column_covariates": {"size": size}}
    posterior = quick(y, method=method, slopes="common", **given)
    slopes = posterior.coefficients()["mean"]
    same = posterior.predict(row_covariates=rows)
    torch.testing.assert_close(same, posterior.predict(), rtol=1e-4, atol=1e-4)
    gain = posterior.predict(column_covariates={"size": size + np.arange(n)}) - same
    np.testing.assert_allclose(gain, np.tile(np.arange(n) * slopes["size"], (m, 1)), atol=1e-4)
    levels = {"a": 0, "b": slopes["office[b]"], "c": slopes["office[c]"]}
    for office, level in levels.items():
        gain = posterior.predict(row_covariates={"office": [office] * m}) - same
        np.testing.assert_allclose(
            gain[:, 0], [level - levels[x] for x in rows["office"]], atol=1e-4
        )
    with pytest.raises(ValueError, match=r"row_covariates has 'office\[d\]'"):
        posterior.predict(row_covariates={"office": ["d"] * m})


@pytest.mark.parametrize("fitted_as", ["row_covariates", "column_covariates"])
def test_another_covariate_of_a_node_counts_at_both_ends_of_an_undirected_tie(fitted_as):
    noise = np.random.default_rng(0).normal(size=(12, 12))
    age = np.arange(12) % 5.0
    posterior = quick(noise + noise.T, symmetric=True, **{fitted_as: {"age": age}})
    older = np.eye(12)[3]
    gain = posterior.predict(row_covariates={"age": age + older}) - posterior.predict()
    slope = posterior.coefficients().loc["age", "mean"]
    np.testing.assert_allclose(gain, slope * (older[:, None] + older), atol=1e-4)
